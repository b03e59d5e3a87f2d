/* How Cython describes arrays to the loops in C. */
#pragma once
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "../processor.h"

/* The kinds up to PACKED have loops of their own. The others are first widened to FLOAT64. */
enum Kind { FLOAT64, FLOAT32, INT8, UINT8, PACKED, INT16, UINT16, INT32, UINT32, INT64, UINT64 };

typedef struct {
    double *data;
    ptrdiff_t rows, columns;
    ptrdiff_t step; /* entries from one row to the next */
} Table;

typedef struct {
    int8_t *data;
    ptrdiff_t rows, columns, step;
} Bytes;

enum {
    SPAN = 2048, /* over so many rows, a 16-bit sum of genotypes times bytes cannot overflow */
    STEP = 128, /* rows, whose packed calls fill a register */
};

/* Entries first : first + length of some lines, less their centres. A line is contiguous in memory. */
typedef struct {
    int kind;
    const char *data;
    ptrdiff_t step; /* bytes from one line to the next */
    const double *fills; /* if PACKED: what a missing call stands for, in every line of `data` */
    const int64_t *chosen; /* which lines, or NULL for the first `count` */
    const double *centre; /* one for each chosen line, or NULL for zeros */
    ptrdiff_t count;
    ptrdiff_t first; /* a multiple of 4 if PACKED */
    ptrdiff_t length;
} Lines;

INLINE int64_t index_of(const Lines *lines, ptrdiff_t j) { return lines->chosen ? lines->chosen[j] : j; }

/* A file that is mapped at an odd offset has values that are not aligned, hence memcpy. */
#define RETURN_AS(type)                                        \
    {                                                          \
        type value;                                            \
        memcpy(&value, data + i * sizeof value, sizeof value); \
        return value;                                          \
    }

INLINE double number_at(int kind, const char *data, ptrdiff_t i) {
    if (kind == FLOAT64) RETURN_AS(double)
    if (kind == FLOAT32) RETURN_AS(float)
    switch (kind) {
        case INT8: RETURN_AS(int8_t)
        case UINT8: RETURN_AS(uint8_t)
        case INT16: RETURN_AS(int16_t)
        case UINT16: RETURN_AS(uint16_t)
        case INT32: RETURN_AS(int32_t)
        case UINT32: RETURN_AS(uint32_t)
        case INT64: RETURN_AS(int64_t)
        default: RETURN_AS(uint64_t)
    }
}

/* PLINK's codes, at two bits a call and the lowest bits first. */
enum Code { TWO_COPIES, MISSING, ONE_COPY, NO_COPY };

INLINE int code_at(const char *data, size_t i) { return (uint8_t)data[i / 4] >> 2 * (i % 4) & 3; }
