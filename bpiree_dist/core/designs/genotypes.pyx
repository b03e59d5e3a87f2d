"""Genotypes, as bytes or at two bits a call, multiplied in integers.

The other factor becomes a panel of signed bytes: a vector's digits in base 256, or a column times whole
weights. Sums of integers are exact, so the centring can come afterwards. A missing call counts as one copy
in those sums, and is corrected by a sum over the missing calls alone. Whatever does not suit integers is left
to the methods of `Dense`.
"""

from libc.math cimport fabs, isfinite
from libc.stdint cimport int8_t, uint8_t, uint32_t

from bpiree_dist.core.designs.arrays cimport (
    MISSING, NO_COPY, ONE_COPY, PACKED, SPAN, STEP, TWO_COPIES, Bytes, Lines, Table,
)
from bpiree_dist.core.designs.dense cimport is_run
from bpiree_dist.core.designs.design cimport EXACT, Design, Side, Tile, address_of, kind_of, part_of, parts_of
from bpiree_dist.core.designs.loops cimport integer_loops
from bpiree_dist.core.designs.scratch cimport (
    Scratch, as_row, as_table, as_view, clear_table, first_float, first_index, floats_at, make_bytes,
    make_zeros, new_floats, release,
)
from bpiree_dist.core.runner cimport Runner

import numpy as np

cdef enum:  # codings: what each code counts for, a byte each, in the order of the codes from the right
    COPIES = 0x00010102
    IS_ONE = 0x00010000
    IS_NONE = 0x01000000
    ONE_PLUS_MISSING = 0x01010201

cdef enum:
    PANEL_LINES = 128  # at most, so that SPAN rows of them stay in the second cache
    SUM_ENTRIES = 1 << 17  # of a table of sums, which bounds the columns that are taken at a time
    FEWEST_ROWS = 256  # with fewer, or with fewer columns, splitting the vectors costs more than it saves
    FEWEST_COLUMNS = 16
    PIECE_COLUMNS = 512  # at least, since each piece splits the vectors anew
    FEW_GAPPY_COLUMNS = 24  # multiplying so many columns' gaps is quicker than summing the others at them
    ROUNDED_ROWS = 1024  # with fewer, a Gram matrix is too cheap to be worth rounding the weights
    LEVELS = 128  # a weight is one or two digits of this base, so that either fits a signed byte
    SAMPLE = 16  # of so many rows and columns, which tells genotypes from other bytes

cdef double WEIGHT_ERROR = 0.01  # that rounding may cause, on average
cdef double LEAST_SCALE = 1e-290  # of a vector, below which its reciprocal would overflow


cdef class Genotypes(Dense):
    """An array of int8 or uint8. It is fast where they are all 0, 1 or 2, and right whatever they are."""

    def __init__(self, values):
        Dense.__init__(self, values)
        if values.itemsize != 1:
            raise TypeError(f"genotypes are bytes, not {values.dtype}")
        if self.n_rows >= FEWEST_ROWS and seems_genotypes(self):
            self.rounds = True
            self._narrowest = max(self._narrowest, PIECE_COLUMNS)

    cdef int correlate_piece(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] vectors,
        double[:, ::1] out, int digits, Runner runner,
    ) except -1 nogil:
        cdef Side side = Side(first_index(columns), first_float(centre), columns.shape[0])
        cdef Table table = as_table(out)
        if suits_integers(self, columns) and by_digits(self, side, vectors, digits, PRODUCTS, &table, runner):
            return 0
        clear_table(out)
        return Dense.correlate_piece(self, columns, centre, vectors, out, digits, runner)

    cdef int power_piece(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] vectors,
        const Table* out, Runner runner,
    ) except -1 nogil:
        cdef Side side = Side(first_index(columns), first_float(centre), columns.shape[0])
        cdef Py_ssize_t power
        if suits_integers(self, columns) and by_digits(self, side, vectors, EXACT, POWERS, out, runner):
            return 0
        for power in range(3 if out[2].data != NULL else 2):
            clear_table(as_view(out[power]))
        return Dense.power_piece(self, columns, centre, vectors, out, runner)

    cdef int cross_piece(self, const Tile* tile, double[:, ::1] out, Runner runner) except -1 nogil:
        cdef Tile part = tile[0]
        cdef Py_ssize_t groups = parts_of(tile.few.count, PANEL_LINES - 1)
        cdef Py_ssize_t group, top, bottom, left
        part.exact = tile.exact or self.n_rows < ROUNDED_ROWS
        if not (tile.unit and self.rounds) or self._is_row_major:
            return Dense.cross_piece(self, &part, out, runner)
        for group in range(groups):
            top = tile.few.count * group // groups
            bottom = tile.few.count * (group + 1) // groups
            left = top if tile.is_diagonal else 0
            part.few = part_of(tile.few, top, bottom)
            part.many = part_of(tile.many, left, tile.many.count)
            part.is_diagonal = tile.is_diagonal
            if not cross_in_integers(self, &part, tile.few.count, out[top:bottom, left:], runner):
                part.is_diagonal = False
                Dense.cross_piece(self, &part, out[top:bottom, left:], runner)
        if tile.few.count > FEW_GAPPY_COLUMNS and has_gaps(self, tile.few):
            correct_the_few(self, tile, out, runner)
        return 0

    cdef double weight_unit(self, const double[::1] weights, bint exact) noexcept nogil:
        cdef double largest = integer_loops().largest(first_float(weights), weights.shape[0])
        if not (isfinite(largest) and largest > LEAST_SCALE):
            return 0.0
        if is_flat(weights, largest):
            return largest
        if exact or self.n_rows < ROUNDED_ROWS:
            return 0.0
        if rounds_well(weights, largest / (LEVELS - 1)):
            return largest / (LEVELS - 1)
        if rounds_well(weights, largest / (LEVELS * LEVELS - 1)):
            return largest / (LEVELS * LEVELS - 1)
        return 0.0


