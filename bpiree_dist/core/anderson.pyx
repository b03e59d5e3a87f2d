"""Anderson's extrapolation from the last steps, which wins back what a stale or partial Hessian loses."""

from libc.math cimport sqrt
from scipy.linalg.cython_lapack cimport dposv

from bpiree_dist.core.vectors cimport add_scaled, clear, copy, dot

cdef enum:
    MEMORY = 8  # steps; older ones describe another part of the loss


cdef class Anderson:
    def __init__(self, ActiveSet active):
        self.active = active
        self._steps = Scratch()
        self._ends = Scratch()
        self._points = Scratch()

    cdef int before_step(self) except -1 nogil:
        cdef Py_ssize_t entries = self.active.datafit.z.shape[0] * self.active.datafit.z.shape[1]
        if self.count == 0:
            self._steps.fit(MEMORY, entries)
            self._ends.fit(MEMORY, entries)
            self._points.fit(MEMORY, self.active.size)
        copy(&self._steps.table[self.count % MEMORY, 0], &self.active.datafit.z[0, 0], entries)
        return 0

    cdef int after_step(self, double[::1] change) except -1 nogil:
        """Returns whether it has a proposal. That is then in `change`, and its image in the datafit."""
        cdef Py_ssize_t entries = self.active.datafit.z.shape[0] * self.active.datafit.z.shape[1]
        cdef Py_ssize_t k, i, past, block, place = 0, latest = self.count % MEMORY
        cdef const double* z = &self.active.datafit.z[0, 0]
        cdef double* image = &self.active.datafit.image[0, 0]
        cdef double shares[MEMORY]
        cdef double mixed
        cdef bint has_mix
        add_scaled(&self._steps.table[latest, 0], -1.0, z, entries)
        copy(&self._ends.table[latest, 0], z, entries)
        self.count += 1
        has_mix = self.count > 1 and self._mix(min(self.count, MEMORY), shares)
        for k in range(self.active.count):
            block = self.active.members[k]
            for i in range(self.active.blocks.starts[block], self.active.blocks.starts[block + 1]):
                self._points.table[latest, place] = self.active.datafit.x[i]
                change[i] = 0.0
                for past in range(min(self.count, MEMORY) if has_mix else 0):
                    change[i] += shares[past] * (self._points.table[past, place] - self.active.datafit.x[i])
                mixed = self.active.datafit.x[i] + change[i]
                has_mix &= self.active.blocks.lower[i] <= mixed <= self.active.blocks.upper[i]
                place += 1
        clear(image, entries)
        for past in range(min(self.count, MEMORY) if has_mix else 0):
            for i in range(entries):
                image[i] += shares[past] * (self._ends.table[past, i] - z[i])
        return has_mix

    cdef bint _mix(self, Py_ssize_t count, double* shares) noexcept nogil:
        """The shares, summing to 1, of the shortest mix of the steps. Returns whether there is one."""
        cdef Py_ssize_t a, b, entries = self.active.datafit.z.shape[0] * self.active.datafit.z.shape[1]
        cdef double products[MEMORY][MEMORY]
        cdef double scales[MEMORY]
        cdef double product, total = 0.0
        cdef int size = <int>count, stride = MEMORY, one = 1, failure = 0
        for a in range(count):
            scales[a] = 1.0 / sqrt(dot(&self._steps.table[a, 0], &self._steps.table[a, 0], entries) + 1e-200)
            shares[a] = scales[a] / scales[0]
            products[a][a] = 1.0 + 1e-10
            for b in range(a):
                product = dot(&self._steps.table[a, 0], &self._steps.table[b, 0], entries)
                products[a][b] = scales[a] * scales[b] * product
        dposv("U", &size, &one, &products[0][0], &stride, shares, &stride, &failure)
        for a in range(count):
            shares[a] *= scales[a]
            total += shares[a]
        for a in range(count):
            shares[a] /= total
        return not failure and total > 0.0
