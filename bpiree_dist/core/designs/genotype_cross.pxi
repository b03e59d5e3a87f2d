# Part of genotypes.pyx: products of genotypes with each other, under weights that are whole numbers.
#
# A column is x − centre + (fill − 1)·g, where x is its copies with 1 for a missing call, and g marks those.
# A panel's first line is the weights. Then comes a line of weights·(x − 1) for each of its columns, and
# perhaps one of weights·g for each.

cdef struct Shifted:
    # A line or a column, about the whole number that is nearest to its centre.
    double whole
    double rest  # of the centre
    double total  # a line's weighted sum
    double sum  # likewise, less its centre; a column's, less that whole number


cdef Py_ssize_t count_places(const Tile* tile) noexcept nogil:
    """How many digits the tile's weights have."""
    return 1 if integer_loops().largest(tile.weights, tile.length) < (LEVELS - 0.5) * tile.unit else 2


cdef int sum_weighed(
    Sums* sums, Genotypes design, const Tile* tile, Side weighed, Py_ssize_t place, Py_ssize_t multiplied,
    Scratch* scratch, Runner runner,
) except -1 nogil:
    """Make the sums, with the `weighed` columns in the panel, under one digit of the weights.

    Only so many lines are `multiplied` with the copies. Returns whether all were genotypes.
    """
    cdef const double[::1] weights = floats_at(tile.weights, tile.length)
    cdef double[::1] digit = new_floats(scratch, min(sums.height, tile.length))
    cdef double scale = 1 / tile.unit
    cdef int shift = 7 if place else 0
    cdef Py_ssize_t count = weighed.count
    cdef Py_ssize_t reach = 2 if tile.is_diagonal and multiplied == 1 + count else multiplied
    cdef Bytes levels = rows_of(sums.panel, 0, 1)
    cdef Bytes copies = rows_of(sums.panel, 1, count)
    cdef Bytes gaps = rows_of(sums.panel, 1 + count, count)
    cdef Py_ssize_t band, row, length, i
    cdef Lines calls
    for band in range(parts_of(tile.length, sums.height)):
        row = band * sums.height
        length = min(sums.height, tile.length - row)
        for i in range(length):
            digit[i] = <int>(weights[row + i] * scale + 0.5) >> shift & (LEVELS - 1)
        integer_loops().split_digits(&digit[0], length, 1, design._lines.kind == PACKED, levels)
        calls = calls_of(design, weighed, tile.first + row, length)
        if not integer_loops().weigh_calls(&calls, COPIES, levels.data, copies):
            return False
        if sums.lines > 1 + count:
            integer_loops().weigh_calls(&calls, ONE_PLUS_MISSING, levels.data, gaps)
        calls = begin_band(sums, design, tile.first + row, length)
        if multiplied and not integer_loops().add_call_products(
            &calls, COPIES, rows_of(sums.panel, 0, multiplied), reach, sums.coded[0],
        ):
            return False
        add_at_gaps(sums, calls)
        runner.poll()
    return True


cdef int cross_in_integers(
    Genotypes design, const Tile* tile, Py_ssize_t all_few, double[:, ::1] out, Runner runner,
) except -1 nogil:
    """out += the tile, whose few columns fit a panel. Returns False, adding nothing, at a byte above 2.

    If there are `all_few` > FEW_GAPPY_COLUMNS, their g times the others' x is left to `correct_the_few`.
    """
    cdef Scratch scratch = NULL
    cdef Py_ssize_t count = tile.few.count
    cdef Py_ssize_t lines = 1 + (2 * count if has_gaps(design, tile.few) else count)
    cdef Py_ssize_t multiplied = lines if all_few <= FEW_GAPPY_COLUMNS else 1 + count
    cdef Py_ssize_t place, i, j
    cdef double worth, product
    cdef Sums sums
    cdef Shifted few[PANEL_LINES]
    cdef Shifted column
    for place in range(count_places(tile)):
        worth = tile.unit * (LEVELS if place else 1)
        scratch = NULL
        try:
            begin_sums(&sums, design, tile.many, lines, 1, tile.length, &scratch)
            if not sum_weighed(&sums, design, tile, tile.few, place, multiplied, &scratch, runner):
                return False
            for i in range(count):
                few[i] = shifted_line(&sums, 1 + i, tile.few.centre[i] - 1)
            for j in range(tile.many.count):
                column = shifted_column(&sums, j, tile.many.centre[j])
                for i in range(min(count, j + 1) if tile.is_diagonal else count):
                    product = centred_product(sum_at(sums.coded[0], j, 1 + i), column, few[i])
                    if lines > 1 + count or sums.at_gaps.data != NULL:
                        product += gap_terms(&sums, design, tile, i, j, multiplied > 1 + count)
                    out[i, j] += worth * product
        finally:
            release(scratch)
    return True


