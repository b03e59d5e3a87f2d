# cython: show_performance_hints=False
# (They say that returning a memoryview takes the GIL, which it does not.)
"""Two designs side by side, such as features and covariates.

The left one works straight into the result, on the shortest stretch of the columns that holds all of its own.
Should right columns lie within that stretch, a left one stands in for them, and those results are then
overwritten. The right design is taken to be narrow: its results are made apart and copied in.
"""

from libc.stdint cimport int64_t

from bpiree_dist.core.designs.design cimport EXACT, Design, round_weights
from bpiree_dist.core.designs.scratch cimport (
    Scratch, allocate, first_float, first_index, floats_at, indices_at, new_floats, new_table,
    release, stack_at,
)
from bpiree_dist.core.runner cimport Runner

cdef enum:
    ROOM_ENTRIES = 1 << 18  # for vectors of full length, which are made a few at a time


cdef struct Part:  # the columns of one side, numbered as that side numbers them
    int64_t* columns
    double* centre
    Py_ssize_t count


cdef struct Split:
    Part left
    Py_ssize_t start  # the left part takes the places start:stop
    Py_ssize_t stop
    bint has_stand_ins
    Part right
    int64_t* places  # of the right columns


cdef inline int64_t[::1] columns_of(Part part) noexcept nogil:
    return indices_at(part.columns, part.count)


cdef inline double[::1] centre_of(Part part) noexcept nogil:
    return floats_at(part.centre, part.count)


