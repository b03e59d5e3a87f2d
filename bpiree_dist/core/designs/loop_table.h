/* The inner loops for one kind of processor. Each is described where it is written. */
#pragma once
#include "arrays.h"

typedef struct {
    void (*widen)(const Lines *, Table);
    void (*add_products)(const Lines *, Table, Table);
    void (*add_powers)(const Lines *, Table, const Table *);
    void (*add_combination)(const Lines *, const double *, double *);
    void (*survey_columns)(const Lines *, const double *, const double *, const double *, Table);
    void (*survey_rows)(const Lines *, const double *, const double *, const double *, Table);
} FloatLoops;

typedef struct {
    int (*add_call_products)(const Lines *, uint32_t, Bytes, ptrdiff_t, Table);
    int (*weigh_calls)(const Lines *, uint32_t, const int8_t *, Bytes);
    void (*split_digits)(const double *, ptrdiff_t, double, int, Bytes);
    double (*largest)(const double *, ptrdiff_t);
    void (*add_totals)(Bytes, double *);
    void (*turn_bytes)(Bytes, Bytes);
    void (*add_at_gaps)(const Lines *, Bytes, Table);
    void (*count_codes)(const char *, ptrdiff_t, int64_t *);
    void (*pack_calls)(int, const char *, ptrdiff_t, uint8_t *);
} IntegerLoops;
