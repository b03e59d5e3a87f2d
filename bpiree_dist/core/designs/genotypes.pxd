from libc.stdint cimport int64_t

from bpiree_dist.core.designs.dense cimport Dense


cdef class Genotypes(Dense):
    pass


cdef class PackedGenotypes(Genotypes):
    cdef const int64_t[::1] _gaps
    cdef double[::1] _fills
