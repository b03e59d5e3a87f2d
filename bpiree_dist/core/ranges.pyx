"""Read many small ranges of local files in one call that leaves the GIL alone.

A Python loop gives up the GIL for each read and must win it back, so two threads gathering at once are
slower than one.
"""

from libc.stdint cimport int64_t, uint8_t, uintptr_t


cdef extern from "ranges.h" nogil:
    int open_file(const char* path) noexcept
    int64_t file_size(int file) noexcept
    int64_t read_at(int file, void* out, int64_t size, int64_t start) noexcept
    void close_file(int file) noexcept


def read_ranges(
    const int64_t[:] paths, const int64_t[:] file_sizes, const int64_t[:, :] ranges, uintptr_t out,
    uint8_t[:] failed,
):
    """Read each (file, start, size) of `ranges`, which are sorted by file, end to end to the address `out`.

    `paths` holds the addresses of C strings. A file of the wrong size, or any failure, sets `failed[file]`.
    """
    cdef Py_ssize_t count = ranges.shape[0]
    cdef int descriptor = -1
    cdef int64_t file, start, size
    cdef Py_ssize_t k
    with nogil:
        for k in range(count):
            file = ranges[k, 0]
            start = ranges[k, 1]
            size = ranges[k, 2]
            if k == 0 or file != ranges[k - 1, 0]:
                descriptor = open_file(<const char*><uintptr_t>paths[file])
                failed[file] = descriptor < 0 or file_size(descriptor) != file_sizes[file]
            if not failed[file] and read_at(descriptor, <void*>out, size, start) != size:
                failed[file] = True
            out += size
            if descriptor >= 0 and (k + 1 == count or file != ranges[k + 1, 0]):
                close_file(descriptor)
