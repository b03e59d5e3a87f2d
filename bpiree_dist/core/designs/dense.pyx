"""Columns that are held whole, in any working type and in either order."""

from libc.limits cimport INT_MAX
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

from bpiree_dist.core.designs.arrays cimport FLOAT64, PACKED, number_at
from bpiree_dist.core.designs.design cimport FEW, address_of, kind_of, parts_of
from bpiree_dist.core.designs.loops cimport float_loops
from bpiree_dist.core.designs.scratch cimport as_table, first_float, first_index, table_at
from bpiree_dist.core.runner cimport Runner
from bpiree_dist.core.vectors cimport multiply

import numpy as np

cdef enum:
    SLAB_COLUMNS = 1024  # narrower slabs of a row-major array read slowly
    SLAB_ENTRIES = 1 << 15  # of the rows that one vector after another meets, which stay in the second cache
    SLAB_ROWS = 512  # between two polls
    BLAS_PRODUCTS = 1 << 30  # likewise, which take about a tenth of a second
    TURNED_ROWS = 8  # at a time, so that each store fills a cache line of float64


cdef class Dense(Design):
    """A 2-D array, which is read in place if its columns or its rows are contiguous, and otherwise copied."""

    def __init__(self, values):
        n_rows, n_columns = values.shape
        Design.__init__(self, n_rows, n_columns)
        self._lines.kind = kind_of(values.dtype)
        if not (are_lines(values, 0) or are_lines(values, 1)):
            values = np.array(values, order="F")
        self._values = values
        self._is_row_major = not are_lines(values, 0)
        self._lines.data = address_of(values)
        self._lines.step = values.strides[0 if self._is_row_major else 1]
        if self._is_row_major:
            self._narrowest = SLAB_COLUMNS
        elif self._lines.kind <= PACKED:
            self._in_place = self._lines

    cdef int panel(
        self, const int64_t[::1] columns, const double[::1] centre, Py_ssize_t first, double[:, ::1] out,
    ) except -1 nogil:
        cdef Lines lines = self._lines
        if self._is_row_major:
            lines.data += first * lines.step
            widen_rows(lines, columns, centre, out)
            return 0
        lines.chosen = first_index(columns)
        lines.centre = first_float(centre)
        lines.count = columns.shape[0]
        lines.first = first
        lines.length = out.shape[1]
        float_loops().widen(&lines, as_table(out))
        return 0

    cdef int correlate_piece(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] vectors,
        double[:, ::1] out, int digits, Runner runner,
    ) except -1 nogil:
        """A scan asks for a run of columns with no centre. That can be read in place, in either order."""
        cdef bint suits_blas = self._lines.kind == FLOAT64 and self._lines.step <= INT_MAX
        cdef bint suits_rows = self._is_row_major and self._lines.kind <= PACKED
        cdef bint are_many = vectors.shape[0] > FEW
        if not ((suits_blas if are_many else suits_rows) and is_run(columns) and are_zeros(centre)):
            return Design.correlate_piece(self, columns, centre, vectors, out, digits, runner)
        if are_many:
            return correlate_by_blas(self, columns, vectors, out, runner)
        return correlate_by_rows(self, columns, vectors, out, runner)

    cdef int add_moments(
        self, const int64_t[::1] columns, const double[::1] origins, const double[::1] weights,
        const double[::1] vector, double[:, ::1] out, Runner runner,
    ) except -1 nogil:
        cdef Py_ssize_t band, row
        cdef Lines rows
        if not (self._is_row_major and self._lines.kind <= PACKED and is_run(columns)):
            return Design.add_moments(self, columns, origins, weights, vector, out, runner)
        for band in range(parts_of(self.n_rows, SLAB_ROWS)):
            row = band * SLAB_ROWS
            rows = self._rows(columns, row, min(SLAB_ROWS, self.n_rows - row))
            float_loops().survey_rows(&rows, &origins[0], &weights[row], &vector[row], as_table(out))
            runner.poll()
        return 0

    cdef Lines _rows(self, const int64_t[::1] columns, Py_ssize_t first, Py_ssize_t count) noexcept nogil:
        """So many rows of a row-major array, within a run of columns."""
        cdef Lines rows = self._lines
        rows.data += first * rows.step
        rows.count = count
        rows.first = columns[0]
        rows.length = columns.shape[0]
        return rows


