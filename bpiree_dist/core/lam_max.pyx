"""λ_max: the least λ at which no penalised block leaves zero."""

from libc.math cimport fabs

from bpiree_dist.core.blocks cimport curvature_of, pull_of
from bpiree_dist.core.penalties cimport Bits

cdef double UNBOUNDED = 30.0  # times the mean curvature, which stands in for a bound where a loss has none


cdef class Leader:
    """The first block to enter, among those seen so far.

    Under a quadratic bound on the loss it enters at `bound_lam`. `pull` is its gradient over its factor, and
    `step` its factor over its curvature. Where jumps are sought, some block enters up to `true_lam`.
    """

    cdef void clear(self) noexcept nogil:
        self.bound_lam = self.pull = self.step = self.true_lam = 0.0

    cdef Py_ssize_t raise_by_bound(
        self, Term term, const double[::1] gradient, double curvature, double[::1] scores
    ) except -2 nogil:
        """Returns the block that is nearest to entering. The likeliest goes first, which rules out most."""
        cdef Py_ssize_t block, nearest = 0
        cdef double highest = 0.0
        term.go_to(self.bound_lam or 1e-300)
        term.score(gradient, curvature, scores)
        for block in range(term.blocks.count):
            if scores[block] > highest and term.factor[block] > 0.0:
                highest = scores[block]
                nearest = block
        if highest > 1.0 and self._raise_to(term, gradient, curvature, nearest):
            term.score(gradient, curvature, scores)
        for block in range(term.blocks.count):
            if scores[block] > 1.0 and term.factor[block] > 0.0:
                if self._raise_to(term, gradient, curvature, block):
                    nearest = block
        return nearest

    cdef bint _raise_to(
        self, Term term, const double[::1] gradient, double curvature, Py_ssize_t block
    ) noexcept nogil:
        """Make the block the leader if it enters under the bound. Returns whether it does."""
        cdef const double* own = &gradient[term.blocks.starts[block]]
        cdef double pull = pull_of(term.blocks, block, own)
        cdef double step, lam
        curvature = curvature_of(term.blocks, block, curvature)
        if pull <= term.threshold(block, curvature):
            return False
        pull /= term.factor[block]
        step = term.factor[block] / curvature
        if not term.penalty.shrink(pull * step, step, self.bound_lam) > 0.0:
            return False
        lam = term.penalty.entry_lam(pull, step)
        if term.blocks.is_boxed and not term.penalty.is_convex:
            lam = self._entry_within_bounds(term, own, curvature, block, lam)
        cdef bint leads = lam >= self.bound_lam
        if leads:
            self.bound_lam = lam
            self.pull = pull
            self.step = step
        term.go_to(self.bound_lam or 1e-300)
        return leads

    cdef double _entry_within_bounds(
        self, Term term, const double* gradient, double curvature, Py_ssize_t block, double unbounded
    ) noexcept nogil:
        """A jump that a bound cuts short pays only at a lower λ, which bisection finds. It moves the term."""
        cdef Bits low, middle, high
        low.whole = 0
        high.number = unbounded
        while high.whole - low.whole > 1:
            middle.whole = low.whole + (high.whole - low.whole) // 2
            term.go_to(middle.number)
            if term.enters(block, gradient, curvature):
                low = middle
            else:
                high = middle
        return high.number

    cdef int raise_on_loss(self, Term term, Jumps jumps, double[::1] scores) except -1 nogil:
        """The bound gives a start from below. The likeliest block goes first, which screens out most."""
        cdef double curvature = jumps.at.curvature * (1.0 if jumps.loss.bound else UNBOUNDED)
        cdef Py_ssize_t block = self.raise_by_bound(term, jumps.gradient, curvature, scores)
        self.true_lam = max(self.true_lam, self.bound_lam)
        if not self.true_lam:
            return 0
        term.go_to(self.true_lam)
        self._raise_past(term, jumps, block)
        for block in range(term.blocks.count):
            self._raise_past(term, jumps, block)
        return 0

    cdef int _raise_past(self, Term term, Jumps jumps, Py_ssize_t block) except -1 nogil:
        """Until the block has no jump: each time, to where its best one would gain nothing."""
        cdef double gain, needed, ratio, lam, at_twice
        while jumps.may_jump(term, block):
            gain = jumps.find(term, block)
            if not gain:
                break
            lam = term.lam
            needed = term.penalty.terms(jumps.size, lam).value + gain / term.factor[block]
            for _ in range(40):  # the penalty grows with λ, but no faster than its square
                ratio = needed / term.penalty.terms(jumps.size, lam).value
                at_twice = term.penalty.terms(jumps.size, 2 * lam).value
                # A penalty that grows faster than λ is taken to grow as its square.
                lam *= ratio if at_twice < 2.0001 * needed / ratio else ratio**0.5
                if fabs(ratio - 1.0) < 1e-13:
                    break
            self.true_lam = lam
            term.go_to(lam)
        return 0
