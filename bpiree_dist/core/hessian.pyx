"""The Hessian of the quadratic model on the active variables: its rows, and its products with vectors."""

from libc.math cimport fabs, sqrt

from bpiree_dist.core.designs.scratch cimport table_at
from bpiree_dist.core.triangle cimport entry_of, row_of
from bpiree_dist.core.vectors cimport add_scaled, clear, copy
from bpiree_dist.core.vectors cimport multiply as multiply_tables

cdef extern from "triangle.h":
    void add_symmetric_rows(
        const double* triangle, Py_ssize_t start, Py_ssize_t stop, const double* vector, double* out
    ) noexcept nogil

cdef Py_ssize_t PIECE_ENTRIES = 1 << 19  # a product with fewer is not worth waking a thread for
cdef Py_ssize_t PANEL_ROWS = 64  # so that a panel stays in the cache
cdef Py_ssize_t FEW_SIDES = 12  # for more, BLAS repays a copy of the rows


cdef class Hessian:
    cdef int grow(self, Products products, const int64_t[::1] variables) except -1 nogil:
        """Cover all of these. It holds the first `size` of them already."""
        self.size = variables.shape[0]
        self.sides = products.sides
        return 0

    cdef int keep(self, const int64_t[::1] places) except -1 nogil:
        """Drop all variables but these, which ascend."""
        self.size = places.shape[0]
        return 0

    cdef double bound(self, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        """At least the largest eigenvalue on these variables."""
        return 0.0

    cdef void add_row(self, Py_ssize_t variable, const double* change, double* out) noexcept nogil:
        """out += H times a change of one variable."""

    cdef int multiply(
        self, const int64_t* variables, Py_ssize_t count, const double* vector, double* out
    ) except -1 nogil:
        """out = H times a vector that is zero but for these variables."""
        cdef Py_ssize_t k
        clear(out, self.size * self.sides)
        for k in range(count):
            self.add_row(variables[k], vector + variables[k] * self.sides, out)
        return 0


cdef struct Product:
    const double* triangle
    const double* vector
    double* sums  # a line for each piece
    Py_ssize_t size, stride, pieces


cdef int multiply_piece(void* task, Py_ssize_t piece) except -1 nogil:
    cdef Product* product = <Product*>task
    cdef double* sums = product.sums + piece * product.stride
    clear(sums, product.size)
    add_symmetric_rows(
        product.triangle,
        <Py_ssize_t>(product.size * sqrt(piece / <double>product.pieces)),
        <Py_ssize_t>(product.size * sqrt((piece + 1) / <double>product.pieces)),
        product.vector,
        sums,
    )
    return 0


cdef class Gram(Hessian):
    """Every entry is held. New rows are made in panels of at most `panel_entries`."""

    def __init__(self, Runner runner, Scratch panel, Py_ssize_t panel_entries):
        self.triangle = Triangle()
        self._runner = runner
        self._panel = panel
        self._lines = Scratch()
        self._panel_entries = panel_entries

    cdef int grow(self, Products products, const int64_t[::1] variables) except -1 nogil:
        cdef Py_ssize_t row, stop, start = self.size, size = variables.shape[0]
        cdef Py_ssize_t rows = min(max(self._panel_entries // max(size, 1), 16), size - start)
        self.triangle.size = start
        self.triangle.resize(size)
        self._panel.fit(rows, size)
        while start < size:
            stop = min(start + rows, size)
            products.cross(variables[start:stop], variables[:stop], self._panel.table[:stop - start, :stop])
            for row in range(start, stop):
                copy(row_of(self.triangle, row), &self._panel.table[row - start, 0], row + 1)
            start = stop
        return Hessian.grow(self, products, variables)

    cdef int keep(self, const int64_t[::1] places) except -1 nogil:
        cdef Py_ssize_t i, j
        cdef double* old
        cdef double* new
        for i in range(places.shape[0]):
            old = row_of(self.triangle, places[i])
            new = row_of(self.triangle, i)
            for j in range(i + 1):
                new[j] = old[places[j]]
        self.size = self.triangle.size = places.shape[0]
        return 0

    cdef double bound(self, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        """Gershgorin's is tight for unrelated columns, and Frobenius's for collinear ones."""
        cdef double total, widest = 0.0, squares = 0.0
        cdef Py_ssize_t i, j
        for i in range(start, stop):
            total = 0.0
            for j in range(start, stop):
                total += fabs(entry_of(self.triangle, i, j))
                squares += entry_of(self.triangle, i, j) ** 2
            widest = max(widest, total)
        return min(widest, sqrt(squares)) if 0.0 < squares else widest

    cdef void add_row(self, Py_ssize_t variable, const double* change, double* out) noexcept nogil:
        cdef const double* entry = row_of(self.triangle, variable)
        cdef double step = change[0]
        cdef Py_ssize_t j
        if self.sides > 1:
            for j in range(self.size):
                add_scaled(out + j * self.sides, entry_of(self.triangle, variable, j), change, self.sides)
            return
        add_scaled(out, step, entry, variable)
        entry += variable
        for j in range(variable, self.size):  # from the diagonal on, the row runs down a column
            out[j] += step * entry[0]
            entry += j + 1

    cdef int multiply(
        self, const int64_t* variables, Py_ssize_t count, const double* vector, double* out
    ) except -1 nogil:
        if self.sides > FEW_SIDES:
            return self._multiply_by_panels(variables, count, vector, out)
        if 6 * count < self.size:
            return Hessian.multiply(self, variables, count, vector, out)
        if self.sides > 1:
            return self._multiply_by_sides(vector, out)
        return self._multiply_one(vector, out)

    cdef int _multiply_one(self, const double* vector, double* out) except -1 nogil:
        """A vector with one side."""
        cdef Py_ssize_t piece, pieces = 2 if self.size * self.size < 16 * PIECE_ENTRIES else 8
        cdef const double* triangle = row_of(self.triangle, 0)
        cdef Product product
        clear(out, self.size)
        if self.size * self.size < 4 * PIECE_ENTRIES:
            add_symmetric_rows(triangle, 0, self.size, vector, out)
            return 0
        self._panel.fit(pieces, self.size)
        product = Product(
            triangle, vector, &self._panel.table[0, 0], self.size, self._panel.table.shape[1], pieces
        )
        self._runner.share(multiply_piece, &product, pieces)
        for piece in range(pieces):
            add_scaled(out, 1.0, &self._panel.table[piece, 0], self.size)
        return 0

    cdef int _multiply_by_sides(self, const double* vector, double* out) except -1 nogil:
        cdef Py_ssize_t side, j
        self._lines.fit(2, self.size)
        for side in range(self.sides):
            for j in range(self.size):
                self._lines.table[0, j] = vector[j * self.sides + side]
            self._multiply_one(&self._lines.table[0, 0], &self._lines.table[1, 0])
            for j in range(self.size):
                out[j * self.sides + side] = self._lines.table[1, j]
        return 0

    cdef int _multiply_by_panels(
        self, const int64_t* variables, Py_ssize_t count, const double* vector, double* out
    ) except -1 nogil:
        """BLAS takes the rows of these variables, a panel at a time."""
        cdef Py_ssize_t k, j, rows, start = 0
        self._panel.fit(min(count, PANEL_ROWS), self.size)
        self._lines.fit(min(count, PANEL_ROWS), self.sides)
        clear(out, self.size * self.sides)
        while start < count:
            rows = min(count - start, PANEL_ROWS)
            for k in range(rows):
                copy(&self._lines.table[k, 0], vector + variables[start + k] * self.sides, self.sides)
                for j in range(self.size):
                    self._panel.table[k, j] = entry_of(self.triangle, variables[start + k], j)
            multiply_tables(
                self._panel.table[:rows, :self.size], True, self._lines.table[:rows, :self.sides], False,
                1.0, 1.0, table_at(out, self.size, self.sides, self.sides),
            )
            start += rows
        return 0


cdef class Isotropic(Hessian):
    """A multiple of the identity, for one group whose own Gram matrix exceeds the budget."""

    cdef double bound(self, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        return self.curvature

    cdef void add_row(self, Py_ssize_t variable, const double* change, double* out) noexcept nogil:
        add_scaled(out + variable * self.sides, self.curvature, change, self.sides)
