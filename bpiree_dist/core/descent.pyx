"""Minimise the quadratic model plus the penalty, to a point at which no block would move alone.

    repeat
        take Newton's steps on the support
        let each block of the support jump to its prox
        let the worst violators enter, one at a time
    until nothing moves
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int64_t

from bpiree_dist.core.blocks cimport pull_of, size_of, unless_barred
from bpiree_dist.core.hessian cimport Gram
from bpiree_dist.core.runner cimport Runner
from bpiree_dist.core.tuning cimport JUMP_MARGIN, MOST_ROUNDS, TIE
from bpiree_dist.core.vectors cimport copy, dot

import numpy as np

cdef enum:
    # What became of a block's step.
    AT_REST, WOULD_MOVE, MOVED


@cython.final
cdef class Descent:
    """`stepped` is None, or a list that gets each block that takes a step of its own."""

    def __init__(self, Quadratic model, Runner runner, Py_ssize_t largest_factor, list stepped):
        self.model = model
        gram = (<Gram>model.hessian).triangle if isinstance(model.hessian, Gram) else None
        self.newton = Newton(model, gram, runner, largest_factor)
        self._stepped = stepped
        self._thresholds, self._reach, self._bars, self._excesses = np.empty((4, model.curvature.shape[0]))
        self._wishes = np.empty(model.layout.largest_group * model.layout.tasks_each)

    cdef void forget_hessian(self) noexcept nogil:
        self.newton.forget()
        self.model.forget_hessian()

    cdef int keep(self, const uint8_t[::1] is_kept) except -1 nogil:
        self.newton.keep(is_kept)
        return self.model.keep(is_kept)

    cdef int minimise(self, Term term, double tolerance, int moves) except -1 nogil:
        """Returns whether it came to rest."""
        cdef Py_ssize_t turn, k, place, block, most_entering
        cdef bint is_settled, is_moving, jumps_only, has_entered = True
        self.newton.work = 0.0
        for place in range(self.model.count):
            if size_of(&self.model.x[0], self.model.starts[place], self.model.starts[place + 1]) > 0.0:
                self.newton.admit(place)
            if moves == ANY:
                block = self.model.blocks[place]
                self._thresholds[place] = term.threshold(block, self.model.curvature[place])
                self._reach[place] = 1.0 / sqrt(self.model.curvature[place] + 1e-300)
        for turn in range(MOST_ROUNDS):
            is_settled = self._settle_support(term, tolerance, has_entered and moves == ANY)
            if moves == SMOOTH:
                return is_settled
            is_moving = False
            for k in range(self.newton.count):
                # Small steps of single blocks only spoil Newton's, unless those have failed or are slow.
                jumps_only = is_settled and turn % 8 < 7
                is_moving |= self._step(term, self.newton.support[k], tolerance, jumps_only) > AT_REST
            if moves == ANY:
                most_entering = (2 + self.newton.count // 3) * (1 + turn**2 // 256)
                has_entered = self._admit_violators(term, tolerance, most_entering)
                is_moving |= has_entered
            if not is_moving:
                return True
            if turn > 8:
                self.newton.runner.poll()
        return False

    cdef int _settle_support(self, Term term, double tolerance, bint briefly) except -1 nogil:
        """While blocks are coming in, one full step is enough. Returns whether Newton's steps worked."""
        cdef double share, worst = self.newton.linearise(term)
        if self.newton.gram is None:
            return False
        for _ in range(25 + self.newton.count):
            if worst <= 0.5 * tolerance:
                break
            if briefly or self.newton.is_factored:
                self.newton.find_direction(1e-3)
            else:  # a restart of conjugate gradients loses what they have learnt
                self.newton.find_direction(max(1e-7, (0.2 * tolerance / worst) ** 2))
            share = self.newton.search_line(term)
            if share == 0.0:
                return False
            if briefly and share == 1.0:
                break
            worst = self.newton.linearise(term)
            if briefly and not self.newton.is_factored:
                break
        return True

    cdef int _admit_violators(self, Term term, double tolerance, Py_ssize_t most) except -1 nogil:
        """Each time the block whose gradient is furthest past its threshold. Returns whether any entered."""
        cdef Py_ssize_t k, place, entered = 0
        copy(&self._bars[0], &self._thresholds[0], self.model.count)
        for k in range(self.newton.count):
            self._bars[self.newton.support[k]] = INFINITY
        while entered < most:
            place = self._worst_violator()
            if place < 0:
                break
            self._bars[place] = INFINITY
            if self._step(term, place, tolerance, False) == MOVED:
                self.newton.admit(place)
                entered += 1
        return entered > 0

    cdef Py_ssize_t _worst_violator(self) noexcept nogil:
        """Its place, or −1. Of duplicate columns it is the first, however their gradients were rounded."""
        cdef Py_ssize_t place
        cdef const double* gradient = &self.model.gradient[0]
        cdef const int64_t* starts = &self.model.starts[0]
        cdef double* excesses = &self._excesses[0]
        cdef double pull, worst = 0.0
        cdef const int64_t* blocks = &self.model.blocks[0]
        cdef const double* lower = &self.model.layout.lower[0]
        cdef const double* upper = &self.model.layout.upper[0]
        cdef const double* bars = &self._bars[0]
        cdef const double* reach = &self._reach[0]
        cdef bint are_entries = self.model.layout.are_entries, is_bounded = self.model.layout.is_bounded
        for place in range(self.model.count):
            if not are_entries:
                pull = pull_of(self.model.layout, blocks[place], gradient + starts[place])
            elif is_bounded:
                pull = fabs(unless_barred(-gradient[place], lower[blocks[place]], upper[blocks[place]]))
            else:
                pull = fabs(gradient[place])
            excesses[place] = (pull - bars[place]) * reach[place]
            worst = max(worst, excesses[place])
        for place in range(self.model.count if worst > 0.0 else 0):
            if excesses[place] >= (1.0 - TIE) * worst:
                return place
        return -1

    cdef int _step(self, Term term, Py_ssize_t place, double least, bint jumps_only) except -1 nogil:
        """Move a block to its prox, if that is a move of more than `least`, or takes it to zero."""
        cdef Py_ssize_t i, start = self.model.starts[place], length = self.model.starts[place + 1] - start
        cdef Py_ssize_t block = self.model.blocks[place]
        cdef const double* x = &self.model.x[start]
        cdef const double* gradient = &self.model.gradient[start]
        cdef double* wishes = &self._wishes[0]
        cdef double curvature = self.model.curvature[place]
        cdef double size, square = 0.0
        if not 0.0 < curvature < INFINITY:
            return AT_REST
        size = term.prox(block, x, gradient, curvature, JUMP_MARGIN, wishes)
        for i in range(length):
            square += (wishes[i] - x[i]) ** 2
        if not (size == 0.0 and size_of(x, 0, length) > 0.0):
            if not square * curvature > least * least:
                return AT_REST
            if jumps_only and dot(x, wishes, length) > 0.0 and not self.newton.is_held(place):
                return WOULD_MOVE  # by Newton's steps
        self.model.move_block(place, wishes)
        if self._stepped is not None:
            with gil:
                self._stepped.append(block)
        return MOVED