cdef class Beside(Design):
    """The columns of `left`, and then those of `right`."""

    cdef readonly Design left
    cdef readonly Design right

    def __init__(self, Design left not None, Design right not None):
        if left.n_rows != right.n_rows:
            raise ValueError(f"designs of {left.n_rows} and {right.n_rows} rows cannot stand side by side")
        Design.__init__(self, left.n_rows, left.n_columns + right.n_columns)
        self.left = left
        self.right = right
        self.rounds = left.rounds or right.rounds

    cdef int correlate(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] vectors,
        double[:, ::1] out, int digits, Runner runner,
    ) except -1 nogil:
        cdef Scratch scratch = NULL
        cdef double[:, ::1] apart
        cdef Split split
        try:
            divide(self, columns, centre, out.shape[1], &split, &scratch)
            self.left.correlate(
                columns_of(split.left), centre_of(split.left), vectors, out[:, split.start:split.stop],
                digits, runner,
            )
            if split.right.count:
                apart = new_table(&scratch, out.shape[0], split.right.count)
                self.right.correlate(
                    columns_of(split.right), centre_of(split.right), vectors, apart, digits, runner,
                )
                scatter(apart, split.places, out)
        finally:
            release(scratch)
        return 0

    cdef int combine(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] coefficients,
        double[:, ::1] out, Runner runner,
    ) except -1 nogil:
        cdef Scratch scratch = NULL
        cdef Py_ssize_t m = coefficients.shape[0]
        cdef const double[:, ::1] own
        cdef double[:, ::1] factors, room, image
        cdef Py_ssize_t done = 0
        cdef Py_ssize_t t, i, j
        cdef Split split
        try:
            divide(self, columns, centre, coefficients.shape[1], &split, &scratch)
            own = coefficients[:, split.start:split.stop]
            if split.has_stand_ins:
                factors = new_table(&scratch, m, split.left.count)
                for t in range(m):
                    for j in range(split.left.count):
                        factors[t, j] = own[t, j] if columns[split.start + j] < self.left.n_columns else 0.0
                own = factors
            self.left.combine(columns_of(split.left), centre_of(split.left), own, out, runner)
            if split.right.count == 0:
                return 0
            factors = new_table(&scratch, m, split.right.count)
            for t in range(m):
                for j in range(split.right.count):
                    factors[t, j] = coefficients[t, split.places[j]]
            room = new_vectors(self, m, &scratch)
            while done < m:
                image = room[:m - done]
                self.right.combine(
                    columns_of(split.right), centre_of(split.right), factors[done:done + image.shape[0]],
                    image, runner,
                )
                for t in range(image.shape[0]):
                    for i in range(image.shape[1]):
                        out[done + t, i] += image[t, i]
                done += image.shape[0]
        finally:
            release(scratch)
        return 0

    cdef int cross(
        self, const int64_t[::1] left, const double[::1] left_centre, const int64_t[::1] right,
        const double[::1] right_centre, const double[::1] weights, double[:, ::1] out, bint exact,
        Runner runner,
    ) except -1 nogil:
        cdef Scratch scratch = NULL
        cdef const double[::1] used
        cdef Split ours, theirs
        try:
            divide(self, left, left_centre, out.shape[0], &ours, &scratch)
            divide(self, right, right_centre, out.shape[1], &theirs, &scratch)
            self.left.cross(
                columns_of(ours.left), centre_of(ours.left), columns_of(theirs.left), centre_of(theirs.left),
                weights, out[ours.start:ours.stop, theirs.start:theirs.stop], exact, runner,
            )
            if ours.right.count or theirs.right.count:
                used = weights_used(self, weights, exact, &scratch)
                cross_right(self, &ours, right, right_centre, used, out, True, False, runner)
                cross_right(self, &theirs, left, left_centre, used, out, False, True, runner)
        finally:
            release(scratch)
        return 0

    cdef int gram(
        self, const int64_t[::1] columns, const double[::1] centre, const double[::1] weights,
        double[:, ::1] out, bint exact, Runner runner,
    ) except -1 nogil:
        cdef Scratch scratch = NULL
        cdef const double[::1] used
        cdef Split split
        try:
            self.check(columns[:0], 0, out.shape[0] == out.shape[1])
            divide(self, columns, centre, out.shape[0], &split, &scratch)
            self.left.gram(
                columns_of(split.left), centre_of(split.left), weights,
                out[split.start:split.stop, split.start:split.stop], exact, runner,
            )
            if split.right.count:
                used = weights_used(self, weights, exact, &scratch)
                cross_right(self, &split, columns, centre, used, out, True, True, runner)
        finally:
            release(scratch)
        return 0

    cdef int expand(
        self, const int64_t[::1] columns, const double[::1] centre, double[:, ::1] out,
    ) except -1 nogil:
        cdef Scratch scratch = NULL
        cdef Py_ssize_t j, place
        cdef Split split
        try:
            divide(self, columns, centre, out.shape[0], &split, &scratch)
            self.left.expand(columns_of(split.left), centre_of(split.left), out[split.start:split.stop])
            for j in range(split.right.count):
                place = split.places[j]
                self.right.expand(
                    columns_of(split.right)[j:j + 1], centre[place:place + 1], out[place:place + 1],
                )
        finally:
            release(scratch)
        return 0

    cdef Py_ssize_t nonzeros(self, int64_t column, int64_t[::1] rows, double[::1] values) except -1 nogil:
        if column < self.left.n_columns:
            return self.left.nonzeros(column, rows, values)
        return self.right.nonzeros(column - self.left.n_columns, rows, values)

    cdef int power_sums(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] vectors,
        double[:, :, ::1] out, Runner runner,
    ) except -1 nogil:
        cdef Scratch scratch = NULL
        cdef double[:, :, ::1] apart
        cdef double[::1] room
        cdef Py_ssize_t power
        cdef Split split
        try:
            divide(self, columns, centre, out.shape[2], &split, &scratch)
            self.left.power_sums(
                columns_of(split.left), centre_of(split.left), vectors, out[:, :, split.start:split.stop],
                runner,
            )
            room = new_floats(&scratch, out.shape[0] * out.shape[1] * split.right.count)
            apart = stack_at(first_float(room), out.shape[0], out.shape[1], split.right.count)
            self.right.power_sums(columns_of(split.right), centre_of(split.right), vectors, apart, runner)
            for power in range(out.shape[0]):
                scatter(apart[power], split.places, out[power])
        finally:
            release(scratch)
        return 0

    cdef int survey(
        self, const int64_t[::1] columns, const double[::1] weights, const double[::1] vector,
        double[:, ::1] out, Runner runner,
    ) except -1 nogil:
        cdef Scratch scratch = NULL
        cdef double[::1] zeros
        cdef double[:, ::1] apart
        cdef Split split
        try:
            zeros = new_floats(&scratch, columns.shape[0])
            zeros[:] = 0.0
            divide(self, columns, zeros, out.shape[1], &split, &scratch)
            self.left.survey(columns_of(split.left), weights, vector, out[:, split.start:split.stop], runner)
            apart = new_table(&scratch, 3, split.right.count)
            self.right.survey(columns_of(split.right), weights, vector, apart, runner)
            scatter(apart, split.places, out)
        finally:
            release(scratch)
        return 0

    cdef double weight_unit(self, const double[::1] weights, bint exact) noexcept nogil:
        return self.left.weight_unit(weights, exact)


