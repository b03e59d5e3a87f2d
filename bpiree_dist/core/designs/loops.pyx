"""The inner loops, which are in C so that each processor can get its own."""

cdef extern from "loops.h":
    const Loops loops_plain
    const Loops* best_loops()

cdef const Loops* best = best_loops()
cdef const Loops* chosen = best

HAS_AVX2 = best != &loops_plain


cdef const Loops* loops() noexcept nogil:
    return chosen


def use_avx2(bint wanted):
    """Lets tests run the loops of other processors too."""
    global chosen
    chosen = best if wanted else &loops_plain
