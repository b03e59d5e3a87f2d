/* A cluster's nodes share one install, so a loop that gains by AVX2 is compiled twice, and chosen at run time. */
#pragma once

#define INLINE static inline __attribute__((always_inline))

#if defined(__x86_64__)
#include <cpuid.h>

#define AVX2 __attribute__((target("avx2,fma,bmi,popcnt")))

/* __builtin_cpu_supports would need a run-time library that not every compiler links. */
static int ask_for_avx2(void) {
    unsigned a, b, c, d, needed = bit_FMA | bit_OSXSAVE | bit_AVX | bit_POPCNT;
    if (!__get_cpuid(1, &a, &b, &c, &d) || (c & needed) != needed) return 0;
    __asm__("xgetbv" : "=a"(a), "=d"(d) : "c"(0));
    if ((a & 6) != 6) return 0; /* the system does not save the wide registers */
    return __get_cpuid_count(7, 0, &a, &b, &c, &d) && b & bit_AVX2 && b & bit_BMI;
}

INLINE int has_avx2(void) {
    static int known = -1;
    return known < 0 ? known = ask_for_avx2() : known;
}
#else
#define AVX2

INLINE int has_avx2(void) { return 0; }
#endif

/* Define the function `name` as `loop`, which is INLINE, in the form that suits the processor. */
#define FOR_EACH_PROCESSOR(name, parameters, loop, arguments)          \
    static inline AVX2 void name##_avx2 parameters { loop arguments; } \
    static inline void name parameters {                               \
        if (has_avx2())                                                \
            name##_avx2 arguments;                                     \
        else                                                           \
            loop arguments;                                            \
    }