cdef int divide(
    Beside design, const int64_t[::1] columns, const double[::1] centre, Py_ssize_t places, Split* split,
    Scratch* scratch,
) except -1 nogil:
    """Sort out the columns, for which the result has so many `places`. Each side checks the rest."""
    cdef Py_ssize_t edge = design.left.n_columns
    cdef Py_ssize_t start = 0
    cdef Py_ssize_t stop = columns.shape[0]
    cdef Py_ssize_t count = 0
    cdef Py_ssize_t j
    design.check(columns[:0], 0, centre.shape[0] == columns.shape[0] == places)
    for j in range(columns.shape[0]):
        count += <size_t>(edge - 1 - columns[j]) >> 63  # unlike a comparison, this is vectorised everywhere
    while start < stop and columns[start] >= edge:
        start += 1
    while start < stop and columns[stop - 1] >= edge:
        stop -= 1
    split.start = start
    split.stop = stop
    split.left = Part(first_index(columns) + start, first_float(centre) + start, stop - start)
    split.has_stand_ins = count > columns.shape[0] - split.left.count
    if split.has_stand_ins:
        make_room(&split.left, stop - start, scratch)
        for j in range(start, stop):
            split.left.columns[j - start] = columns[j if columns[j] < edge else start]
            split.left.centre[j - start] = centre[j if columns[j] < edge else start]

    make_room(&split.right, count, scratch)
    split.places = <int64_t*>allocate(scratch, count * sizeof(int64_t))
    count = 0
    j = 0
    while count < split.right.count and j < columns.shape[0]:
        if j == start and not split.has_stand_ins:
            j = stop
        if j < columns.shape[0] and columns[j] >= edge:
            split.places[count] = j
            split.right.columns[count] = columns[j] - edge
            split.right.centre[count] = centre[j]
            count += 1
        j += 1
    split.right.count = count
    return 0


cdef inline int make_room(Part* part, Py_ssize_t count, Scratch* scratch) except -1 nogil:
    part.columns = <int64_t*>allocate(scratch, count * (sizeof(int64_t) + sizeof(double)))
    part.centre = <double*>(part.columns + count)
    part.count = count
    return 0


cdef inline double[:, ::1] new_vectors(Beside design, Py_ssize_t wanted, Scratch* scratch) nogil:
    return new_table(scratch, min(wanted, 1 + ROOM_ENTRIES // (design.n_rows + 1)), design.n_rows)


cdef void scatter(const double[:, ::1] apart, const int64_t* places, double[:, ::1] out) noexcept nogil:
    cdef Py_ssize_t t, j
    for t in range(apart.shape[0]):
        for j in range(apart.shape[1]):
            out[t, places[j]] = apart[t, j]


cdef const double[::1] weights_used(
    Beside design, const double[::1] weights, bint exact, Scratch* scratch,
) nogil:
    """Those that the left side used, so that all the products are of one positive semidefinite matrix."""
    cdef double unit = 0.0 if exact else design.weight_unit(weights, exact)
    cdef double[::1] rounded
    if unit == 0:
        return weights
    rounded = new_floats(scratch, weights.shape[0])
    round_weights(weights, unit, rounded)
    return rounded


cdef int cross_right(
    Beside design, const Split* split, const int64_t[::1] others, const double[::1] centre,
    const double[::1] weights, double[:, ::1] out, bint as_rows, bint as_columns, Runner runner,
) except -1 nogil:
    """Write the products of the right columns of `split` with `others`, as rows or columns of `out`."""
    cdef Scratch scratch = NULL
    cdef Part right = split.right
    cdef double[:, ::1] room, products
    cdef Py_ssize_t done = 0
    cdef Py_ssize_t count, t, i, j
    if right.count == 0:
        return 0
    try:
        room = new_vectors(design, right.count, &scratch)
        products = new_table(&scratch, room.shape[0], others.shape[0])
        while done < right.count:
            count = min(room.shape[0], right.count - done)
            design.right.expand(
                indices_at(right.columns + done, count), floats_at(right.centre + done, count), room[:count],
            )
            for t in range(count):
                for i in range(room.shape[1]):
                    room[t, i] *= weights[i]
            design.correlate(others, centre, room[:count], products[:count], EXACT, runner)
            for t in range(count):
                for j in range(others.shape[0]):
                    if as_rows:
                        out[split.places[done + t], j] = products[t, j]
                    if as_columns:
                        out[j, split.places[done + t]] = products[t, j]
            done += count
    finally:
        release(scratch)
    return 0
