/* The product of a vector with some rows of a packed symmetric matrix. Each entry is read once and serves both
   triangles, and four rows share each load of the vector and of the sums. */

#include <stddef.h>

static inline __attribute__((always_inline)) void symmetric_rows(
    const double *triangle, ptrdiff_t start, ptrdiff_t stop, const double *restrict vector, double *restrict out)
{
    ptrdiff_t row = start;
    while (row < stop) {
        ptrdiff_t count = stop - row >= 4 ? 4 : 1;
        ptrdiff_t shared = count == 4 ? row : 0; /* the columns that all four rows have */
        if (shared) {
            const double *a = triangle + row * (row + 1) / 2;
            const double *b = a + row + 1, *c = b + row + 2, *d = c + row + 3;
            double p = vector[row], q = vector[row + 1], r = vector[row + 2], s = vector[row + 3];
            double sum_a = 0, sum_b = 0, sum_c = 0, sum_d = 0;
#pragma omp simd reduction(+ : sum_a, sum_b, sum_c, sum_d)
            for (ptrdiff_t j = 0; j < shared; j++) {
                sum_a += a[j] * vector[j];
                sum_b += b[j] * vector[j];
                sum_c += c[j] * vector[j];
                sum_d += d[j] * vector[j];
                out[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j];
            }
            out[row] += sum_a;
            out[row + 1] += sum_b;
            out[row + 2] += sum_c;
            out[row + 3] += sum_d;
        }
        for (ptrdiff_t last = row + count; row < last; row++) {
            const double *line = triangle + row * (row + 1) / 2;
            double own = vector[row], sum = line[row] * own;
            for (ptrdiff_t j = shared; j < row; j++) {
                sum += line[j] * vector[j];
                out[j] += own * line[j];
            }
            out[row] += sum;
        }
    }
}

#if defined(__x86_64__)
#include <cpuid.h>

static int has_avx2(void)
{
    static int known = -1;
    if (known < 0) {
        unsigned a, b, c, d, saved = 0, fma_and_xsave = (1u << 12) | (1u << 27);
        if (__get_cpuid(1, &a, &b, &c, &d) && (c & fma_and_xsave) == fma_and_xsave)
            __asm__("xgetbv" : "=a"(saved), "=d"(d) : "c"(0));
        known = (saved & 6) == 6 && __get_cpuid_count(7, 0, &a, &b, &c, &d) && (b & 32);
    }
    return known;
}

__attribute__((target("avx2,fma"))) static void symmetric_rows_avx2(
    const double *triangle, ptrdiff_t start, ptrdiff_t stop, const double *vector, double *out)
{
    symmetric_rows(triangle, start, stop, vector, out);
}
#endif

static void add_symmetric_rows(
    const double *triangle, ptrdiff_t start, ptrdiff_t stop, const double *vector, double *out)
{
#if defined(__x86_64__)
    if (has_avx2()) {
        symmetric_rows_avx2(triangle, start, stop, vector, out);
        return;
    }
#endif
    symmetric_rows(triangle, start, stop, vector, out);
}
