from bpiree_dist.core.designs.arrays cimport Lines, Table


cdef extern from "loop_table.h" nogil:
    ctypedef struct Loops:
        # See float_loops.h.
        void widen(const Lines* lines, Table out) noexcept nogil
        void add_products(const Lines* lines, Table vectors, Table out) noexcept nogil
        void add_powers(const Lines* lines, Table vectors, const Table* out) noexcept nogil
        void add_combination(const Lines* lines, const double* coefficients, double* out) noexcept nogil
        void survey_columns(
            const Lines* lines, const double* origins, const double* weights, const double* vector, Table out,
        ) noexcept nogil
        void survey_rows(
            const Lines* lines, const double* origins, const double* weights, const double* vector, Table out,
        ) noexcept nogil


cdef const Loops* loops() noexcept nogil
