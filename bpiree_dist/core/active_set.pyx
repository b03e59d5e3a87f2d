"""The blocks of a working set on which there is a quadratic model: the support, and those about to enter.

Its Hessian grows as blocks come in, and is made anew where the loss's curvature has changed enough to pay for
that. One that exceeds the budget is cut into parts of neighbouring columns, each with a model of its own.
"""

from libc.math cimport sqrt

from bpiree_dist.core.blocks cimport size_of
from bpiree_dist.core.hessian cimport Gram, Hessian, Isotropic
from bpiree_dist.core.quadratic cimport Quadratic
from bpiree_dist.core.ranking cimport key_of
from bpiree_dist.core.tuning cimport (
    BY_LOSS, BY_VECTOR, DEAR_HESSIAN, LARGEST_FACTOR, LARGEST_PART, LOST_STEPS, LOST_STEPS_IN_PARTS,
    RUNNER_UP_SCORE, SLOW_STEP, SPARE, STAYING_SCORE,
)

import numpy as np


def gram_bytes(size):
    """For so many variables: their triangle, a copy while it grows, and its factor."""
    return 8 * size**2 + 4 * np.minimum(size, LARGEST_FACTOR) ** 2


cdef inline bint is_needed(ActiveSet active, Py_ssize_t block) noexcept nogil:
    """Whether it is in the support, or has no penalty."""
    if active.blocks.factor[block] == 0.0:
        return active.blocks.norm[block] > 0.0
    return size_of(&active.datafit.x[0], active.blocks.starts[block], active.blocks.starts[block + 1]) > 0.0


cdef int64_t ranked(int64_t* keys, int64_t* room, Py_ssize_t count, Py_ssize_t rank) noexcept nogil:
    """The key that has `rank` greater ones, by quickselect. The keys all differ, and are lost.

    It has no branch on a key, which makes it several times as fast as a heap.
    """
    cdef Py_ssize_t k, greater, lesser
    cdef int64_t key, pivot
    while True:
        pivot = keys[<Py_ssize_t>(0.618 * count)]  # smooth scores have their extremes at the ends or middle
        greater = lesser = 0
        for k in range(count):
            key = keys[k]
            keys[greater] = room[lesser] = key
            greater += key > pivot
            lesser += key < pivot
        if greater == rank:
            return pivot
        if greater > rank:
            count = greater
        else:
            keys, room = room, keys
            count = lesser
            rank -= greater + 1


