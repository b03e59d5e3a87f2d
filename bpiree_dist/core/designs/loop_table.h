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
} Loops;
