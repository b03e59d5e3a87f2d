# Keep the best few of many scores. A key orders by score and then by lowest index, and 0 is none.

from libc.stdint cimport int64_t

from bpiree_dist.core.penalties cimport Bits

cdef enum:
    LAST_INDEX = 0x7FFFFFFF


cdef inline int64_t key_of(double score, Py_ssize_t index) noexcept nogil:
    """A score keeps five digits, so that duplicate columns tie however their gradients were rounded."""
    cdef Bits bits
    bits.number = score
    return (bits.whole >> 34 << 31) | (LAST_INDEX - index) if score > 0.0 else 0


cdef inline Py_ssize_t index_of(int64_t key) noexcept nogil:
    return LAST_INDEX - (key & LAST_INDEX)


cdef inline double score_of(int64_t key) noexcept nogil:
    """Rounded down."""
    cdef Bits bits
    bits.whole = key >> 31 << 34
    return bits.number


cdef inline void offer(int64_t* heap, Py_ssize_t size, int64_t key) noexcept nogil:
    """Put the key in place of the least one, if it is greater. A heap begins as zeros."""
    cdef Py_ssize_t parent = 0, child = 1
    if size == 0 or key <= heap[0]:
        return
    while child < size:
        child += child + 1 < size and heap[child + 1] < heap[child]
        if key <= heap[child]:
            break
        heap[parent] = heap[child]
        parent = child
        child = 2 * parent + 1
    heap[parent] = key
