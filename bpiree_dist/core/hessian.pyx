"""The Hessian of the quadratic model on the active variables: its rows, and its products with vectors."""

from libc.math cimport fabs, sqrt
from scipy.linalg.cython_blas cimport dgemm

from bpiree_dist.core.triangle cimport entry_of, row_of
from bpiree_dist.core.vectors cimport add_scaled, clear, copy

cdef extern from "triangle.h":
    void add_symmetric_rows(
        const double* triangle, Py_ssize_t start, Py_ssize_t stop, const double* vector, double* out
    ) noexcept nogil

cdef Py_ssize_t PIECE_ENTRIES = 1 << 19  # a product with fewer is not worth waking a thread for
cdef Py_ssize_t PANEL_ROWS = 64  # so that a panel is still in the cache for its second product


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

    cdef int multiply(self, const double* vector, double* out) except -1 nogil:
        cdef Py_ssize_t variable, k
        clear(out, self.size * self.sides)
        for variable in range(self.size):
            for k in range(self.sides):
                if vector[variable * self.sides + k] != 0.0:
                    self.add_row(variable, vector + variable * self.sides, out)
                    break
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

    cdef int multiply(self, const double* vector, double* out) except -1 nogil:
        cdef Py_ssize_t variable, nonzeros = 0
        for variable in range(self.size):
            nonzeros += vector[variable * self.sides] != 0.0
        if 6 * nonzeros < self.size:
            return Hessian.multiply(self, vector, out)
        clear(out, self.size * self.sides)
        if self.sides > 1:
            return self._multiply_by_panels(vector, out)
        if self.size * self.size >= 4 * PIECE_ENTRIES:
            return self._multiply_in_pieces(vector, out)
        add_symmetric_rows(row_of(self.triangle, 0), 0, self.size, vector, out)
        return 0

    cdef int _multiply_in_pieces(self, const double* vector, double* out) except -1 nogil:
        cdef Py_ssize_t piece, pieces = 2 if self.size * self.size < 16 * PIECE_ENTRIES else 8
        self._panel.fit(pieces, self.size)
        cdef Py_ssize_t stride = self._panel.table.shape[1]
        cdef Product product = Product(
            row_of(self.triangle, 0), vector, &self._panel.table[0, 0], self.size, stride, pieces
        )
        self._runner.share(multiply_piece, &product, pieces)
        for piece in range(pieces):
            add_scaled(out, 1.0, &self._panel.table[piece, 0], self.size)
        return 0

    cdef int _multiply_by_panels(self, const double* vector, double* out) except -1 nogil:
        """H = L + Lᵀ, where L is the triangle with half its diagonal. BLAS takes L a panel at a time."""
        cdef int start = 0, sides = <int>self.sides
        cdef int rows, stop, stride
        cdef Py_ssize_t row
        cdef double one = 1.0
        cdef double* panel
        self._panel.fit(PANEL_ROWS, self.size)
        panel = &self._panel.table[0, 0]
        while start < self.size:
            stride = stop = <int>min(start + PANEL_ROWS, self.size)
            rows = stop - start
            for row in range(start, stop):
                copy(panel + (row - start) * stride, row_of(self.triangle, row), row + 1)
                panel[(row - start) * stride + row] *= 0.5
                clear(panel + (row - start) * stride + row + 1, stop - row - 1)
            dgemm(
                "N", "N", &sides, &rows, &stop, &one, <double*>vector, &sides, panel, &stride, &one,
                out + start * sides, &sides,
            )
            dgemm(
                "N", "T", &sides, &stop, &rows, &one, <double*>vector + start * sides, &sides, panel, &stride,
                &one, out, &sides,
            )
            start = stop
        return 0


cdef class Isotropic(Hessian):
    """A multiple of the identity, for one group whose own Gram matrix exceeds the budget."""

    cdef double bound(self, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        return self.curvature

    cdef void add_row(self, Py_ssize_t variable, const double* change, double* out) noexcept nogil:
        add_scaled(out + variable * self.sides, self.curvature, change, self.sides)