cdef class ActiveSet:
    """`room` is the bytes that the Hessian may take. `stepped` is as for `Descent`."""

    def __init__(self, Datafit datafit, Products products, Py_ssize_t room, list stepped):
        self.datafit = datafit
        self.blocks = datafit.blocks
        self.products = products
        self.room = room
        self.stepped = stepped
        self.largest = max(8, <Py_ssize_t>sqrt(max(room / 12.0, (room - 4.0 * LARGEST_FACTOR**2) / 8.0)))
        self._largest_factor = min(self.largest, LARGEST_FACTOR)
        self.members, self._listed, self._keys, self._spare_keys = np.empty((4, self.blocks.count), np.int64)
        self.is_active = np.zeros(self.blocks.count, np.uint8)
        self._panel = Scratch()
        capacity = min(self.blocks.size, self.largest * self.blocks.tasks_each)
        self._whole = self.part = self._new_part(capacity, False)
        self.clear()

    def whole_gram(self):
        """Under least squares, the positions of the Hessian's columns, and its triangle; None if in parts."""
        if self.n_parts != 1:
            return None
        variables = np.asarray(self._whole.model.variables[:self._whole.model.hessian.size])
        return variables // self.blocks.column_step, self._whole.newton.gram

    cdef Descent _new_part(self, Py_ssize_t capacity, bint is_oversize):
        cdef Hessian hessian
        runner = self.datafit.columns.runner
        hessian = Isotropic() if is_oversize else Gram(runner, self._panel, min(self.room // 64, 1 << 20))
        return Descent(Quadratic(self.blocks, hessian, capacity), runner, self._largest_factor, self.stepped)

    cdef void clear(self) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.count):
            self.is_active[self.members[k]] = False
        self.count = self.size = self._placed = self.hessian_age = 0
        self._has_weights = self._is_renewal_due = False
        self._damping = 1e-9
        self._last_share_left = 0.0

    cdef void activate(self, Py_ssize_t block) noexcept nogil:
        """It gets its rows of the Hessian before the next step."""
        if not self.is_active[block]:
            self.is_active[block] = True
            self.members[self.count] = block
            self.count += 1
            self.size += self.blocks.starts[block + 1] - self.blocks.starts[block]

    cdef int begin(self, Term term) except -1 nogil:
        """Make ready for a descent from the present point, which has been evaluated."""
        cdef Py_ssize_t k
        for k in range(self.datafit.n_support):
            self.activate(self.datafit.support[k])
        for k in range(self.blocks.free.shape[0]):
            if is_needed(self, self.blocks.free[k]):
                self.activate(self.blocks.free[k])
        if not self._has_weights:
            self._take_weights()
        elif not self.datafit.loss.is_quadratic:
            self.hessian_age += 1
        return 0

    cdef bint is_exact(self) noexcept nogil:
        """Whether one step solves the problem on the active blocks."""
        return self.datafit.loss.is_quadratic and self.n_parts == 1

    cdef Py_ssize_t admit(self, Term term, const double[::1] scores) except -1 nogil:
        """Take in the worst violators and some runners-up, and drop idle blocks. Returns how many came."""
        cdef Py_ssize_t k, listed, growth, violators = 0, needed = self.datafit.n_support
        cdef bint is_renewal_dear
        # Blocks that came since the parts were cut lie apart from their neighbours.
        cdef bint is_scattered = self.n_parts > 1 and self._appended > 4 * SPARE
        listed = self._list_waiting(&scores[0])
        for k in range(listed):
            violators += scores[self._listed[k]] > 1.0
        if not violators:
            return 0
        # Of linked violators only one may enter, and the others' rows of the Hessian would be wasted. So a
        # small support grows by a half, and a large one by little more than an eighth.
        growth = SPARE + min(needed // 2, 100 + needed // 8)
        listed = self._choose(&scores[0], 0, listed, min(violators + violators // 2, growth) + SPARE)
        is_renewal_dear = self.hessian_age > 0 and self._renewal_cost() > 1.0 and self._is_renewal_due
        if self._is_mostly_idle() or is_scattered or is_renewal_dear:
            self._prune(&scores[0], listed)
        for k in range(listed):
            self.activate(self._listed[k])
        return listed

    cdef int drop_idle(self, const double[::1] scores) except -1 nogil:
        """If most of the blocks are."""
        if self._is_mostly_idle():
            self._prune(&scores[0], 0)
        return 0

    cdef bint _is_mostly_idle(self) noexcept nogil:
        return self.count > 2 * self.datafit.n_support + 4 * SPARE

    cdef Py_ssize_t _list_waiting(self, const double* scores) noexcept nogil:
        """List the violators and runners-up that are not active. Returns how many there are."""
        cdef Py_ssize_t block, count = 0
        cdef int64_t* listed = &self._listed[0]
        cdef const uint8_t* is_active = &self.is_active[0]
        for block in range(self.blocks.count):
            listed[count] = block
            count += (scores[block] > RUNNER_UP_SCORE) & (not is_active[block])
        return count

    cdef Py_ssize_t _choose(
        self, const double* scores, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t wanted
    ) noexcept nogil:
        """Cut this stretch of the list to its best blocks, in their own order. Returns its new end."""
        cdef Py_ssize_t k, end = start
        cdef int64_t* listed = &self._listed[0]
        cdef int64_t* keys = &self._keys[0]
        cdef int64_t block, least
        if stop - start <= wanted:
            return stop
        for k in range(start, stop):
            keys[k] = key_of(scores[listed[k]], listed[k])
        least = ranked(keys + start, &self._spare_keys[0], stop - start, wanted - 1)
        for k in range(start, stop):
            block = listed[k]
            listed[end] = block
            end += key_of(scores[block], block) >= least
        return end

    cdef int _prune(self, const double* scores, Py_ssize_t listed) except -1 nogil:
        """Keep what is needed, and a few of the others that are nearest to entering.

        The blocks that are `listed` stay so.
        """
        cdef Py_ssize_t k, block, end = listed, count = self.count, placed = self._placed
        cdef Py_ssize_t spare = SPARE + self.datafit.n_support // 4
        for k in range(count):
            block = self.members[k]
            self.is_active[block] = is_needed(self, block)
            if not self.is_active[block] and scores[block] > STAYING_SCORE:
                self._listed[end] = block
                end += 1
        for k in range(listed, self._choose(scores, listed, end, spare)):
            self.is_active[self._listed[k]] = True
        self.count = self.size = self._placed = 0
        for k in range(count):
            block = self.members[k]
            if self.is_active[block]:
                self.is_active[block] = False
                self.activate(block)
                self._placed += k < placed and self.n_parts == 1
        if self._placed:
            self._whole.keep(self.is_active)
        return 0

    cdef double _renewal_cost(self) noexcept nogil:
        """Of a new Hessian, in steps."""
        cdef double variables = self.size / <double>self.products.sides
        cdef double by_task = BY_LOSS + 2 * BY_VECTOR * self.size / self.blocks.tasks_each
        cdef double step = by_task * self.blocks.n_tasks
        return 0.5 * variables * variables / max(self.n_parts, 1) / step

    cdef void _weigh_renewal(self, double share_left) noexcept nogil:
        """Call for a new Hessian if it costs less than one step, or than those that the old one has lost."""
        cdef double cost = self._renewal_cost()
        cdef double loss_rate = LOST_STEPS if self.n_parts == 1 else LOST_STEPS_IN_PARTS
        cdef double slowness = share_left
        cdef bint has_grown = self._placed < self.count
        if cost > DEAR_HESSIAN:  # one slow step, or one that follows a newcomer, says little of the Hessian
            slowness = min(share_left, self._last_share_left)
            self._last_share_left = 0.0 if has_grown else share_left
        cdef double lost_steps = loss_rate * self.hessian_age * max(slowness, 0.1)
        self._is_renewal_due |= cost < 1.0 or (slowness > SLOW_STEP and cost < lost_steps)

    cdef int prepare(self, double share_left) except -1 nogil:
        """Before a step: renew the Hessian where that pays, and give each member its rows of it.

        `share_left` is the largest move, over that before the last step. Returns whether the model changed.
        """
        self._weigh_renewal(share_left)
        if (self.hessian_age and self._is_renewal_due) or self.products.outgrows(self.size):
            self._take_weights()
        if self._placed == self.count > 0:
            return False
        if self.size > self.largest and self.products.sides < self.blocks.tasks_each:
            self._take_weights()
        if self.size > self.largest * self.products.sides or (self._placed and self.n_parts > 1):
            self._place_in_parts()
            return True
        if not self._placed:
            self.n_parts = 1
            self.select(-1)
            self._whole.forget_hessian()
            self._whole.model.count = self._whole.model.size = 0
        while self._placed < self.count:
            self._whole.model.add(self.members[self._placed])
            self._placed += 1
        self._whole.model.fill(self.products)
        return True

    cdef int renew(self) except -1 nogil:
        """Have a model on all the members, from the present point."""
        self._is_renewal_due = True
        return self.prepare(0.0)

    cdef int _take_weights(self) except -1 nogil:
        self.products.take_weights(self.datafit, self._damping, self.size, self.size <= self.largest)
        self._has_weights = True
        self._is_renewal_due = False
        self.hessian_age = self._placed = 0
        return 0

    cdef int _place_in_parts(self) except -1 with gil:
        """Neighbouring columns are often alike, and parts converge slowly once many lie apart."""
        cdef Py_ssize_t k, block, length, sides = self.products.sides
        cdef Py_ssize_t most = sides * max(8, min(LARGEST_PART, self.room // (12 * self.size // sides)))
        cdef Descent part = None
        if self.n_parts == 1 or not self._placed:
            np.asarray(self.members)[:self.count].sort()
            self._whole = self._new_part(self._whole.model.x.shape[0], False)  # which frees its Hessian
            self._parts = []
            self._placed = 0
            self._appended = -self.count
        elif self._parts[len(self._parts) - 1].model.hessian.__class__ is Gram:
            part = self._parts[len(self._parts) - 1]
        for k in range(self._placed, self.count):
            block = self.members[k]
            length = self.blocks.starts[block + 1] - self.blocks.starts[block]
            if part is None or part.model.size + length > part.model.x.shape[0]:
                part = self._new_part(max(most, length), length > max(most, self.largest * sides // 4))
                self._parts.append(part)
                if part.newton.gram is None:
                    (<Isotropic>part.model.hessian).curvature = (
                        self.products.curvature * self.blocks.norm[block] * self.blocks.tasks_each / length
                        + self.blocks.added[block]
                    )
            part.model.add(block)
            self._appended += 1
        self._placed = self.count
        self.n_parts = max(len(self._parts), 2)
        for part in self._parts:
            with nogil:
                part.model.fill(self.products)
        return 0

    cdef int select(self, Py_ssize_t part) except -1 nogil:
        """Turn to this part. Returns whether there is one."""
        if self.n_parts == 1:
            if self.part is not self._whole:
                with gil:
                    self.part = self._whole
                    self._parts = None
            return part == 0
        with gil:
            if part >= len(self._parts):
                return False
            self.part = self._parts[part]
        return True

    cdef void note_step(self, double length) noexcept nogil:
        """Damping grows where the line search had to come far back, and then the Hessian is renewed."""
        if self.datafit.loss.is_quadratic:
            return
        self.hessian_age += 1
        if length > 0.2:
            self._damping = max(self._damping / 5, 1e-14)
        else:
            self._is_renewal_due = True
            self._damping = min(1.0, max(self._damping, 1e-6) / max(length, 1e-3))

    cdef bint damp(self) noexcept nogil:
        """After a step that failed: call for a new Hessian, or a damped one. Returns whether to try again."""
        if self.datafit.loss.is_quadratic or (not self.hessian_age and self._damping >= 1e-2):
            return False
        if not self.hessian_age:
            self._damping = 1e-2
        self.hessian_age += 1
        self._is_renewal_due = True
        return True
