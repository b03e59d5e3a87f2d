from libc.stdint cimport int8_t, int64_t, uint8_t, uint32_t

from bpiree_dist.core.designs.arrays cimport Bytes, Lines, Table


cdef extern from "designs/loop_table.h" nogil:
    ctypedef struct FloatLoops:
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

    ctypedef struct IntegerLoops:
        # See integer_loops.h.
        bint add_call_products(
            const Lines* lines, uint32_t coding, Bytes panel, Py_ssize_t reach, Table out,
        ) noexcept nogil
        bint weigh_calls(const Lines* lines, uint32_t coding, const int8_t* levels, Bytes out) noexcept nogil
        void split_digits(
            const double* vector, Py_ssize_t length, double scale, bint is_dealt, Bytes out,
        ) noexcept nogil
        double largest(const double* vector, Py_ssize_t length) noexcept nogil
        void add_totals(Bytes panel, double* totals) noexcept nogil
        void turn_bytes(Bytes given, Bytes out) noexcept nogil
        void add_at_gaps(const Lines* lines, Bytes by_row, Table out) noexcept nogil
        void count_codes(const char* calls, Py_ssize_t length, int64_t* counts) noexcept nogil
        void pack_calls(int kind, const char* copies, Py_ssize_t length, uint8_t* out) noexcept nogil


cdef const FloatLoops* float_loops() noexcept nogil
cdef const IntegerLoops* integer_loops() noexcept nogil
