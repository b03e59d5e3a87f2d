"""The operations on columns, written once for any storage that can give a panel of centred float64.

With a few vectors, a loop in C reads each value once. With more, panels that fit the cache go to BLAS.
sharing.pxi cuts an operation into pieces, panels.pxi does their arithmetic, and arguments.pxi serves Python.
"""

from cpython.buffer cimport PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport fabsf, sqrt
from libc.stdint cimport uint64_t
from scipy.linalg.cython_blas cimport dsyrk, sgemm, ssyrk

from bpiree_dist.core.designs.arrays cimport (
    FLOAT32, FLOAT64, INT8, INT16, INT32, INT64, UINT8, UINT16, UINT32, UINT64,
)
from bpiree_dist.core.designs.loops cimport float_loops
from bpiree_dist.core.designs.scratch cimport (
    Scratch, as_table, as_view, clear_table, first_float, first_index, floats_at, indices_at, new_floats,
    new_indices, new_singles, new_table, release, table_at,
)
from bpiree_dist.core.vectors cimport multiply

import numpy as np

KINDS = {
    np.dtype("f8"): FLOAT64, np.dtype("f4"): FLOAT32,
    np.dtype("i1"): INT8, np.dtype("i2"): INT16, np.dtype("i4"): INT32, np.dtype("i8"): INT64,
    np.dtype("u1"): UINT8, np.dtype("u2"): UINT16, np.dtype("u4"): UINT32, np.dtype("u8"): UINT64,
}


