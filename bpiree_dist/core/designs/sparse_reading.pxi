# Part of sparse.pyx: reading the entries of one column, in some of the rows.

cdef struct Entries:  # of one column
    const char* rows
    bint are_rows_wide
    const double* values
    Py_ssize_t count
    double centre  # which has yet to be taken off, in every row


cdef struct Span:  # of places among all the entries
    Py_ssize_t start
    Py_ssize_t stop


cdef struct Reading:  # of some rows of one column after another
    Py_ssize_t first
    Py_ssize_t stop
    Py_ssize_t unpolled  # entries since the last poll
    int64_t* rows  # room to spell out a column, once there is need
    double* values  # likewise, and to widen its values
    Scratch scratch


cdef inline Py_ssize_t whole_at(const char* numbers, bint are_wide, Py_ssize_t k) noexcept nogil:
    return (<const int64_t*>numbers)[k] if are_wide else (<const int32_t*>numbers)[k]


cdef inline Py_ssize_t row_at(Entries entries, Py_ssize_t k) noexcept nogil:
    return whole_at(entries.rows, entries.are_rows_wide, k)


cdef inline Reading reading_of(Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
    return Reading(first, stop, 0, NULL, NULL, NULL)


cdef inline Span span_of(Sparse design, int64_t column, Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
    """The places of a column's entries in the rows first:stop."""
    cdef Span span
    span.start = whole_at(design._starts, design._are_starts_wide, column)
    span.stop = whole_at(design._starts, design._are_starts_wide, column + 1)
    if first > 0:
        span.start = place_of(design, span, first)
    if stop < design.n_rows:
        span.stop = place_of(design, span, stop)
    return span


cdef Py_ssize_t place_of(Sparse design, Span span, Py_ssize_t row) noexcept nogil:
    """Of the first entry in this row or a later one."""
    cdef Py_ssize_t middle
    while span.start < span.stop:
        middle = (span.start + span.stop) // 2
        if whole_at(design._rows, design._are_rows_wide, middle) < row:
            span.start = middle + 1
        else:
            span.stop = middle
    return span.start


cdef inline bint is_spelt_out(Span span, double centre, Py_ssize_t length) noexcept nogil:
    return 2 * (span.stop - span.start) > length and centre != 0


cdef void spell_out(
    Sparse design, Span span, double centre, Py_ssize_t first, double[::1] out,
) noexcept nogil:
    cdef Py_ssize_t row, k
    out[:] = 0.0 - centre
    for k in range(span.start, span.stop):
        row = whole_at(design._rows, design._are_rows_wide, k)
        out[row - first] += number_at(design._kind, design._values, k)


cdef inline int read(
    Sparse design, int64_t column, double centre, Reading* reading, Runner runner, Entries* out,
) except -1 nogil:
    """The entries of a centred column, as float64. They last until the next is read."""
    cdef Span span = span_of(design, column, reading.first, reading.stop)
    cdef Py_ssize_t length = reading.stop - reading.first
    cdef const char* rows = design._rows + span.start * (8 if design._are_rows_wide else 4)
    reading.unpolled += span.stop - span.start + 1
    if reading.unpolled > POLL_ENTRIES:
        reading.unpolled = 0
        runner.poll()
    if is_spelt_out(span, centre, length):
        read_every_row(design, span, centre, reading)
        out[0] = Entries(<const char*>reading.rows, True, reading.values, length, 0.0)
        return 0
    out[0] = Entries(rows, design._are_rows_wide, NULL, span.stop - span.start, centre)
    if design._kind == FLOAT64:
        out.values = <const double*>design._values + span.start
    else:
        out.values = widened(design, span, reading)
    return 0


cdef const double* widened(Sparse design, Span span, Reading* reading) except NULL nogil:
    cdef Py_ssize_t count = span.stop - span.start
    cdef Lines line = Lines(design._kind, design._values, 0, NULL, NULL, NULL, 1, span.start, count)
    if count > reading.stop - reading.first:
        with gil:
            raise ValueError("a sparse column repeats a row")
    if reading.values == NULL:
        reading.values = <double*>allocate(&reading.scratch, (reading.stop - reading.first) * sizeof(double))
    float_loops().widen(&line, Table(reading.values, 1, count, count))
    return reading.values


cdef int read_every_row(Sparse design, Span span, double centre, Reading* reading) except -1 nogil:
    cdef Py_ssize_t length = reading.stop - reading.first
    cdef Py_ssize_t k
    if reading.rows == NULL:
        reading.values = <double*>allocate(&reading.scratch, length * sizeof(double))
        reading.rows = <int64_t*>allocate(&reading.scratch, length * sizeof(int64_t))
        for k in range(length):
            reading.rows[k] = reading.first + k
    spell_out(design, span, centre, reading.first, floats_at(reading.values, length))
    return 0