cdef inline Shifted shifted_line(const Sums* sums, Py_ssize_t line, double centre) noexcept nogil:
    cdef double whole = nearest_whole(centre)
    cdef double about_whole = sums.totals[line] - whole * sums.totals[0]
    return Shifted(whole, centre - whole, sums.totals[line], about_whole - (centre - whole) * sums.totals[0])


cdef inline Shifted shifted_column(const Sums* sums, Py_ssize_t j, double centre) noexcept nogil:
    cdef double whole = nearest_whole(centre)
    return Shifted(whole, centre - whole, 0.0, sum_at(sums.coded[0], j, 0) - whole * sums.totals[0])


cdef inline double centred_product(double product, Shifted column, Shifted line) noexcept nogil:
    """Moving to the whole numbers nearest the centres is exact, and what is left cancels no digits."""
    product = product - column.whole * line.total - line.whole * column.sum
    return product - line.rest * column.sum - column.rest * line.sum


cdef inline double gap_terms(
    const Sums* sums, Genotypes design, const Tile* tile, Py_ssize_t i, Py_ssize_t j, bint is_multiplied,
) noexcept nogil:
    """What the missing calls add to the product of column i of the few with column j of the many."""
    cdef Py_ssize_t gap_line = 1 + tile.few.count + i
    cdef double few_fill = fill_of(design, tile.few.columns[i]) - 1
    cdef double many_fill = fill_of(design, tile.many.columns[j]) - 1
    cdef double terms = many_fill * over_gaps(sums, j, 1 + i, tile.few.centre[i])
    if gap_line < sums.lines:
        terms += few_fill * many_fill * sum_at(sums.at_gaps, j, gap_line)
    if is_multiplied:
        terms += few_fill * (sum_at(sums.coded[0], j, gap_line) - tile.many.centre[j] * sums.totals[gap_line])
    return terms


cdef inline double over_gaps(const Sums* sums, Py_ssize_t j, Py_ssize_t line, double centre) noexcept nogil:
    """Σ weights·(x − centre) for a column of the panel, over the missing calls of column j."""
    return sum_at(sums.at_gaps, j, line) - (centre - 1) * sum_at(sums.at_gaps, j, 0)


cdef int correct_the_few(
    Genotypes design, const Tile* tile, double[:, ::1] out, Runner runner,
) except -1 nogil:
    """Add what `cross_in_integers` left, with the roles exchanged: the many columns go in the panel."""
    cdef Scratch scratch = NULL
    cdef Py_ssize_t groups = parts_of(tile.many.count, PANEL_LINES - 1)
    cdef Py_ssize_t place, group, left, right, i, j
    cdef double worth
    cdef Side few, many
    cdef Sums sums
    for place in range(count_places(tile)):
        for group in range(groups):
            left = tile.many.count * group // groups
            right = tile.many.count * (group + 1) // groups
            many = part_of(tile.many, left, right)
            few = part_of(tile.few, 0, right if tile.is_diagonal else tile.few.count)
            scratch = NULL
            try:
                begin_sums(&sums, design, few, 1 + many.count, 0, tile.length, &scratch)
                sum_weighed(&sums, design, tile, many, place, 0, &scratch, runner)
                for i in range(few.count):
                    worth = tile.unit * (LEVELS if place else 1) * (fill_of(design, few.columns[i]) - 1)
                    for j in range(many.count):
                        out[i, left + j] += worth * over_gaps(&sums, i, 1 + j, many.centre[j])
            finally:
                release(scratch)
    return 0
