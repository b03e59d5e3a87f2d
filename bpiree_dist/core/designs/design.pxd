# Below, "the columns" are A[:, columns] − centre. `columns` may come in any order, repeat, or be empty, and
# `centre` has a number for each, of which a large one costs no digits. Stacks hold one vector a row. Any
# two-dimensional argument may be a slice of a wider array, so its rows lie strides[0] bytes apart.

from libc.stdint cimport int64_t

from bpiree_dist.core.designs.arrays cimport Lines, Table
from bpiree_dist.core.runner cimport Runner

cdef enum:
    EXACT = 6  # bytes of each vector's entries, which is within the rounding of a long sum
    FEW = 12  # so many vectors go through loops that read each value once; for more, BLAS repays a copy


cdef struct Side:  # some columns with their centres
    const int64_t* columns
    const double* centre
    Py_ssize_t count


cdef struct Tile:  # a piece of `cross`, whose result is (few, many)
    Side few
    Side many
    bint is_diagonal  # then the sides are the same, and only the upper triangle is needed
    Py_ssize_t first  # row, a multiple of 4
    Py_ssize_t length  # in rows
    const double* weights  # of those rows
    double unit  # of which the weights are whole multiples, or 0
    bint exact


cdef class Design:
    cdef readonly Py_ssize_t n_rows
    cdef readonly Py_ssize_t n_columns
    # Whether `correlate` gains by being asked for fewer digits.
    cdef readonly bint rounds
    # The columns, if the loops in C can read them where they lie. Otherwise its `data` is NULL.
    cdef Lines _in_place
    cdef double _column_cost  # of reading one, in float64 entries, by which work is shared out
    cdef Py_ssize_t _narrowest  # the fewest columns of a piece

    # out (m, columns) = vectors (m, n) @ the columns. If the design `rounds`, each entry of a vector may be
    # off by the vector's largest magnitude over 254·256^(digits − 1). Zeros stay zero.
    cdef int correlate(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] vectors,
        double[:, ::1] out, int digits, Runner runner,
    ) except -1 nogil

    # out (m, n) = coefficients (m, columns) @ the columns, transposed.
    cdef int combine(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] coefficients,
        double[:, ::1] out, Runner runner,
    ) except -1 nogil

    # out (left, right) = Σᵢ weightsᵢ·aᵢ·bᵢ for each left column a and right column b; weights are ≥ 0.
    # Unless `exact`, the weights may be rounded by about 1%, in a way that depends on the weights alone, and
    # the sums may have single precision. Either side may be the short one.
    cdef int cross(
        self, const int64_t[::1] left, const double[::1] left_centre, const int64_t[::1] right,
        const double[::1] right_centre, const double[::1] weights, double[:, ::1] out, bint exact,
        Runner runner,
    ) except -1 nogil

    # `cross` of the columns with themselves, in half the work. Both triangles are filled, and are equal.
    cdef int gram(
        self, const int64_t[::1] columns, const double[::1] centre, const double[::1] weights,
        double[:, ::1] out, bint exact, Runner runner,
    ) except -1 nogil

    # out (columns, n) = the columns, transposed.
    cdef int expand(
        self, const int64_t[::1] columns, const double[::1] centre, double[:, ::1] out,
    ) except -1 nogil

    # The rows in which a column is not zero, in order, and its values there. Returns how many there are.
    cdef Py_ssize_t nonzeros(self, int64_t column, int64_t[::1] rows, double[::1] values) except -1 nogil

    # out (powers, m, columns) = Σᵢ vᵢ·dᵢ, Σᵢ vᵢ·dᵢ² and, if there are three powers, Σᵢ vᵢ·|dᵢ|³, for each
    # vector v and each of the columns d.
    cdef int power_sums(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] vectors,
        double[:, :, ::1] out, Runner runner,
    ) except -1 nogil

    # out (3, columns) = each column's weighted mean μ, its spread Σᵢ weightsᵢ·(aᵢ − μ)², and Σᵢ vectorᵢ·aᵢ,
    # from one reading. A NaN or an infinity anywhere in a column leaves its spread not finite.
    cdef int survey(
        self, const int64_t[::1] columns, const double[::1] weights, const double[::1] vector,
        double[:, ::1] out, Runner runner,
    ) except -1 nogil

    # A subclass either replaces all the operations above, or gives `panel`, on which they are built.

    # out (columns, any length) = the columns from row `first` on, transposed. `first` is a multiple of 4.
    cdef int panel(
        self, const int64_t[::1] columns, const double[::1] centre, Py_ssize_t first, double[:, ::1] out,
    ) except -1 nogil

    # The operations check their arguments, clear `out`, and share out pieces. These add one piece to `out`,
    # and a subclass replaces those that it can do faster.

    cdef int correlate_piece(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] vectors,
        double[:, ::1] out, int digits, Runner runner,
    ) except -1 nogil

    # `out` holds only some rows of the result, from `first` on.
    cdef int combine_piece(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] coefficients,
        Py_ssize_t first, double[:, ::1] out, Runner runner,
    ) except -1 nogil

    cdef int cross_piece(self, const Tile* tile, double[:, ::1] out, Runner runner) except -1 nogil

    # `out` is three tables, the last of which has no data if there are two powers.
    cdef int power_piece(
        self, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] vectors,
        const Table* out, Runner runner,
    ) except -1 nogil

    cdef int survey_piece(
        self, const int64_t[::1] columns, const double[::1] weights, const double[::1] vector,
        double[:, ::1] out, Runner runner,
    ) except -1 nogil

    # `survey`'s sums about an origin for each column: Σ w·(a − origin), Σ w·(a − origin)² and Σ vector·a.
    cdef int add_moments(
        self, const int64_t[::1] columns, const double[::1] origins, const double[::1] weights,
        const double[::1] vector, double[:, ::1] out, Runner runner,
    ) except -1 nogil

    # A number to whose whole multiples `cross` rounds these weights, or 0 if it takes them as they are.
    cdef double weight_unit(self, const double[::1] weights, bint exact) noexcept nogil

    # Raises unless the columns are in range, have so many centres, and the other shapes fit.
    cdef int check(self, const int64_t[::1] columns, Py_ssize_t centres, bint shapes_fit) except -1 nogil


cdef inline Py_ssize_t parts_of(Py_ssize_t count, Py_ssize_t most) noexcept nogil:
    """How many parts of at most this size it takes."""
    return (count + most - 1) // most


cdef inline Side part_of(Side side, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    side.columns += start
    if side.centre != NULL:
        side.centre += start
    side.count = stop - start
    return side


cdef void round_weights(const double[::1] weights, double unit, double[::1] out) noexcept nogil
cdef int kind_of(dtype) except -1
cdef const char* address_of(array) except? NULL
