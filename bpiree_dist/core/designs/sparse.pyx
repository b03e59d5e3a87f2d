"""Columns that are held as their nonzero entries.

A column's centre is taken off after its entries are summed. That would lose the digits of a column that lies
close to a large centre, but such a column is nearly full, so it costs little to spell it out and centre it.
"""

from libc.math cimport fabs
from libc.stdint cimport int32_t, int64_t

from bpiree_dist.core.designs.arrays cimport FLOAT64, Lines, Table, number_at
from bpiree_dist.core.designs.design cimport Design, Side, Tile, address_of, kind_of
from bpiree_dist.core.designs.loops cimport float_loops
from bpiree_dist.core.designs.scratch cimport (
    Scratch, allocate, as_view, floats_at, indices_at, new_floats, new_indices, release, table_at,
)
from bpiree_dist.core.runner cimport Runner

import numpy as np

cdef enum:
    ENTRY_COST = 3  # an entry costs as much as so many of a dense column,
    COLUMN_COST = 30  # and the end of its column, which the processor cannot foresee, so many
    LANES = 8  # vectors whose entries of one row lie side by side, in a cache line
    MOST_ROWS_SIDE_BY_SIDE = 1 << 17  # which then take 8 MB
    SORTED_ENTRIES = 1 << 16  # that `cross` sorts by row at a time, in 1 MB, which no budget counts
    POLL_ENTRIES = 1 << 20


include "sparse_reading.pxi"


