# Part of design.pyx: from Python's arguments to typed ones.

cdef int kind_of(dtype) except -1:
    if dtype not in KINDS:
        raise TypeError(f"a design cannot hold values of type {dtype}")
    return KINDS[dtype]


cdef const char* address_of(array) except? NULL:
    """Where an array of any type begins. The caller keeps the array alive."""
    cdef Py_buffer buffer
    PyObject_GetBuffer(array, &buffer, PyBUF_STRIDES)
    cdef const char* address = <const char*>buffer.buf
    PyBuffer_Release(&buffer)
    return address


cdef to_columns(Design design, columns):
    if columns is None:
        return np.arange(design.n_columns, dtype=np.int64)
    return np.asarray(columns).astype(np.int64, "C", "same_kind" if len(columns) else "unsafe", copy=False)


cdef to_centre(centre, Py_ssize_t count):
    return np.zeros(count) if centre is None else to_floats(centre)


cdef to_floats(values):
    return np.ascontiguousarray(values, np.float64)


cdef to_output(out, tuple shape):
    if out is None:
        return np.empty(shape)
    if out.shape != shape:
        raise ValueError(f"out must have the shape {shape}, not {out.shape}")
    return out


cdef double[:, ::1] rows_of(double[:, :] out):
    """Cython itself would refuse a slice of a wider array."""
    cdef Py_ssize_t rows = out.shape[0]
    cdef Py_ssize_t columns = out.shape[1]
    if rows == 0 or columns == 0:
        return table_at(NULL, rows, columns, columns)
    if (columns > 1 and out.strides[1] != 8) or (rows > 1 and out.strides[0] < 8 * columns):
        raise ValueError("out must be row-major")
    return table_at(&out[0, 0], rows, columns, out.strides[0] // 8 if rows > 1 else columns)


cdef inline bint has_shape(const double[:, ::1] table, Py_ssize_t rows, Py_ssize_t columns) noexcept nogil:
    return table.shape[0] == rows and table.shape[1] == columns


cdef inline Side as_side(const int64_t[::1] columns, const double[::1] centre) noexcept nogil:
    return Side(first_index(columns), first_float(centre), columns.shape[0])


cdef inline Table columns_from(Table table, Py_ssize_t first) noexcept nogil:
    if table.data != NULL:
        table.data += first
        table.columns -= first
    return table
