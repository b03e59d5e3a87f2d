# Part of design.pyx: the arithmetic of one piece, in floating point.

cdef enum:
    BAND_ENTRIES = 1 << 15  # of the vectors that many columns meet, which stay in the second cache
    PANEL_COLUMNS = 128
    PANEL_ROWS = 384  # with PANEL_COLUMNS, what stays in the second cache
    DENSE_COEFFICIENTS = 4  # with more nonzeros than this in a column that has any, `combine` gains by BLAS

# A sum of products in this range shows that neither column overflows or vanishes in single precision.
cdef float LEAST_SINGLE = 1e-25
cdef float MOST_SINGLE = 1e35


cdef struct Walk:  # over some rows of some columns, a rectangle at a time
    Lines lines  # the present rectangle
    Py_ssize_t row  # its corner, counted from that of the whole
    Py_ssize_t column
    Side side
    Py_ssize_t first
    Py_ssize_t length
    Py_ssize_t height
    Py_ssize_t width
    Table panel  # into which each rectangle is copied, unless its data is NULL


cdef int begin_walk(
    Walk* walk, Design design, Side side, Py_ssize_t first, Py_ssize_t length, Py_ssize_t vectors,
    bint wants_copy, Scratch* scratch,
) except -1 nogil:
    walk.side = side
    walk.first = first
    walk.length = length
    walk.row = 0
    walk.column = 0
    walk.lines.count = 0
    walk.panel.data = NULL
    if wants_copy or design._in_place.data == NULL:
        walk.height = PANEL_ROWS
        walk.width = PANEL_COLUMNS
        walk.panel = as_table(new_table(scratch, min(walk.width, side.count), min(walk.height, length)))
    else:
        walk.height = max(BAND_ENTRIES // vectors & -4, 256)
        walk.width = max(LEAST_WORK // min(walk.height, length) // parts_of(vectors, FEW) & -4, 4)
    return 0


cdef int step(Walk* walk, Design design, Runner runner) except -1 nogil:
    """Move to the next rectangle: across the columns, then down. Returns whether there is one."""
    cdef bint has_begun = walk.lines.count > 0
    cdef Py_ssize_t count, length
    walk.column += walk.lines.count
    if walk.column == walk.side.count:
        walk.column = 0
        walk.row += walk.height
    if walk.row >= walk.length:
        return False
    if has_begun:
        runner.poll()
    count = min(walk.width, walk.side.count - walk.column)
    length = min(walk.height, walk.length - walk.row)
    if walk.panel.data == NULL:
        walk.lines = design._in_place
        walk.lines.chosen = walk.side.columns + walk.column
        walk.lines.centre = walk.side.centre + walk.column
        walk.lines.first = walk.first + walk.row
    else:
        walk.panel.rows = count
        walk.panel.columns = length
        fill_panel(design, walk.side, walk.column, walk.first + walk.row, as_view(walk.panel))
        walk.lines = Lines(FLOAT64, <char*>walk.panel.data, 8 * walk.panel.step, NULL, NULL, NULL, 0, 0, 0)
    walk.lines.count = count
    walk.lines.length = length
    return True


cdef inline int fill_panel(
    Design design, Side side, Py_ssize_t column, Py_ssize_t row, double[:, ::1] out,
) except -1 nogil:
    cdef Py_ssize_t count = out.shape[0]
    return design.panel(
        indices_at(side.columns + column, count), floats_at(side.centre + column, count), row, out,
    )


cdef int add_products(
    Design design, Side side, Py_ssize_t first, const double[:, ::1] vectors, double[:, ::1] out,
    Runner runner,
) except -1 nogil:
    """out += vectors @ the columns, over as many rows from `first` on as the vectors have entries."""
    cdef Scratch scratch = NULL
    cdef Py_ssize_t m = vectors.shape[0]
    cdef Walk walk
    try:
        begin_walk(&walk, design, side, first, vectors.shape[1], m, m > FEW, &scratch)
        while step(&walk, design, runner):
            if m > FEW:
                multiply(
                    vectors[:, walk.row:walk.row + walk.lines.length], False, as_view(walk.panel), True,
                    1.0, 1.0, out[:, walk.column:walk.column + walk.lines.count],
                )
            else:
                float_loops().add_products(
                    &walk.lines, columns_from(as_table(vectors), walk.row),
                    columns_from(as_table(out), walk.column),
                )
    finally:
        release(scratch)
    return 0


cdef bint are_dense(const double[:, ::1] coefficients) noexcept nogil:
    cdef Py_ssize_t nonzeros = 0
    cdef Py_ssize_t used = 0
    cdef Py_ssize_t own, j, t
    if coefficients.shape[0] <= DENSE_COEFFICIENTS:
        return False
    for j in range(coefficients.shape[1]):
        own = 0
        for t in range(coefficients.shape[0]):
            own += coefficients[t, j] != 0
        nonzeros += own
        used += own > 0
    return nonzeros > DENSE_COEFFICIENTS * used


cdef int combine_in_place(
    Design design, Side side, const double[:, ::1] coefficients, Py_ssize_t first, double[:, ::1] out,
    Runner runner,
) except -1 nogil:
    cdef Py_ssize_t m = out.shape[0]
    cdef Py_ssize_t t
    cdef Walk walk
    begin_walk(&walk, design, side, first, out.shape[1], min(m, FEW), False, NULL)
    if m > 1:  # the next vector should find the rectangle in the cache
        walk.width = max(walk.width // 16 & -4, 4)
    while step(&walk, design, runner):
        for t in range(m):
            float_loops().add_combination(&walk.lines, &coefficients[t, walk.column], &out[t, walk.row])
    return 0


cdef int combine_by_blas(
    Design design, const int64_t[::1] columns, const double[::1] centre, const double[:, ::1] coefficients,
    Py_ssize_t first, double[:, ::1] out, Runner runner,
) except -1 nogil:
    """Gathers a panel's worth at a time of the columns that any vector uses."""
    cdef Scratch scratch = NULL
    cdef Py_ssize_t m = out.shape[0]
    cdef Py_ssize_t width = min(PANEL_COLUMNS, columns.shape[0])
    cdef Py_ssize_t count = 0
    cdef int64_t[::1] used
    cdef double[::1] middle
    cdef double[:, ::1] factors, room, panel
    cdef Py_ssize_t j, t, band, row
    cdef bint is_used
    try:
        used = new_indices(&scratch, width)
        middle = new_floats(&scratch, width)
        factors = new_table(&scratch, m, width)
        room = new_table(&scratch, width, min(PANEL_ROWS, out.shape[1]))
        for j in range(columns.shape[0]):
            used[count] = columns[j]
            middle[count] = centre[j]
            is_used = False
            for t in range(m):
                factors[t, count] = coefficients[t, j]
                is_used |= coefficients[t, j] != 0
            count += is_used
            if count == width or (count and j == columns.shape[0] - 1):
                for band in range(parts_of(out.shape[1], PANEL_ROWS)):
                    row = band * PANEL_ROWS
                    panel = room[:count, :out.shape[1] - row]
                    design.panel(used[:count], middle[:count], first + row, panel)
                    multiply(factors[:, :count], False, panel, False, 1.0, 1.0, out[:, row:row + PANEL_ROWS])
                    runner.poll()
                count = 0
    finally:
        release(scratch)
    return 0


cdef int cross_as_vectors(Design design, const Tile* tile, double[:, ::1] out, Runner runner) except -1 nogil:
    """The few columns, times the weights, are vectors to correlate with the many."""
    cdef Scratch scratch = NULL
    cdef Py_ssize_t height = BAND_ENTRIES // tile.few.count & -4
    cdef const double[::1] weights = floats_at(tile.weights, tile.length)
    cdef double[:, ::1] room, vectors
    cdef Py_ssize_t row = 0
    cdef Py_ssize_t i, j
    try:
        room = new_table(&scratch, tile.few.count, min(height, tile.length))
        while row < tile.length:
            vectors = room[:, :tile.length - row]
            fill_panel(design, tile.few, 0, tile.first + row, vectors)
            for j in range(vectors.shape[0]):
                for i in range(vectors.shape[1]):
                    vectors[j, i] *= weights[row + i]
            add_products(design, tile.many, tile.first + row, vectors, out, runner)
            row += height
            if row < tile.length:
                runner.poll()
    finally:
        release(scratch)
    return 0


ctypedef fused real:
    float
    double


cdef Py_ssize_t weigh_panel(
    Design design, const Tile* tile, Side side, Py_ssize_t row, double[:, ::1] room, real[:, ::1] out,
) except -1 nogil:
    """out = PANEL_ROWS rows of the tile, times the roots of their weights, without those of weight 0.

    Returns how many are left. `room` holds some columns on their way.
    """
    cdef Py_ssize_t length = min(PANEL_ROWS, tile.length - row)
    cdef Py_ssize_t count = 0
    cdef Py_ssize_t column = 0
    cdef Py_ssize_t kept[PANEL_ROWS]
    cdef double roots[PANEL_ROWS]
    cdef double[:, ::1] some
    cdef Py_ssize_t i, j
    for i in range(length):
        kept[count] = i
        roots[count] = sqrt(tile.weights[row + i])
        count += roots[count] != 0
    while count and column < side.count:
        some = room[:side.count - column, :length]
        fill_panel(design, side, column, tile.first + row, some)
        for j in range(some.shape[0]):
            if count == length:  # this loop is vectorised
                for i in range(count):
                    out[column + j, i] = <real>(some[j, i] * roots[i])
            else:
                for i in range(count):
                    out[column + j, i] = <real>(some[j, kept[i]] * roots[i])
        column += some.shape[0]
    return count


cdef int add_weighed_products(
    Design design, const Tile* tile, real[:, ::1] few, real[:, ::1] many, real[:, ::1] out, Scratch* scratch,
    Runner runner,
) except -1 nogil:
    """out += the tile, by BLAS. `few` and `many` are room for the panels, and have the same stride."""
    cdef double[:, ::1] room = new_table(scratch, 8, min(PANEL_ROWS, tile.length))
    cdef int rows = <int>tile.few.count
    cdef int columns = <int>tile.many.count
    cdef int stride = <int>(few.strides[0] // sizeof(real))
    cdef int out_stride = <int>(out.strides[0] // sizeof(real))
    cdef real one = 1
    cdef int depth
    cdef Py_ssize_t band, row
    for band in range(parts_of(tile.length, PANEL_ROWS)):
        row = band * PANEL_ROWS
        depth = <int>weigh_panel(design, tile, tile.few, row, room, few)
        if not tile.is_diagonal:
            weigh_panel(design, tile, tile.many, row, room, many)
        # BLAS is column-major, so its lower triangle is our upper one.
        if real is double:
            if tile.is_diagonal:
                dsyrk("L", "T", &rows, &depth, &one, &few[0, 0], &stride, &one, &out[0, 0], &out_stride)
            else:
                multiply(few[:, :depth], False, many[:, :depth], True, 1.0, 1.0, out)
        elif tile.is_diagonal:
            ssyrk("L", "T", &rows, &depth, &one, &few[0, 0], &stride, &one, &out[0, 0], &out_stride)
        else:
            sgemm(
                "T", "N", &columns, &rows, &depth, &one, &many[0, 0], &stride, &few[0, 0], &stride, &one,
                &out[0, 0], &out_stride,
            )
        runner.poll()
    return 0


cdef int cross_in_doubles(Design design, const Tile* tile, double[:, ::1] out, Runner runner) except -1 nogil:
    cdef Scratch scratch = NULL
    cdef Py_ssize_t length = min(PANEL_ROWS, tile.length)
    cdef double[:, ::1] few, many
    try:
        few = new_table(&scratch, tile.few.count, length)
        many = new_table(&scratch, 0 if tile.is_diagonal else tile.many.count, length)
        add_weighed_products(design, tile, few, many, out, &scratch, runner)
    finally:
        release(scratch)
    return 0


cdef int cross_in_singles(Design design, const Tile* tile, double[:, ::1] out, Runner runner) except -1 nogil:
    """Returns False, with `out` untouched, if a column is beyond the range of single precision."""
    cdef Scratch scratch = NULL
    cdef Py_ssize_t length = min(PANEL_ROWS, tile.length)
    cdef float[:, ::1] few, many, sums
    cdef Py_ssize_t i, j
    try:
        few = new_singles(&scratch, tile.few.count, length)
        many = new_singles(&scratch, 0 if tile.is_diagonal else tile.many.count, length)
        sums = new_singles(&scratch, tile.few.count, tile.many.count)
        for i in range(sums.shape[0]):  # Cython would take the whole table to be contiguous
            sums[i, :] = 0
        add_weighed_products(design, tile, few, many, sums, &scratch, runner)
        for i in range(sums.shape[0]):
            for j in range(i if tile.is_diagonal else 0, sums.shape[1]):
                if not fabsf(sums[i, j]) < MOST_SINGLE:
                    return False
                if fabsf(sums[i, j]) < LEAST_SINGLE and not are_orthogonal(sums, tile.is_diagonal, i, j):
                    return False
        for i in range(sums.shape[0]):
            for j in range(sums.shape[1]):
                out[i, j] += sums[i, j]
    finally:
        release(scratch)
    return True


cdef bint are_orthogonal(
    const float[:, ::1] sums, bint is_diagonal, Py_ssize_t i, Py_ssize_t j,
) noexcept nogil:
    """Whether sums[i, j] is tiny although neither column is, as other sums of each show."""
    cdef Py_ssize_t k = 0
    if is_diagonal:
        return i != j
    while k < sums.shape[1] and fabsf(sums[i, k]) < LEAST_SINGLE:
        k += 1
    if k == sums.shape[1]:
        return False
    for k in range(sums.shape[0]):
        if fabsf(sums[k, j]) >= LEAST_SINGLE:
            return True
    return False
