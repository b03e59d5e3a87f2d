/* Loops on a lower triangle that is packed row after row. Each takes four rows at a time, which then share
   each load of the vector. */

#include <stddef.h>

#include "processor.h"

/* out += these rows of the symmetric matrix, times the vector. Each entry is read once, for both triangles. */
INLINE void symmetric_rows(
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

/* vector = L⁻¹ vector, where the factor holds the inverses of L's diagonal. */
INLINE void forward(const double *factor, ptrdiff_t size, double *restrict vector)
{
    const double *a = factor;
    ptrdiff_t row = 0;
    for (; row + 4 <= size; row += 4) {
        const double *b = a + row + 1, *c = b + row + 2, *d = c + row + 3;
        double p = 0, q = 0, r = 0, s = 0;
#pragma omp simd reduction(+ : p, q, r, s)
        for (ptrdiff_t j = 0; j < row; j++) {
            p += a[j] * vector[j];
            q += b[j] * vector[j];
            r += c[j] * vector[j];
            s += d[j] * vector[j];
        }
        vector[row] = p = (vector[row] - p) * a[row];
        vector[row + 1] = q = (vector[row + 1] - q - b[row] * p) * b[row + 1];
        vector[row + 2] = r = (vector[row + 2] - r - c[row] * p - c[row + 1] * q) * c[row + 2];
        vector[row + 3] = (vector[row + 3] - s - d[row] * p - d[row + 1] * q - d[row + 2] * r) * d[row + 3];
        a = d + row + 4;
    }
    for (; row < size; a += ++row) {
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        for (ptrdiff_t j = 0; j < row; j++) sum += a[j] * vector[j];
        vector[row] = (vector[row] - sum) * a[row];
    }
}

/* vector = L⁻ᵀ vector, likewise. */
INLINE void backward(const double *factor, ptrdiff_t size, double *restrict vector)
{
    ptrdiff_t row = size;
    while (row % 4) {
        row--;
        const double *a = factor + row * (row + 1) / 2;
        double p = vector[row] *= a[row];
        for (ptrdiff_t j = 0; j < row; j++) vector[j] -= p * a[j];
    }
    for (row -= 4; row >= 0; row -= 4) {
        const double *a = factor + row * (row + 1) / 2;
        const double *b = a + row + 1, *c = b + row + 2, *d = c + row + 3;
        double s = vector[row + 3] *= d[row + 3];
        double r = vector[row + 2] = (vector[row + 2] - s * d[row + 2]) * c[row + 2];
        double q = vector[row + 1] = (vector[row + 1] - s * d[row + 1] - r * c[row + 1]) * b[row + 1];
        double p = vector[row] = (vector[row] - s * d[row] - r * c[row] - q * b[row]) * a[row];
        for (ptrdiff_t j = 0; j < row; j++) vector[j] -= s * d[j] + r * c[j] + q * b[j] + p * a[j];
    }
}

FOR_EACH_PROCESSOR(
    add_symmetric_rows,
    (const double *triangle, ptrdiff_t start, ptrdiff_t stop, const double *vector, double *out),
    symmetric_rows, (triangle, start, stop, vector, out))
FOR_EACH_PROCESSOR(
    solve_forward, (const double *factor, ptrdiff_t size, double *vector), forward, (factor, size, vector))
FOR_EACH_PROCESSOR(
    solve_backward, (const double *factor, ptrdiff_t size, double *vector), backward, (factor, size, vector))
