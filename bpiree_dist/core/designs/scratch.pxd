# Memory for the length of one call, as typed memoryviews that need no GIL. The pattern is:
#
#     cdef Scratch scratch = NULL
#     try:
#         sums = new_floats(&scratch, count)
#     finally:
#         release(scratch)
#
# A table's rows are padded. Never fill one by `table[:, :] = 0`, for which Cython takes it to be contiguous.

from libc.stdint cimport int8_t, int64_t, uintptr_t
from libc.stdlib cimport free, malloc
from libc.string cimport memset

from bpiree_dist.core.designs.arrays cimport Bytes, Table


cdef extern from "designs/views.h" nogil:
    double[::1] floats_at "VIEW_1D"(const double* address, Py_ssize_t count) noexcept
    int64_t[::1] indices_at "VIEW_1D"(const int64_t* address, Py_ssize_t count) noexcept
    double[:, ::1] table_at "VIEW_2D"(
        const double* address, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t step,
    ) noexcept
    double[:, :, ::1] stack_at "VIEW_3D"(
        const double* address, Py_ssize_t layers, Py_ssize_t rows, Py_ssize_t columns,
    ) noexcept
    float[:, ::1] singles_at "VIEW_2D"(
        const float* address, Py_ssize_t rows, Py_ssize_t columns, Py_ssize_t step,
    ) noexcept
    double* first_float "FIRST_FLOAT"(const double[::1] view) noexcept
    int64_t* first_index "FIRST_INDEX"(const int64_t[::1] view) noexcept
    double* first_entry "FIRST_FLOAT"(const double[:, ::1] view) noexcept

ctypedef void* Scratch  # the latest allocation, each of which begins with the address of the one before

cdef enum:
    CACHE_LINE = 64


cdef inline void* allocate(Scratch* scratch, Py_ssize_t size) except NULL nogil:
    """So many bytes, not cleared, at the start of a cache line."""
    cdef void** block = <void**>malloc(size + sizeof(void*) + CACHE_LINE)
    if block == NULL:
        with gil:
            raise MemoryError()
    block[0] = scratch[0]
    scratch[0] = block
    return <char*>(block + 1) + (-<uintptr_t>(block + 1)) % CACHE_LINE


cdef inline void release(Scratch scratch) noexcept nogil:
    cdef Scratch earlier
    while scratch != NULL:
        earlier = (<void**>scratch)[0]
        free(scratch)
        scratch = earlier


cdef inline double[::1] new_floats(Scratch* scratch, Py_ssize_t count) nogil:
    cdef double* address = <double*>allocate(scratch, count * sizeof(double))
    return floats_at(address, count)


cdef inline int64_t[::1] new_indices(Scratch* scratch, Py_ssize_t count) nogil:
    cdef int64_t* address = <int64_t*>allocate(scratch, count * sizeof(int64_t))
    return indices_at(address, count)


cdef inline double[:, ::1] new_table(Scratch* scratch, Py_ssize_t rows, Py_ssize_t columns) nogil:
    cdef Py_ssize_t step = odd_lines(columns * sizeof(double)) // sizeof(double)
    cdef double* address = <double*>allocate(scratch, rows * step * sizeof(double))
    return table_at(address, rows, columns, step)


cdef inline float[:, ::1] new_singles(Scratch* scratch, Py_ssize_t rows, Py_ssize_t columns) nogil:
    cdef Py_ssize_t step = odd_lines(columns * sizeof(float)) // sizeof(float)
    cdef float* address = <float*>allocate(scratch, rows * step * sizeof(float))
    return singles_at(address, rows, columns, step)


cdef inline int make_bytes(Bytes* out, Py_ssize_t rows, Py_ssize_t columns, Scratch* scratch) except -1 nogil:
    cdef Py_ssize_t step = odd_lines(columns)
    out[0] = Bytes(<int8_t*>allocate(scratch, rows * step), rows, columns, step)
    return 0


cdef inline int make_zeros(Table* out, Py_ssize_t rows, Py_ssize_t columns, Scratch* scratch) except -1 nogil:
    cdef Py_ssize_t size = rows * columns * sizeof(double)
    out[0] = Table(<double*>memset(allocate(scratch, size), 0, size), rows, columns, columns)
    return 0


cdef inline Py_ssize_t odd_lines(Py_ssize_t size) noexcept nogil:
    """Bytes for a row of this size. Rows an odd number of cache lines apart do not evict each other."""
    return ((size + CACHE_LINE - 1) // CACHE_LINE | 1) * CACHE_LINE


cdef inline Table as_table(const double[:, ::1] view) noexcept nogil:
    """For C, and for structs, which cannot hold a memoryview."""
    return Table(first_entry(view), view.shape[0], view.shape[1], view.strides[0] // 8)


cdef inline double[:, ::1] as_view(Table table) noexcept nogil:
    return table_at(table.data, table.rows, table.columns, table.step)


cdef inline double[:, ::1] as_row(const double[::1] vector) noexcept nogil:
    return table_at(first_float(vector), 1, vector.shape[0], vector.shape[0])


cdef inline void clear_table(double[:, ::1] table) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(table.shape[0] if table.shape[1] else 0):
        memset(&table[i, 0], 0, table.shape[1] * sizeof(double))
