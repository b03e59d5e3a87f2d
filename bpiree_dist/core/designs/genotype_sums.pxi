# Part of genotypes.pyx: sums over the rows of some columns times the lines of a panel, a band at a time.

cdef struct Sums:
    Side side  # the columns
    Py_ssize_t lines
    Py_ssize_t height  # of a band
    Bytes panel  # (lines, height), which the caller fills for each band
    Bytes turned  # room for the transpose of SPAN rows, of the panel or of row-major calls
    double* totals  # of each line
    Table coded[2]  # (columns, lines): the sums under each of two codings of the calls
    Table at_gaps  # likewise over the missing calls; its data is NULL if there are none


cdef inline Py_ssize_t rounded_up(Py_ssize_t count, Py_ssize_t multiple) noexcept nogil:
    return parts_of(count, multiple) * multiple


cdef inline Bytes rows_of(Bytes table, Py_ssize_t start, Py_ssize_t count) noexcept nogil:
    return Bytes(table.data + start * table.step, count, table.columns, table.step)


cdef int begin_sums(
    Sums* sums, Genotypes design, Side side, Py_ssize_t lines, Py_ssize_t codings, Py_ssize_t length,
    Scratch* scratch,
) except -1 nogil:
    """Make room, with the margins that the loops in C want, for sums over `length` rows."""
    cdef Py_ssize_t count = rounded_up(side.count, 4)
    cdef Py_ssize_t width = rounded_up(lines, 2)
    cdef Table totals
    cdef Py_ssize_t k
    sums.side = side
    sums.lines = lines
    sums.height = SPAN if design._is_row_major else SPAN * max(PANEL_LINES // 2 // lines, 1)
    make_bytes(&sums.panel, rounded_up(lines, 16), rounded_up(min(sums.height, length), STEP), scratch)
    make_zeros(&totals, 1, lines, scratch)
    sums.totals = totals.data
    for k in range(codings):
        make_zeros(&sums.coded[k], count, width, scratch)
    sums.at_gaps.data = NULL
    if has_gaps(design, side):
        make_zeros(&sums.at_gaps, count, rounded_up(lines, 32), scratch)
        make_bytes(&sums.turned, SPAN, rounded_up(lines, 32), scratch)
    elif design._is_row_major:
        make_bytes(&sums.turned, side.count, SPAN, scratch)
    return 0


cdef inline Lines calls_of(Genotypes design, Side side, Py_ssize_t first, Py_ssize_t length) noexcept nogil:
    cdef Lines calls = design._lines
    calls.chosen = side.columns
    calls.count = side.count
    calls.first = first
    calls.length = length
    return calls


cdef Lines begin_band(Sums* sums, Genotypes design, Py_ssize_t first, Py_ssize_t length) noexcept nogil:
    """Add the totals of the panel, once it is filled. Returns the calls of its rows, as columns."""
    cdef Lines calls = calls_of(design, sums.side, first, length)
    cdef int8_t* corner
    integer_loops().add_totals(
        Bytes(sums.panel.data, sums.lines, rounded_up(length, STEP), sums.panel.step), sums.totals,
    )
    if not design._is_row_major:
        return calls
    corner = <int8_t*>calls.data + first * calls.step + calls.chosen[0]
    integer_loops().turn_bytes(Bytes(corner, length, calls.count, calls.step), sums.turned)
    calls.data = <char*>sums.turned.data
    calls.step = sums.turned.step
    calls.chosen = NULL
    calls.first = 0
    return calls


cdef inline bint add_coded(Sums* sums, const Lines* calls, uint32_t coding, Table out) noexcept nogil:
    """Returns whether the calls were all genotypes."""
    cdef Bytes panel = rows_of(sums.panel, 0, sums.lines)
    return integer_loops().add_call_products(calls, coding, panel, sums.lines, out)


cdef void add_at_gaps(Sums* sums, Lines calls) noexcept nogil:
    """With the panel turned, each missing call adds one row of it."""
    cdef Lines span = calls
    cdef Bytes part = sums.panel
    cdef Py_ssize_t done = 0
    if sums.at_gaps.data == NULL:
        return
    while done < calls.length:
        span.first = calls.first + done
        span.length = min(SPAN, calls.length - done)
        part.data = sums.panel.data + done
        part.columns = rounded_up(span.length, STEP)
        integer_loops().turn_bytes(part, sums.turned)
        integer_loops().add_at_gaps(&span, sums.turned, sums.at_gaps)
        done += SPAN
