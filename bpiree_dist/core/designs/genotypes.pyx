"""Genotypes, as bytes or at two bits a call."""

from libc.stdint cimport int64_t, uint8_t

from bpiree_dist.core.designs.arrays cimport PACKED
from bpiree_dist.core.designs.design cimport Design, Tile, address_of
from bpiree_dist.core.designs.scratch cimport first_float
from bpiree_dist.core.runner cimport Runner


cdef class Genotypes(Dense):
    cdef int cross_piece(self, const Tile* tile, double[:, ::1] out, Runner runner) except -1 nogil:
        cdef Tile exact = tile[0]
        exact.exact = True
        return Dense.cross_piece(self, &exact, out, runner)


cdef class PackedGenotypes(Genotypes):
    def __init__(
        self, const uint8_t[:, ::1] lines, Py_ssize_t n_rows, const int64_t[::1] gaps, const double[::1] fills,
    ):
        Design.__init__(self, n_rows, lines.shape[0])
        self._values = lines.base
        self._fills = fills
        self._lines.kind = PACKED
        self._lines.data = address_of(lines.base)
        self._lines.step = lines.shape[1]
        self._lines.fills = first_float(fills)
        self._in_place = self._lines
