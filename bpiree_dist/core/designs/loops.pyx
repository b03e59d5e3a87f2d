"""The inner loops, which are in C so that each processor can get its own."""

cdef extern from "loops.h":
    const FloatLoops* FLOAT_LOOPS[2]  # for any processor, and for those with AVX2
    const IntegerLoops* INTEGER_LOOPS[2]
    bint has_avx2()
    void fill_tables()

fill_tables()
HAS_AVX2 = has_avx2()
cdef bint uses_avx2 = HAS_AVX2


cdef const FloatLoops* float_loops() noexcept nogil:
    return FLOAT_LOOPS[uses_avx2]


cdef const IntegerLoops* integer_loops() noexcept nogil:
    return INTEGER_LOOPS[uses_avx2]


def use_avx2(bint wanted):
    """Lets tests run the loops of other processors too."""
    global uses_avx2
    uses_avx2 = wanted and HAS_AVX2
