"""Other ways in to a nonconvex F than falling λ. Each moves the present point to one from which to descend.

Blocks that enter one by one, at full size, crowd out others that would serve better together. A convex or
smoothed problem commits to none.
"""

from libc.math cimport INFINITY, fabs, hypot, sqrt
from scipy.linalg.cython_blas cimport dsyrk
from scipy.linalg.cython_lapack cimport dposv

from bpiree_dist.core.blocks cimport size_of
from bpiree_dist.core.penalties cimport L1
from bpiree_dist.core.vectors cimport dot

import numpy as np

cdef double MOST_SMOOTHED = 3e8  # multiplications in one step of reweighted least squares


cdef double smoothing_bytes(double n_rows, double n_columns) noexcept nogil:
    """What reweighted least squares needs; 0 where it would take too long."""
    return 40 * n_rows * n_columns if n_rows * n_rows * (n_columns + n_rows) < MOST_SMOOTHED else 0.0


cdef class Starts:
    def __init__(self, ProxNewton solver):
        self.solver = solver
        self.datafit = solver.datafit
        self.blocks = solver.blocks
        self._lasso = Term(self.blocks, L1())
        self._sizes = np.empty(self.blocks.count)
        self._lines = Scratch()
        self._scaled = Scratch()
        self._kernel = Scratch()
        self._duals = Scratch()

    cdef double _size(self, Py_ssize_t block) noexcept nogil:
        return size_of(&self.datafit.x[0], self.blocks.starts[block], self.blocks.starts[block + 1])

    cdef void _drop(self, Py_ssize_t block) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.blocks.starts[block], self.blocks.starts[block + 1]):
            self.datafit.x[i] = 0.0
        self.datafit.forget()

    cdef double _curvature(self, Py_ssize_t block) noexcept nogil:
        """Without the stiffness of a fixed sum, under which no block could enter."""
        cdef double own = self.solver.active.products.curvature * self.blocks.norm[block]
        if own == 0.0 or self.datafit.augmentation is None:
            return own
        return own + self.datafit.augmentation.ridge

    cdef double _threshold(self, Term term, Py_ssize_t block) noexcept nogil:
        return term.threshold(block, self._curvature(block))

    cdef double _entering_size(self, Term term, Py_ssize_t block) noexcept nogil:
        cdef double curvature = self._curvature(block)
        return term.threshold(block, curvature) / curvature if curvature > 0.0 else 0.0

    cdef int _solve_lasso(self, double tolerance) except -1 nogil:
        self._lasso.set_lam(1.0)
        return self.solver.descend(self._lasso, Tolerance(tolerance, INFINITY, 0.0))

    cdef int lasso(self, Term term, double share, double tolerance) except -1 nogil:
        """The lasso whose thresholds are this share of the penalty's own."""
        cdef Py_ssize_t block
        for block in range(self.blocks.count):
            self._lasso.factor[block] = share * self._threshold(term, block)
        return self._solve_lasso(share * tolerance)

    cdef int reweight(self, Term term, double smoothing, double tolerance) except -1 nogil:
        """The paper's step: a lasso weighted by the penalty's slope at each size plus ε.

        ε is this share of the size at which the block would enter.
        """
        cdef Py_ssize_t block
        cdef double size
        for block in range(self.blocks.count):
            self._lasso.factor[block] = term.factor[block]
            if 0.0 < term.factor[block] < INFINITY:
                size = self._size(block) + smoothing * self._entering_size(term, block)
                self._lasso.factor[block] *= term.penalty.weight(size, term.lam)
        return self._solve_lasso(tolerance)

    cdef int reweight_until_settled(self, Term term, double tolerance) except -1 nogil:
        """With no ε: from the present lasso if h′(0) is infinite, else from the lasso of that slope."""
        cdef Py_ssize_t block
        cdef bint is_settled
        if term.slope_at_zero < 1e9 * term.lam:
            for block in range(self.blocks.count):
                self._lasso.factor[block] = term.factor[block] * term.slope_at_zero
            self._solve_lasso(tolerance)
        for _ in range(10):
            for block in range(self.blocks.count):
                self._sizes[block] = self._size(block)
            self.reweight(term, 0.0, tolerance)
            is_settled = True
            for block in range(self.blocks.count):
                is_settled &= fabs(self._size(block) - self._sizes[block]) <= 0.1 * self._size(block)
            if is_settled:
                break
        return 0

    cdef int smooth(self, Term term) except -1 nogil:
        """Reweighted least squares, as ε shrinks from the largest size in x (Chartrand and Yin, 2008).

        No block is ever zero, so this finds supports of half the rows, where the lasso has long failed.
        """
        cdef Py_ssize_t step, block, j, i, kept, n = self.datafit.columns.n_rows, size = self.blocks.n_columns
        cdef double eps = 0.0, least = INFINITY
        cdef double moved, largest
        self.datafit.find_z()  # which makes sparse responses dense
        self._lines.fit(size, n)
        self.datafit.columns.expand(self.datafit.columns.everything, self._lines.table[:size, :n])
        for j in range(size):
            for i in range(n):
                self._lines.table[j, i] *= sqrt(self.datafit.loss.weights[i])
        for block in range(self.blocks.count):
            eps = max(eps, self._size(block))
            least = min(least, self._entering_size(term, block) or INFINITY)
            self._sizes[block] = 0.0
        for step in range(400):
            self.datafit.columns.runner.poll()
            if not self._solve_ridge(term, eps):
                break
            moved = largest = 0.0
            for block in range(self.blocks.count):
                moved += (self._size(block) - self._sizes[block]) ** 2
                self._sizes[block] = self._size(block)
                largest = max(largest, self._sizes[block])
            if sqrt(moved) < 0.02 * eps * sqrt(n / 8.0) or step % 50 == 49:
                if eps < least or eps < 1e-3 * largest:
                    break
                eps *= 0.7
        while True:  # keep the blocks above ε, but no more of them than there are rows
            kept = 0
            for block in range(self.blocks.count):
                if self._size(block) < eps:
                    self._drop(block)
                else:
                    kept += 1
            if kept <= n:
                return 0
            eps *= 1.2

    cdef int _solve_ridge(self, Term term, double eps) except -1 nogil:
        """With the ridge that touches the penalty at `_sizes`, by the n×n kernel. False on failure."""
        cdef Py_ssize_t block, j, i, task
        cdef int n = <int>self.datafit.columns.n_rows, size = <int>self.blocks.n_columns
        cdef int n_tasks = <int>self.blocks.n_tasks, failure = 0
        cdef double smooth, slope, spread, response, largest = 0.0, one = 1.0, zero = 0.0
        self._scaled.fit(size, n + 1)
        self._kernel.fit(n, n)
        self._duals.fit(n_tasks, n)
        cdef int scaled_step = <int>self._scaled.table.shape[1]
        cdef int kernel_step = <int>self._kernel.table.shape[1]
        cdef int duals_step = <int>self._duals.table.shape[1]
        cdef double* kernel = &self._kernel.table[0, 0]
        for block in range(self.blocks.count):
            smooth = hypot(self._sizes[block], eps)
            slope = term.factor[block] * term.penalty.weight(smooth, term.lam)
            spread = sqrt(smooth / max(slope, 1e-12 * term.lam)) if self.blocks.norm[block] > 0.0 else 0.0
            for j in range(self.blocks.group_starts[block], self.blocks.group_starts[block + 1]):
                self._scaled.table[j, n] = spread
                for i in range(n):
                    self._scaled.table[j, i] = spread * self._lines.table[j, i]
        dsyrk("U", "N", &n, &size, &one, &self._scaled.table[0, 0], &scaled_step, &zero, kernel, &kernel_step)
        for i in range(n):
            largest = max(largest, self._kernel.table[i, i])
        for i in range(n):
            self._kernel.table[i, i] += 1.0 + 1e-14 * largest
            for task in range(n_tasks):
                response = self.datafit.loss.responses[self.datafit.loss.problem, task, i]
                self._duals.table[task, i] = response * sqrt(self.datafit.loss.weights[i])
        dposv("U", &n, &n_tasks, kernel, &kernel_step, &self._duals.table[0, 0], &duals_step, &failure)
        for j in range(0 if failure else size):
            for task in range(n_tasks):
                self.datafit.x[j * n_tasks + task] = self._scaled.table[j, n] * dot(
                    &self._scaled.table[j, 0], &self._duals.table[task, 0], n
                )
        self.datafit.forget()
        return not failure

    cdef int shake(self, Term term, Tolerance tolerance) except -1 nogil:
        """Pass through a lasso with random thresholds, or drop some blocks and refit with those barred."""
        cdef Py_ssize_t block, dropping, used = 0
        cdef double share, lam = term.lam, kind = 3 * self._draw()
        if kind < 1:
            share = 0.1 + 0.5 * self._draw()
            for block in range(self.blocks.count):
                self._lasso.factor[block] = share * (0.3 + self._draw()) * self._threshold(term, block)
            self._solve_lasso(5 * tolerance.move)
            return self.reweight(term, 0.3, 5 * tolerance.move)
        for block in range(self.blocks.count):
            used += term.factor[block] > 0.0 and self._size(block) > 0.0
        dropping = 2 + <Py_ssize_t>(self._draw() ** 2 * min(0.6 * used, 12.0))
        for block in range(self.blocks.count):
            if term.factor[block] > 0.0 and self._size(block) > 0.0:
                if self._draw() * used < dropping:
                    self._drop(block)
                    term.factor[block] = INFINITY
                    dropping -= 1
                used -= 1
        term.set_lam(lam if kind < 2 else 0.5 * lam)
        self.solver.descend(term, tolerance)
        term.set_lam(lam)
        term.reset_factors()
        return 0

    cdef double _draw(self) noexcept nogil:
        """Uniform in [0, 1), from the high bits of Knuth's linear congruential generator."""
        self.random_state = self.random_state * 6364136223846793005ULL + 1442695040888963407ULL
        return (self.random_state >> 11) / 9007199254740992.0