cdef class Sparse(Design):
    """The three arrays of a CSC matrix, whose row indices are in range, sorted, and not repeated."""

    cdef object _arrays  # keeps the memory alive
    cdef const char* _values
    cdef int _kind
    cdef const char* _rows
    cdef bint _are_rows_wide
    cdef const char* _starts
    cdef bint _are_starts_wide

    def __init__(self, data, indices, indptr, Py_ssize_t n_rows):
        Design.__init__(self, n_rows, len(indptr) - 1)
        data = np.require(data, requirements=["C", "A"])
        indices = np.require(indices, requirements=["C", "A"])
        indptr = np.require(indptr, requirements=["C", "A"])
        if indices.dtype not in (np.int32, np.int64) or indptr.dtype not in (np.int32, np.int64):
            raise TypeError("a sparse design needs indices of type int32 or int64")
        if not 0 <= indptr[0] <= indptr[self.n_columns] <= min(len(data), len(indices)):
            raise ValueError("the column pointers lie outside the entries")
        self._arrays = (data, indices, indptr)
        self._rows = address_of(indices)
        self._are_rows_wide = indices.itemsize == 8
        self._values = address_of(data)
        self._kind = kind_of(data.dtype)
        self._starts = address_of(indptr)
        self._are_starts_wide = indptr.itemsize == 8
        self._column_cost = COLUMN_COST + ENTRY_COST * len(data) / max(self.n_columns, 1)

    cdef int panel(
        self, const int64_t[::1] columns, const double[::1] centre, Py_ssize_t first, double[:, ::1] out,
    ) except -1 nogil:
        cdef Py_ssize_t j
        for j in range(columns.shape[0]):
            spell_out(self, span_of(self, columns[j], first, first + out.shape[1]), centre[j], first, out[j])
        return 0

    cdef Py_ssize_t nonzeros(self, int64_t column, int64_t[::1] rows, double[::1] values) except -1 nogil:
        cdef Py_ssize_t k, count = 0
        self.check(indices_at(&column, 1), 1, rows.shape[0] == values.shape[0] == self.n_rows)
        cdef Span span = span_of(self, column, 0, self.n_rows)
        for k in range(span.start, min(span.stop, span.start + self.n_rows)):
            rows[count] = whole_at(self._rows, self._are_rows_wide, k)
            values[count] = number_at(self._kind, self._values, k)
            count += values[count] != 0.0
        return count

    cdef int correlate_piece(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] vectors,
        double[:, ::1] out, int digits, Runner runner,
    ) except -1 nogil:
        cdef Reading reading = reading_of(0, self.n_rows)
        cdef Py_ssize_t m = vectors.shape[0]
        cdef Py_ssize_t t = 0
        cdef double* room
        cdef double[:, ::1] by_row
        try:
            # Laying vectors side by side pays once the columns have about as many entries as there are rows.
            if m > 2 and self.n_rows <= min(MOST_ROWS_SIDE_BY_SIDE, self._column_cost * columns.shape[0] / 4):
                room = <double*>allocate(&reading.scratch, self.n_rows * LANES * sizeof(double))
                by_row = table_at(room, self.n_rows, LANES, LANES)
                while m - t > 2:
                    correlate_lanes(
                        self, columns, centre, vectors[t:t + LANES], by_row, out[t:t + LANES], &reading,
                        runner,
                    )
                    t += LANES
            while t < m:
                correlate_one(self, columns, centre, vectors[t], out[t], &reading, runner)
                t += 1
        finally:
            release(reading.scratch)
        return 0

    cdef int combine_piece(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] coefficients,
        Py_ssize_t first, double[:, ::1] out, Runner runner,
    ) except -1 nogil:
        cdef Reading reading = reading_of(first, first + out.shape[1])
        cdef Entries entries
        cdef double factor, shift
        cdef Py_ssize_t t, i, j, k
        try:
            for t in range(out.shape[0]):
                shift = 0.0
                for j in range(columns.shape[0]):
                    factor = coefficients[t, j]
                    if factor == 0:
                        continue
                    read(self, columns[j], centre[j], &reading, runner, &entries)
                    for k in range(entries.count):
                        out[t, row_at(entries, k) - first] += factor * entries.values[k]
                    shift += factor * entries.centre
                for i in range(out.shape[1] if shift != 0 else 0):
                    out[t, i] -= shift
        finally:
            release(reading.scratch)
        return 0

    cdef int cross_piece(self, const Tile* tile, double[:, ::1] out, Runner runner) except -1 nogil:
        """Halves the rows until the entries that must be sorted are few enough."""
        cdef Tile half = tile[0]
        cdef Py_ssize_t count = 0
        cdef Span span
        cdef Py_ssize_t j
        for j in range(tile.many.count):
            span = span_of(self, tile.many.columns[j], tile.first, tile.first + tile.length)
            if is_spelt_out(span, tile.many.centre[j], tile.length):
                count += tile.length
            else:
                count += span.stop - span.start
        if max(count, tile.length // 2) <= SORTED_ENTRIES:
            return cross_by_rows(self, tile, count, out, runner)
        half.length = tile.length // 2
        self.cross_piece(&half, out, runner)
        half.first += half.length
        half.weights += half.length
        half.length = tile.length - half.length
        return self.cross_piece(&half, out, runner)

    cdef int power_piece(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] vectors,
        const Table* out, Runner runner,
    ) except -1 nogil:
        cdef Reading reading = reading_of(0, self.n_rows)
        cdef double[:, ::1] firsts = as_view(out[0])
        cdef double[:, ::1] seconds = as_view(out[1])
        cdef double[:, ::1] thirds = as_view(out[2])
        cdef Entries entries
        cdef double whole, absent, along, offset, first, second, third
        cdef Py_ssize_t t, j, k
        try:
            for t in range(vectors.shape[0]):
                whole = total_of(vectors[t])
                for j in range(columns.shape[0]):
                    read(self, columns[j], centre[j], &reading, runner, &entries)
                    absent = whole
                    first = 0.0
                    second = 0.0
                    third = 0.0
                    for k in range(entries.count):
                        along = vectors[t, row_at(entries, k)]
                        offset = entries.values[k] - entries.centre
                        absent -= along
                        first += along * offset
                        second += along * offset * offset
                        third += along * offset * offset * fabs(offset)
                    offset = -entries.centre
                    firsts[t, j] = first + absent * offset
                    seconds[t, j] = second + absent * offset * offset
                    if out[2].data != NULL:
                        thirds[t, j] = third + absent * offset * offset * fabs(offset)
        finally:
            release(reading.scratch)
        return 0

    cdef int survey_piece(
        self, const int64_t[::1] columns, const double[::1] weights, const double[::1] vector,
        double[:, ::1] out, Runner runner,
    ) except -1 nogil:
        cdef Reading reading = reading_of(0, self.n_rows)
        cdef double total = total_of(weights)
        cdef Entries entries
        cdef double held, first, second, product, value, weight, mean
        cdef Py_ssize_t j, k
        try:
            for j in range(columns.shape[0]):
                read(self, columns[j], 0.0, &reading, runner, &entries)
                held = first = second = product = 0.0
                for k in range(entries.count):
                    value = entries.values[k]
                    weight = weights[row_at(entries, k)]
                    held += weight
                    first += weight * value
                    second += weight * value * value
                    product += vector[row_at(entries, k)] * value
                mean = first / total
                out[0, j] = mean
                out[1, j] = second - first * mean
                out[2, j] = product
                if 2 * held > total:  # in a column this full, that difference may have lost its digits
                    out[1, j] = spread_about(entries, mean, weights, total - held, total)
        finally:
            release(reading.scratch)
        return 0


cdef double total_of(const double[::1] vector) noexcept nogil:
    """In four sums, since each addition must wait for the one before."""
    cdef Py_ssize_t whole = vector.shape[0] & -4
    cdef double sums[4]
    cdef Py_ssize_t i, lane
    sums[:] = [0.0, 0.0, 0.0, 0.0]
    for i in range(0, whole, 4):
        for lane in range(4):
            sums[lane] += vector[i + lane]
    for i in range(whole, vector.shape[0]):
        sums[0] += vector[i]
    return (sums[0] + sums[1]) + (sums[2] + sums[3])


