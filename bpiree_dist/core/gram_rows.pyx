"""The Gram matrix of all of A, which many tasks share: held whole, or for a sparse A, a row at a time."""

from bpiree_dist.core.vectors cimport add_scaled, clear

import numpy as np

from bpiree_dist.core.designs.dense import Dense

cdef extern from *:
    void prefetch "__builtin_prefetch"(const void* address) noexcept nogil

cdef Py_ssize_t AHEAD = 4  # rows of A that are fetched early, since they lie far apart
cdef double LARGE_MEAN = 1e4  # its square over the variance, beyond which centring a product loses digits


cdef class GramRows:
    """All of them."""

    def __init__(self, table):
        self._table = table
        self._design = Dense(table.T)
        self._no_centre = np.zeros(len(table))

    cdef const double* row(self, Py_ssize_t column) except NULL nogil:
        """It lasts until the next call."""
        return &self._table[column, 0]

    cdef int combine(
        self, const int64_t[::1] columns, const double[:, ::1] coefficients, double[:, ::1] out, Runner runner
    ) except -1 nogil:
        """out = coefficients @ the rows of these columns."""
        return self._design.combine(columns, self._no_centre[:columns.shape[0]], coefficients, out, runner)


cdef class SparseGramRows(GramRows):
    """Each is made when it is needed, and the one that has lain unused for longest makes way for it.

    A column's row of the Gram matrix is a sum of the few rows of A in which it is not zero. So it costs far
    less than a pass, though more than reading it back from a file. It serves one thread, and single tasks.

    Args:
        by_rows: all of A, row after row: its `shape`, each row's `starts`, and the `columns` and `values`.
        capacity: how many rows are held.
    """

    def __init__(self, by_rows, Py_ssize_t capacity):
        n_rows, n_columns = by_rows.shape
        self._row_starts = by_rows.starts
        self._entry_columns = by_rows.columns
        self._entries = by_rows.values
        self._lines = lines = np.empty((capacity, n_columns))
        GramRows.__init__(self, lines)
        self._line_of = np.full(n_columns, -1, np.int64)
        self._column_in, self._last_use, self._chosen = np.zeros((3, capacity), np.int64)
        self._rows = np.empty(n_rows, np.int64)
        self._values = np.empty(n_rows)
        self._dense = np.empty((1, n_rows))

    def use(self, Columns columns, weights, bint keeps_rows, file):
        """Turn to these columns, which are all of A. Rows may be kept only under the same weights.

        `file` is None, or a `RowFile` for the rows under these weights.
        """
        self._file = file
        self._has_file = file is not None
        self.columns = columns
        self.weights = weights
        self._total_weight = weights.sum()
        squares = self._total_weight * np.square(np.multiply(columns.centre, columns.unit))
        self._has_large_means = (squares > LARGE_MEAN * np.asarray(columns.norm)).any()
        if not keeps_rows:
            self._line_of[:] = -1
            self._n_held = 0

    cdef const double* row(self, Py_ssize_t column) except NULL nogil:
        return &self._lines[self._line_for(column), 0]

    cdef int combine(
        self, const int64_t[::1] columns, const double[:, ::1] coefficients, double[:, ::1] out, Runner runner
    ) except -1 nogil:
        cdef Py_ssize_t k, count = columns.shape[0], held = min(count, self._lines.shape[0])
        for k in range(held):
            self._chosen[k] = self._line_for(columns[k])
        GramRows.combine(self, self._chosen[:held], coefficients[:, :held], out, runner)
        for k in range(held, count):
            add_scaled(&out[0, 0], coefficients[0, k], self.row(columns[k]), out.shape[1])
        return 0

    cdef Py_ssize_t _line_for(self, Py_ssize_t column) except -1 nogil:
        """The line that holds this column's row, which is made if need be."""
        cdef Py_ssize_t line = self._line_of[column]
        if line < 0:
            line = self._free_line()
            if not (self._has_file and self._read(column, line)):
                self._make(column, line)
            self._line_of[column] = line
            self._column_in[line] = column
        self._clock += 1
        self._last_use[line] = self._clock
        return line

    cdef int _make(self, Py_ssize_t column, Py_ssize_t line) except -1 nogil:
        cdef Py_ssize_t k
        cdef Py_ssize_t count = self.columns.design.nonzeros(
            self.columns.places[column], self._rows, self._values
        )
        cdef double centre = self.columns.centre[column]
        self.correlate(self._rows[:count], self._values[:count], centre, self._lines[line:line + 1])
        for k in range(self.columns.size if self.columns.is_scaled else 0):
            self._lines[line, k] *= self.columns.unit[column]
        if self._has_file:
            with gil:
                self._file.write(column, self._lines[line])
        return 0

    cdef int _read(self, Py_ssize_t column, Py_ssize_t line) except -1 with gil:
        return self._file.read(column, self._lines[line])

    cdef Py_ssize_t _free_line(self) noexcept nogil:
        cdef Py_ssize_t k, line = 0
        cdef const int64_t* last_use = &self._last_use[0]
        cdef int64_t earliest = last_use[0]
        if self._n_held < self._lines.shape[0]:
            self._n_held += 1
            return self._n_held - 1
        for k in range(self._n_held):
            if last_use[k] < earliest:
                earliest = last_use[k]
                line = k
        self._line_of[self._column_in[line]] = -1
        return line

    cdef int correlate(
        self, const int64_t[::1] rows, const double[::1] values, double centre, double[:, ::1] out
    ) except -1 nogil:
        """The weighted products of all the columns with a sparse vector, less its `centre`."""
        cdef Py_ssize_t k, entry, line, last = rows.shape[0] - 1, n_rows = self.columns.n_rows
        cdef double scale, total = 0.0, weight = 0.0
        cdef double* sums = &out[0, 0]
        cdef const int64_t* row_starts = &self._row_starts[0]
        cdef const int32_t* entry_columns = &self._entry_columns[0] if self._entries.shape[0] else NULL
        cdef const double* entries = &self._entries[0] if self._entries.shape[0] else NULL
        self.columns.runner.poll()
        for k in range(rows.shape[0]):
            weight += self.weights[rows[k]]
        if self._has_large_means or weight > 0.5 * self._total_weight:  # then its own mean may be large
            for k in range(n_rows):
                self._dense[0, k] = -centre * self.weights[k]
            for k in range(rows.shape[0]):
                self._dense[0, rows[k]] = (values[k] - centre) * self.weights[rows[k]]
            return self.columns.correlate(self.columns.everything, self._dense, out)
        clear(sums, self.columns.size)
        for k in range(rows.shape[0]):
            scale = self.weights[rows[k]] * values[k]
            total += scale
            prefetch(row_starts + rows[min(k + 2 * AHEAD, last)])
            entry = row_starts[rows[min(k + AHEAD, last)]]
            prefetch(entry_columns + entry)
            prefetch(entry_columns + entry + 16)
            for line in range(4):
                prefetch(entries + entry + 8 * line)
            for entry in range(row_starts[rows[k]], row_starts[rows[k] + 1]):
                sums[entry_columns[entry]] += scale * entries[entry]
        for k in range(self.columns.size):
            sums[k] = (sums[k] - total * self.columns.centre[k]) * self.columns.unit[k]
        return 0