cdef class PackedGenotypes(Genotypes):
    """For each column: its bytes as in PLINK's .bed, how many calls are missing, and what those stand for."""

    def __init__(self, lines, Py_ssize_t n_rows, gaps, fills):
        cdef const uint8_t[:, ::1] packed = lines
        Design.__init__(self, n_rows, packed.shape[0])
        if packed.shape[1] != parts_of(n_rows, 4) or not len(gaps) == len(fills) == packed.shape[0]:
            raise ValueError("the packed lines do not fit the number of rows, the gaps or the fills")
        self._values = lines
        self._gaps = np.ascontiguousarray(gaps, np.int64)
        self._fills = np.where(gaps, fills, 1.0)  # the fill of a column without gaps may be NaN
        self._lines.kind = PACKED
        self._lines.data = address_of(lines)
        self._lines.step = packed.shape[1]
        self._lines.fills = first_float(self._fills)
        self._in_place = self._lines
        self._narrowest = PIECE_COLUMNS
        self.rounds = n_rows >= FEWEST_ROWS

    cdef int survey_piece(
        self, const int64_t[::1] columns, const double[::1] weights, const double[::1] vector,
        double[:, ::1] out, Runner runner,
    ) except -1 nogil:
        cdef Side side = Side(first_index(columns), NULL, columns.shape[0])
        cdef Table moments = as_table(out[:2])
        cdef Table products = as_table(out[2:])
        if (
            suits_integers(self, columns)
            and by_digits(self, side, as_row(weights), EXACT, MOMENTS, &moments, runner)
            and by_digits(self, side, as_row(vector), EXACT, PRODUCTS, &products, runner)
        ):
            return 0
        clear_table(out)
        return Dense.survey_piece(self, columns, weights, vector, out, runner)


def pack_calls(copies):
    """From a row of copies for each column, with anything but 0, 1 and 2 missing, to rows of packed bytes."""
    copies = np.ascontiguousarray(copies, np.int8 if copies.dtype == np.int8 else np.float32)
    cdef int kind = kind_of(copies.dtype)
    cdef const char* data = address_of(copies)
    cdef Py_ssize_t n_rows = copies.shape[1]
    cdef Py_ssize_t step = n_rows * copies.itemsize
    lines = np.empty((len(copies), parts_of(n_rows, 4)), np.uint8)
    cdef uint8_t[:, ::1] out = lines
    cdef Py_ssize_t j
    with nogil:
        for j in range(out.shape[0] if n_rows else 0):
            integer_loops().pack_calls(kind, data + j * step, n_rows, &out[j, 0])
    return lines


def count_codes(const uint8_t[:, ::1] lines, Py_ssize_t n_rows):
    """(columns, 4): how many calls of each column have each code."""
    if not 0 <= n_rows <= 4 * lines.shape[1]:
        raise ValueError(f"{lines.shape[1]} bytes do not hold {n_rows} calls")
    counts = np.zeros((lines.shape[0], 4), np.int64)
    cdef int64_t[:, ::1] out = counts
    cdef Py_ssize_t j
    with nogil:
        for j in range(out.shape[0] if n_rows else 0):
            integer_loops().count_codes(<const char*>&lines[j, 0], n_rows, &out[j, 0])
    return counts


cdef bint seems_genotypes(Genotypes design) noexcept:
    cdef Py_ssize_t count = design.n_rows if design._is_row_major else design.n_columns
    cdef Py_ssize_t length = design.n_columns if design._is_row_major else design.n_rows
    cdef const uint8_t* line
    cdef Py_ssize_t i, j
    for j in range(min(count, SAMPLE)):
        line = <const uint8_t*>design._lines.data + j * count // min(count, SAMPLE) * design._lines.step
        for i in range(min(length, SAMPLE)):
            if line[i] > 2:
                return False
    return True


cdef bint suits_integers(Genotypes design, const int64_t[::1] columns) noexcept nogil:
    if not design.rounds or columns.shape[0] < FEWEST_COLUMNS:
        return False
    return not design._is_row_major or is_run(columns)


cdef bint has_gaps(Genotypes design, Side side) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(side.count if design._lines.kind == PACKED else 0):
        if (<PackedGenotypes>design)._gaps[side.columns[j]]:
            return True
    return False


cdef inline double fill_of(Genotypes design, int64_t column) noexcept nogil:
    return design._lines.fills[column] if design._lines.kind == PACKED else 1.0


cdef bint is_flat(const double[::1] vector, double largest) noexcept nogil:
    """Whether it is like the weights of a fold, with no values but 0 and one other."""
    cdef Py_ssize_t i
    for i in range(vector.shape[0]):
        if (vector[i] != 0) & (vector[i] != largest):
            return False
    return True


cdef bint rounds_well(const double[::1] weights, double unit) noexcept nogil:
    cdef double excess = 0.0
    cdef double levels
    cdef Py_ssize_t i
    for i in range(weights.shape[0]):
        if weights[i] > 0:
            levels = weights[i] / unit
            excess += fabs(levels / max(<int>(levels + 0.5), 1) - 1) - WEIGHT_ERROR
    return excess < 0


include "genotype_sums.pxi"
include "genotype_vectors.pxi"
include "genotype_cross.pxi"