cdef double spread_about(
    Entries entries, double mean, const double[::1] weights, double absent, double total,
) noexcept nogil:
    """`absent` is the weight of the rows without an entry. Where it is tiny, it is only rounding error."""
    cdef double spread = absent * mean * mean if absent > 1e-12 * total else 0.0
    cdef double offset
    cdef Py_ssize_t k
    for k in range(entries.count):
        offset = entries.values[k] - mean
        spread += weights[row_at(entries, k)] * offset * offset
    return spread


cdef int correlate_one(
    Sparse design, const int64_t[::1] columns, const double[::1] centre, const double[::1] vector,
    double[::1] out, Reading* reading, Runner runner,
) except -1 nogil:
    cdef double whole = total_of(vector)
    cdef Entries entries
    cdef double product
    cdef Py_ssize_t j, k
    for j in range(columns.shape[0]):
        read(design, columns[j], centre[j], reading, runner, &entries)
        product = 0.0
        for k in range(entries.count):
            product += entries.values[k] * vector[row_at(entries, k)]
        out[j] = product - entries.centre * whole
    return 0


cdef int correlate_lanes(
    Sparse design, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] vectors,
    double[:, ::1] by_row, double[:, ::1] out, Reading* reading, Runner runner,
) except -1 nogil:
    """Up to LANES vectors, which are first laid side by side so that an entry meets them all at once."""
    cdef Py_ssize_t m = vectors.shape[0]
    cdef double wholes[LANES]
    cdef double sums[LANES]
    cdef Entries entries
    cdef double value
    cdef Py_ssize_t t, j, k, row
    for t in range(m):
        wholes[t] = total_of(vectors[t])
    for row in range(by_row.shape[0]):
        for t in range(LANES):
            by_row[row, t] = vectors[t, row] if t < m else 0.0
    for j in range(columns.shape[0]):
        read(design, columns[j], centre[j], reading, runner, &entries)
        for t in range(LANES):
            sums[t] = 0.0
        for k in range(entries.count):
            value = entries.values[k]
            row = row_at(entries, k)
            for t in range(LANES):
                sums[t] += value * by_row[row, t]
        for t in range(m):
            out[t, j] = sums[t] - entries.centre * wholes[t]
    return 0


cdef int cross_by_rows(
    Sparse design, const Tile* tile, Py_ssize_t count, double[:, ::1] out, Runner runner,
) except -1 nogil:
    """The `count` entries of the many columns are sorted by row, so that only those which share one meet."""
    cdef Reading reading = reading_of(tile.first, tile.first + tile.length)
    cdef const double[::1] weights = floats_at(tile.weights, tile.length)
    cdef double total = total_of(weights)
    cdef Side many = tile.many
    cdef int64_t[::1] ends, owners
    cdef double[::1] weighed, sums, centres
    cdef Entries entries
    cdef double value, own_sum
    cdef Py_ssize_t i, j, k, row, place
    try:
        ends = new_indices(&reading.scratch, tile.length + 2)
        owners = new_indices(&reading.scratch, count)
        weighed = new_floats(&reading.scratch, count)
        sums = new_floats(&reading.scratch, many.count)
        centres = new_floats(&reading.scratch, many.count)

        # A counting sort, after which a row's entries lie at ends[row]:ends[row + 1].
        ends[:] = 0
        for j in range(many.count):
            read(design, many.columns[j], many.centre[j], &reading, runner, &entries)
            for k in range(entries.count):
                ends[row_at(entries, k) - tile.first + 2] += 1
        for row in range(tile.length):
            ends[row + 2] += ends[row + 1]
        for j in range(many.count):
            read(design, many.columns[j], many.centre[j], &reading, runner, &entries)
            own_sum = 0.0
            for k in range(entries.count):
                row = row_at(entries, k) - tile.first
                place = ends[row + 1]
                ends[row + 1] += 1
                owners[place] = j
                weighed[place] = weights[row] * entries.values[k]
                own_sum += weighed[place]
            sums[j] = own_sum
            centres[j] = entries.centre

        for i in range(tile.few.count):
            read(design, tile.few.columns[i], tile.few.centre[i], &reading, runner, &entries)
            own_sum = -total * entries.centre
            for k in range(entries.count):
                row = row_at(entries, k) - tile.first
                if weights[row] == 0:
                    continue
                value = entries.values[k]
                own_sum += weights[row] * value
                for place in range(ends[row], ends[row + 1]):
                    out[i, owners[place]] += value * weighed[place]
            for j in range(many.count):
                out[i, j] -= entries.centre * sums[j] + own_sum * centres[j]
        runner.poll()
    finally:
        release(reading.scratch)
    return 0
