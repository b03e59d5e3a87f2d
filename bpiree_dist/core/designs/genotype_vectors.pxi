# Part of genotypes.pyx: products of genotypes with vectors, digit by digit.

cdef enum Wanted:
    PRODUCTS  # as `correlate`, in one table
    POWERS  # as `power_sums`, in three
    MOMENTS  # the means and spreads of `survey` under one vector of weights, in one


cdef int by_digits(
    Genotypes design, Side side, const double[:, ::1] vectors, int digits, Wanted wanted, const Table* out,
    Runner runner,
) except -1 nogil:
    """Returns False, leaving `out` spoilt, if a vector is not finite or a byte is no genotype."""
    cdef Scratch scratch = NULL
    cdef Py_ssize_t m = vectors.shape[0]
    cdef bint are_flat = True
    cdef double[::1] units
    cdef Py_ssize_t groups, parts, group, part, top, bottom, left, right, t
    try:
        units = new_floats(&scratch, m)
        for t in range(m):
            units[t] = integer_loops().largest(&vectors[t, 0], design.n_rows)
            if not isfinite(units[t]):
                return False
            are_flat = are_flat and is_flat(vectors[t], units[t])
        if are_flat:
            digits = 1
        for t in range(m):
            units[t] = max(units[t], LEAST_SCALE) / (<int64_t>127 << 8 * (digits - 1))
        groups = parts_of(m, PANEL_LINES // digits)
        parts = parts_of(side.count, SUM_ENTRIES // max(parts_of(m, groups) * digits, PANEL_LINES // 2))
        for group in range(groups):
            top = m * group // groups
            bottom = m * (group + 1) // groups
            for part in range(parts):
                left = side.count * part // parts
                right = side.count * (part + 1) // parts
                if not sum_digits(
                    design, part_of(side, left, right), vectors[top:bottom], units[top:bottom], digits,
                    wanted, out, top, left, runner,
                ):
                    return False
    finally:
        release(scratch)
    return True


cdef int sum_digits(
    Genotypes design, Side side, const double[:, ::1] vectors, const double[::1] units, int digits,
    Wanted wanted, const Table* out, Py_ssize_t top, Py_ssize_t left, Runner runner,
) except -1 nogil:
    """`by_digits` for one panel's worth of vectors, whose results begin at (top, left)."""
    cdef Scratch scratch = NULL
    cdef Py_ssize_t m = vectors.shape[0]
    cdef Py_ssize_t n = design.n_rows
    cdef Py_ssize_t band, row, length, t, j, power
    cdef double by_code[4]
    cdef double values[4]
    cdef double centre
    cdef Lines calls
    cdef Sums sums
    try:
        begin_sums(&sums, design, side, m * digits, 1 if wanted == PRODUCTS else 2, n, &scratch)
        for band in range(parts_of(n, sums.height)):
            row = band * sums.height
            length = min(sums.height, n - row)
            for t in range(m):
                integer_loops().split_digits(
                    &vectors[t, row], length, 1 / units[t], design._lines.kind == PACKED,
                    rows_of(sums.panel, t * digits, digits),
                )
            calls = begin_band(&sums, design, row, length)
            if not add_coded(&sums, &calls, COPIES if wanted == PRODUCTS else IS_ONE, sums.coded[0]):
                return False
            if wanted != PRODUCTS:
                add_coded(&sums, &calls, IS_NONE, sums.coded[1])
            add_at_gaps(&sums, calls)
            runner.poll()

        for j in range(side.count):
            centre = side.centre[j] if side.centre != NULL else 0.0
            values[TWO_COPIES] = 2 - centre
            values[MISSING] = fill_of(design, side.columns[j]) - centre
            values[ONE_COPY] = 1 - centre
            values[NO_COPY] = 0 - centre
            for t in range(m):
                if wanted == PRODUCTS:
                    as_view(out[0])[top + t, left + j] = units[t] * product_of(&sums, j, t, digits, values)
                    continue
                sum_by_code(&sums, j, t, digits, units[t], by_code)
                if wanted == MOMENTS:
                    write_moments(by_code, values, as_view(out[0]), left + j)
                    continue
                for power in range(3 if out[2].data != NULL else 2):
                    as_view(out[power])[top + t, left + j] = power_of(by_code, values, power + 1)
    finally:
        release(scratch)
    return True


cdef inline double sum_at(Table table, Py_ssize_t j, Py_ssize_t line) noexcept nogil:
    return table.data[j * table.step + line] if table.data != NULL else 0.0


cdef inline double product_of(
    const Sums* sums, Py_ssize_t j, Py_ssize_t t, int digits, const double* values,
) noexcept nogil:
    """Each digit's sum is centred apart. Moving by whole copies is exact, and the rest cancels no digits."""
    cdef double whole = nearest_whole(values[NO_COPY])
    cdef double product = 0.0
    cdef Py_ssize_t line
    for line in range((t + 1) * digits - 1, t * digits - 1, -1):
        product *= 256
        product += (
            (sum_at(sums.coded[0], j, line) + whole * sums.totals[line])
            + (values[NO_COPY] - whole) * sums.totals[line]
            + (values[MISSING] - values[ONE_COPY]) * sum_at(sums.at_gaps, j, line)
        )
    return product


cdef inline double nearest_whole(double value) noexcept nogil:
    """Among small numbers. Far from the copies nothing cancels, so any will do."""
    return <int>(value + 4.5) - 4 if fabs(value) < 4 else 0


cdef inline void sum_by_code(
    const Sums* sums, Py_ssize_t j, Py_ssize_t t, int digits, double unit, double* out,
) noexcept nogil:
    """out[code] = vector t's sum over the rows where column j has that code."""
    cdef double own[4]
    cdef Py_ssize_t line, code
    for code in range(4):
        out[code] = 0.0
    for line in range(t * digits, (t + 1) * digits):
        own[ONE_COPY] = sum_at(sums.coded[0], j, line)
        own[NO_COPY] = sum_at(sums.coded[1], j, line)
        own[MISSING] = sum_at(sums.at_gaps, j, line)
        own[TWO_COPIES] = sums.totals[line] - own[ONE_COPY] - own[NO_COPY] - own[MISSING]
        for code in range(4):
            out[code] += unit * own[code]
        unit *= 256


cdef inline double power_of(const double* by_code, const double* values, Py_ssize_t power) noexcept nogil:
    cdef double total = 0.0
    cdef double raised
    cdef Py_ssize_t code
    for code in range(4):
        raised = values[code] if power == 1 else values[code] * values[code]
        total += by_code[code] * (raised * fabs(values[code]) if power == 3 else raised)
    return total


cdef void write_moments(
    const double* weights, const double* values, double[:, ::1] out, Py_ssize_t place,
) noexcept nogil:
    """Measuring from the commonest value keeps a constant column's spread at exactly 0."""
    cdef Py_ssize_t commonest = 0
    cdef double total = 0.0
    cdef double offsets[4]
    cdef double shift
    cdef Py_ssize_t code
    for code in range(4):
        total += weights[code]
        if weights[code] > weights[commonest]:
            commonest = code
    for code in range(4):
        offsets[code] = values[code] - values[commonest]
    shift = power_of(weights, offsets, 1) / total
    for code in range(4):
        offsets[code] -= shift
    out[0, place] = values[commonest] + shift
    out[1, place] = power_of(weights, offsets, 2)
