/* The logistic loss on a run of rows. Its exponential and logarithm are series without a branch, which
   compilers vectorise; libm's take one number at a time, and four times as long. */

#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "processor.h"

/* exp(−x) for x ≥ 0, as 2⁻ᵏ·exp(r) with |r| ≤ ½·log 2. */
INLINE double exp_of_minus(double x) {
    const double ROUNDER = 0x1.8p52; /* adding it leaves the nearest whole number in the last bits */
    const double LOG_2 = 0x1.62e42feep-1, REST_OF_LOG_2 = 0x1.a39ef35793c76p-33;
    double shifted = x * 1.4426950408889634 + ROUNDER;
    double k = shifted - ROUNDER;
    double r = (k * LOG_2 - x) + k * REST_OF_LOG_2;
    double series = 0.0, coefficient = 1.0 / 6227020800; /* 1/13! */
#pragma GCC unroll 16
    for (int power = 13; power > 1; power--) {
        series = series * r + coefficient;
        coefficient *= power;
    }
    series = (series * r + 1.0) * r + 1.0;
    uint64_t bits;
    double scale;
    memcpy(&bits, &shifted, 8);
    bits = (1023 - bits) << 52;
    memcpy(&scale, &bits, 8);
    return x > 708.0 ? 0.0 : series * scale;
}

/* log(1 + x) for 0 ≤ x ≤ 1, as 2·atanh(s) with s ≤ ⅓. */
INLINE double log_of_one_plus(double x) {
    double s = x / (2.0 + x), series = 0.0;
#pragma GCC unroll 16
    for (int power = 31; power > 1; power -= 2) series = (series + 2.0 / power) * (s * s);
    return s * (2.0 + series);
}

/* A row is a case if its b is above 0. */
INLINE void logistic_rows(
    const double *z, const double *b, ptrdiff_t count,
    double *restrict values, double *restrict slopes, double *restrict bends)
{
    for (ptrdiff_t i = 0; i < count; i++) {
        double sign = b[i] > 0.0 ? 1.0 : -1.0;
        double margin = sign * z[i];
        double odds = exp_of_minus(fabs(margin));
        double likelier = 1.0 / (1.0 + odds);
        values[i] = log_of_one_plus(odds) - (margin < 0.0 ? margin : 0.0);
        slopes[i] = -sign * likelier * (margin > 0.0 ? odds : 1.0);
        bends[i] = odds * likelier * likelier;
    }
}

FOR_EACH_PROCESSOR(
    logistic_terms,
    (const double *z, const double *b, ptrdiff_t count, double *values, double *slopes, double *bends),
    logistic_rows, (z, b, count, values, slopes, bends))