cdef int correlate_by_blas(
    Dense design, const int64_t[::1] run, const double[:, ::1] vectors, double[:, ::1] out, Runner runner,
) except -1 nogil:
    cdef Py_ssize_t count = run.shape[0]
    cdef Py_ssize_t step = design._lines.step // sizeof(double)
    cdef Py_ssize_t height = max(BLAS_PRODUCTS // (count * vectors.shape[0]), SLAB_ROWS)
    cdef const double* data = <const double*>design._lines.data
    cdef double[:, ::1] band
    cdef Py_ssize_t part, row, length
    for part in range(parts_of(design.n_rows, height)):
        row = part * height
        length = min(height, design.n_rows - row)
        if design._is_row_major:
            band = table_at(data + row * step + run[0], length, count, step)
        else:
            band = table_at(data + run[0] * step + row, count, length, step)
        multiply(vectors[:, row:row + length], False, band, not design._is_row_major, 1.0, 1.0, out)
        runner.poll()
    return 0


cdef int correlate_by_rows(
    Dense design, const int64_t[::1] run, const double[:, ::1] vectors, double[:, ::1] out, Runner runner,
) except -1 nogil:
    """Each vector's products are a combination of the rows."""
    cdef Py_ssize_t height = max(SLAB_ENTRIES // run.shape[0] & -4, 4)
    cdef Py_ssize_t part, row, t
    cdef Lines rows
    for part in range(parts_of(design.n_rows, height)):
        row = part * height
        rows = design._rows(run, row, min(height, design.n_rows - row))
        for t in range(vectors.shape[0]):
            float_loops().add_combination(&rows, &vectors[t, row], &out[t, 0])
        runner.poll()
    return 0


cdef bint are_lines(values, int axis) except -1:
    """Whether the array is contiguous along this axis, in lines that follow each other as BLAS wants."""
    cdef Py_ssize_t size = values.itemsize
    cdef Py_ssize_t length = values.shape[axis]
    cdef Py_ssize_t apart = values.strides[1 - axis]
    if length > 1 and values.strides[axis] != size:
        return False
    return values.shape[1 - axis] <= 1 or (apart >= length * size and apart % size == 0)


cdef bint is_run(const int64_t[::1] columns) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(columns.shape[0]):
        if columns[j] != columns[0] + j:
            return False
    return True


cdef bint are_zeros(const double[::1] centre) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(centre.shape[0]):
        if centre[j] != 0:
            return False
    return True


cdef void widen_rows(
    Lines rows, const int64_t[::1] columns, const double[::1] centre, double[:, ::1] out,
) noexcept nogil:
    cdef Py_ssize_t part, band, i, j
    for part in range(parts_of(out.shape[1], TURNED_ROWS)):
        band = part * TURNED_ROWS
        for j in range(columns.shape[0]):
            for i in range(band, min(band + TURNED_ROWS, out.shape[1])):
                out[j, i] = number_at(rows.kind, rows.data + i * rows.step, columns[j]) - centre[j]


ctypedef fused word:
    uint8_t
    uint16_t
    uint32_t
    uint64_t


cdef void turn(const word[:, :] rows, const int64_t[::1] columns, word[:, :] out) noexcept nogil:
    cdef Py_ssize_t whole = rows.shape[0] - rows.shape[0] % TURNED_ROWS
    cdef word held[TURNED_ROWS]
    cdef Py_ssize_t part, band, i, j
    for part in range(whole // TURNED_ROWS):
        band = part * TURNED_ROWS
        for j in range(columns.shape[0]):
            for i in range(TURNED_ROWS):
                held[i] = rows[band + i, columns[j]]
            for i in range(TURNED_ROWS):
                (&out[j, band])[i] = held[i]
    for i in range(whole, rows.shape[0]):
        for j in range(columns.shape[0]):
            out[j, i] = rows[i, columns[j]]


def turn_columns(rows, const int64_t[::1] columns, out):
    """out = rows[:, columns].T, for row-major arrays of one type. NumPy takes several times as long."""
    cdef Py_ssize_t size = rows.itemsize
    if out.shape != (columns.shape[0], len(rows)) or out.dtype != rows.dtype or not are_lines(out, 1):
        raise ValueError("out must be row-major, with the shape and the type of the result")
    Design(*rows.shape).check(columns, columns.shape[0], True)
    rows = rows.view(f"u{size}")
    out = out.view(f"u{size}")
    if size == 1:
        turn_freely[uint8_t](rows, columns, out)
    elif size == 2:
        turn_freely[uint16_t](rows, columns, out)
    elif size == 4:
        turn_freely[uint32_t](rows, columns, out)
    else:
        turn_freely[uint64_t](rows, columns, out)


cdef void turn_freely(const word[:, :] rows, const int64_t[::1] columns, word[:, :] out) noexcept:
    with nogil:
        turn(rows, columns, out)