cdef class Design:
    """An n_rows × n_columns matrix. design.pxd says what each operation gives.

    The methods whose names begin with `py_` are the same operations for Python. They return `out`, which
    they make if it is not given. Where `columns` is None it means all, and a `centre` of None means zeros.
    """

    def __init__(self, Py_ssize_t n_rows, Py_ssize_t n_columns):
        self.n_rows = n_rows
        self.n_columns = n_columns
        self._column_cost = n_rows
        self._narrowest = PIECE_COLUMNS

    cdef int correlate(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] vectors,
        double[:, ::1] out, int digits, Runner runner,
    ) except -1 nogil:
        cdef Py_ssize_t m = vectors.shape[0]
        cdef Call call
        self.check(
            columns, centre.shape[0],
            vectors.shape[1] == self.n_rows and has_shape(out, m, columns.shape[0]) and 1 <= digits <= EXACT,
        )
        call.design = <void*>self
        call.runner = <void*>runner
        call.side = as_side(columns, centre)
        call.digits = digits
        call.given = as_table(vectors)
        call.out[0] = as_table(out)
        return share_columns(self, correlate_part, &call, m, runner)

    cdef int combine(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] coefficients,
        double[:, ::1] out, Runner runner,
    ) except -1 nogil:
        cdef Py_ssize_t m = coefficients.shape[0]
        cdef Call call
        self.check(
            columns, centre.shape[0],
            coefficients.shape[1] == columns.shape[0] and has_shape(out, m, self.n_rows),
        )
        if m == 0 or self.n_rows == 0:
            return 0
        call.design = <void*>self
        call.runner = <void*>runner
        call.side = as_side(columns, centre)
        call.given = as_table(coefficients)
        call.out[0] = as_table(out)
        call.pieces = count_pieces(
            work_of(self, columns.shape[0], m),
            <Py_ssize_t>self._column_cost // (2 * PANEL_ROWS if m > FEW else PIECE_ROWS),
        )
        if call.pieces == 1:
            return combine_part(&call, 0)
        return runner.share(combine_part, &call, call.pieces)

    cdef int cross(
        self, const int64_t[::1] left, const double[::1] left_centre, const int64_t[::1] right,
        const double[::1] right_centre, const double[::1] weights, double[:, ::1] out, bint exact,
        Runner runner,
    ) except -1 nogil:
        cdef bint is_turned = left.shape[0] > right.shape[0]
        cdef Tile whole
        self.check(left, left_centre.shape[0], weights.shape[0] == self.n_rows)
        self.check(right, right_centre.shape[0], has_shape(out, left.shape[0], right.shape[0]))
        whole.few = as_side(right, right_centre) if is_turned else as_side(left, left_centre)
        whole.many = as_side(left, left_centre) if is_turned else as_side(right, right_centre)
        whole.is_diagonal = False
        whole.exact = exact
        return fill_by_tiles(self, whole, weights, out, is_turned, runner)

    cdef int gram(
        self, const int64_t[::1] columns, const double[::1] centre, const double[::1] weights,
        double[:, ::1] out, bint exact, Runner runner,
    ) except -1 nogil:
        cdef Py_ssize_t count = columns.shape[0]
        cdef Tile whole
        self.check(columns, centre.shape[0], weights.shape[0] == self.n_rows and has_shape(out, count, count))
        whole.few = as_side(columns, centre)
        whole.many = whole.few
        whole.is_diagonal = True
        whole.exact = exact
        fill_by_tiles(self, whole, weights, out, False, runner)
        return mirror(out, runner)

    cdef int expand(
        self, const int64_t[::1] columns, const double[::1] centre, double[:, ::1] out,
    ) except -1 nogil:
        self.check(columns, centre.shape[0], has_shape(out, columns.shape[0], self.n_rows))
        return self.panel(columns, centre, 0, out)

    cdef Py_ssize_t nonzeros(self, int64_t column, int64_t[::1] rows, double[::1] values) except -1 nogil:
        cdef Py_ssize_t i, n = self.n_rows, count = 0
        cdef double centre = 0.0
        self.check(indices_at(&column, 1), 1, rows.shape[0] == values.shape[0] == n)
        self.expand(indices_at(&column, 1), floats_at(&centre, 1), table_at(&values[0], 1, n, n))
        for i in range(n):
            rows[count] = i
            values[count] = values[i]
            count += values[i] != 0.0
        return count

    cdef int power_sums(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] vectors,
        double[:, :, ::1] out, Runner runner,
    ) except -1 nogil:
        cdef Py_ssize_t m = vectors.shape[0]
        cdef Py_ssize_t power
        cdef Call call
        self.check(
            columns, centre.shape[0],
            vectors.shape[1] == self.n_rows and 2 <= out.shape[0] <= 3
            and has_shape(out[0], m, columns.shape[0]),
        )
        call.design = <void*>self
        call.runner = <void*>runner
        call.side = as_side(columns, centre)
        call.given = as_table(vectors)
        call.out[2].data = NULL
        for power in range(out.shape[0]):
            call.out[power] = as_table(out[power])
        return share_columns(self, power_part, &call, 3 * m, runner)

    cdef int survey(
        self, const int64_t[::1] columns, const double[::1] weights, const double[::1] vector,
        double[:, ::1] out, Runner runner,
    ) except -1 nogil:
        cdef Py_ssize_t count = columns.shape[0]
        cdef Call call
        self.check(
            columns, count, weights.shape[0] == vector.shape[0] == self.n_rows and has_shape(out, 3, count),
        )
        call.design = <void*>self
        call.runner = <void*>runner
        call.side = Side(first_index(columns), NULL, count)
        call.weights = first_float(weights)
        call.given = Table(first_float(vector), 1, self.n_rows, self.n_rows)
        call.out[0] = as_table(out)
        return share_columns(self, survey_part, &call, 3, runner)

    cdef int check(self, const int64_t[::1] columns, Py_ssize_t centres, bint shapes_fit) except -1 nogil:
        """The loops in C trust their arguments, so every build checks them here."""
        cdef uint64_t last = self.n_columns - 1
        cdef uint64_t signs = 0
        cdef Py_ssize_t j
        if not shapes_fit or centres != columns.shape[0]:
            raise ValueError("the arguments do not fit each other, or the design's shape")
        for j in range(columns.shape[0]):
            signs |= <uint64_t>columns[j] | (last - <uint64_t>columns[j])
        if signs >> 63:
            raise IndexError("a column lies outside the design")
        return 0

    cdef int panel(
        self, const int64_t[::1] columns, const double[::1] centre, Py_ssize_t first, double[:, ::1] out,
    ) except -1 nogil:
        raise NotImplementedError("a design must give `panel`, or every operation")

    cdef int correlate_piece(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] vectors,
        double[:, ::1] out, int digits, Runner runner,
    ) except -1 nogil:
        return add_products(self, as_side(columns, centre), 0, vectors, out, runner)

    cdef int combine_piece(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] coefficients,
        Py_ssize_t first, double[:, ::1] out, Runner runner,
    ) except -1 nogil:
        if self._in_place.data != NULL and not are_dense(coefficients):
            return combine_in_place(self, as_side(columns, centre), coefficients, first, out, runner)
        return combine_by_blas(self, columns, centre, coefficients, first, out, runner)

    cdef int cross_piece(self, const Tile* tile, double[:, ::1] out, Runner runner) except -1 nogil:
        if tile.few.count <= FEW:
            return cross_as_vectors(self, tile, out, runner)
        if not tile.exact and cross_in_singles(self, tile, out, runner):
            return 0
        return cross_in_doubles(self, tile, out, runner)

    cdef int power_piece(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] vectors,
        const Table* out, Runner runner,
    ) except -1 nogil:
        cdef Scratch scratch = NULL
        cdef Table band = as_table(vectors)
        cdef Table sums[3]
        cdef Py_ssize_t power
        cdef Walk walk
        try:
            begin_walk(&walk, self, as_side(columns, centre), 0, self.n_rows, band.rows, False, &scratch)
            while step(&walk, self, runner):
                for power in range(3):
                    sums[power] = columns_from(out[power], walk.column)
                float_loops().add_powers(&walk.lines, columns_from(band, walk.row), sums)
        finally:
            release(scratch)
        return 0

    cdef int survey_piece(
        self, const int64_t[::1] columns, const double[::1] weights, const double[::1] vector,
        double[:, ::1] out, Runner runner,
    ) except -1 nogil:
        """Measuring from a column's own value, in the heaviest row, keeps the spread's digits."""
        cdef Scratch scratch = NULL
        cdef Py_ssize_t count = columns.shape[0]
        cdef Py_ssize_t heaviest = 0
        cdef double total = 0.0
        cdef double[::1] origins
        cdef double[:, ::1] near
        cdef double shift, spread
        cdef Py_ssize_t i, j
        for i in range(self.n_rows):
            total += weights[i]
            if weights[i] > weights[heaviest]:
                heaviest = i
        try:
            origins = new_floats(&scratch, count)
            near = new_table(&scratch, count, heaviest % 4 + 1)
            self.panel(columns, out[0], heaviest - heaviest % 4, near)  # out[0] is still zeros
            for j in range(count):
                origins[j] = near[j, heaviest % 4]
            self.add_moments(columns, origins, weights, vector, out, runner)
            for j in range(count):
                shift = out[0, j] / total
                spread = out[1, j] - out[0, j] * shift
                out[0, j] = origins[j] + shift
                out[1, j] = 0.0 if spread < 0 else spread
        finally:
            release(scratch)
        return 0

    cdef int add_moments(
        self, const int64_t[::1] columns, const double[::1] origins, const double[::1] weights,
        const double[::1] vector, double[:, ::1] out, Runner runner,
    ) except -1 nogil:
        cdef Scratch scratch = NULL
        cdef double[::1] zeros
        cdef Walk walk
        try:
            zeros = new_floats(&scratch, columns.shape[0])
            zeros[:] = 0.0
            begin_walk(&walk, self, as_side(columns, zeros), 0, self.n_rows, 2, False, &scratch)
            while step(&walk, self, runner):
                float_loops().survey_columns(
                    &walk.lines, &origins[walk.column], &weights[walk.row], &vector[walk.row],
                    columns_from(as_table(out), walk.column),
                )
        finally:
            release(scratch)
        return 0

    cdef double weight_unit(self, const double[::1] weights, bint exact) noexcept nogil:
        return 0.0

    def py_correlate(self, columns, centre, vectors, int digits=EXACT, Runner runner=None, out=None):
        cdef const int64_t[::1] chosen = to_columns(self, columns)
        cdef const double[::1] middle = to_centre(centre, chosen.shape[0])
        cdef const double[:, ::1] given = to_floats(vectors)
        out = to_output(out, (given.shape[0], chosen.shape[0]))
        cdef double[:, ::1] target = rows_of(out)
        self.check(chosen, middle.shape[0], given.shape[1] == self.n_rows)
        runner = runner or Runner()
        with nogil:
            self.correlate(chosen, middle, given, target, digits, runner)
        return out

    def py_combine(self, columns, centre, coefficients, Runner runner=None, out=None):
        cdef const int64_t[::1] chosen = to_columns(self, columns)
        cdef const double[::1] middle = to_centre(centre, chosen.shape[0])
        cdef const double[:, ::1] given = to_floats(coefficients)
        out = to_output(out, (given.shape[0], self.n_rows))
        cdef double[:, ::1] target = rows_of(out)
        self.check(chosen, middle.shape[0], given.shape[1] == chosen.shape[0])
        runner = runner or Runner()
        with nogil:
            self.combine(chosen, middle, given, target, runner)
        return out

    def py_cross(
        self, left, left_centre, right, right_centre, weights, bint exact=True, Runner runner=None, out=None,
    ):
        cdef const int64_t[::1] ours = to_columns(self, left)
        cdef const int64_t[::1] theirs = to_columns(self, right)
        cdef const double[::1] our_centre = to_centre(left_centre, ours.shape[0])
        cdef const double[::1] their_centre = to_centre(right_centre, theirs.shape[0])
        cdef const double[::1] given = to_floats(weights)
        out = to_output(out, (ours.shape[0], theirs.shape[0]))
        cdef double[:, ::1] target = rows_of(out)
        self.check(ours, our_centre.shape[0], given.shape[0] == self.n_rows)
        self.check(theirs, their_centre.shape[0], True)
        runner = runner or Runner()
        with nogil:
            self.cross(ours, our_centre, theirs, their_centre, given, target, exact, runner)
        return out

    def py_gram(self, columns, centre, weights, bint exact=True, Runner runner=None, out=None):
        cdef const int64_t[::1] chosen = to_columns(self, columns)
        cdef const double[::1] middle = to_centre(centre, chosen.shape[0])
        cdef const double[::1] given = to_floats(weights)
        out = to_output(out, (chosen.shape[0], chosen.shape[0]))
        cdef double[:, ::1] target = rows_of(out)
        self.check(chosen, middle.shape[0], given.shape[0] == self.n_rows)
        runner = runner or Runner()
        with nogil:
            self.gram(chosen, middle, given, target, exact, runner)
        return out

    def py_expand(self, columns=None, centre=None, out=None):
        cdef const int64_t[::1] chosen = to_columns(self, columns)
        cdef const double[::1] middle = to_centre(centre, chosen.shape[0])
        out = to_output(out, (chosen.shape[0], self.n_rows))
        cdef double[:, ::1] target = rows_of(out)
        self.check(chosen, middle.shape[0], True)
        with nogil:
            self.expand(chosen, middle, target)
        return out

    def py_power_sums(self, columns, centre, vectors, int powers=3, Runner runner=None):
        cdef const int64_t[::1] chosen = to_columns(self, columns)
        cdef const double[::1] middle = to_centre(centre, chosen.shape[0])
        cdef const double[:, ::1] given = to_floats(vectors)
        self.check(chosen, middle.shape[0], given.shape[1] == self.n_rows and 2 <= powers <= 3)
        out = np.empty((powers, given.shape[0], chosen.shape[0]))
        cdef double[:, :, ::1] target = out
        runner = runner or Runner()
        with nogil:
            self.power_sums(chosen, middle, given, target, runner)
        return out

    def py_survey(self, columns, weights, vector, Runner runner=None, out=None):
        cdef const int64_t[::1] chosen = to_columns(self, columns)
        cdef const double[::1] given = to_floats(weights)
        cdef const double[::1] along = to_floats(vector)
        out = to_output(out, (3, chosen.shape[0]))
        cdef double[:, ::1] target = rows_of(out)
        self.check(chosen, chosen.shape[0], given.shape[0] == along.shape[0] == self.n_rows)
        runner = runner or Runner()
        with nogil:
            self.survey(chosen, given, along, target, runner)
        return out

    def py_rounded_weights(self, weights):
        """The weights that `cross` and `gram` use in place of these, unless they are to be exact."""
        out = np.array(weights, np.float64)
        cdef double unit = self.weight_unit(out, False)
        if unit:
            round_weights(out, unit, out)
        return out


include "arguments.pxi"
include "sharing.pxi"
include "panels.pxi"
