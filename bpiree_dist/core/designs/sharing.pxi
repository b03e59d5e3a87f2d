# Part of design.pyx: how an operation is cut into pieces, which depends on its sizes alone.

cdef enum:
    # Work is counted in float64 entries read from memory, of which 2²⁰ take about half a millisecond.
    LEAST_WORK = 1 << 20  # of a piece, since sharing costs 0.1 ms
    MOST_WORK = 1 << 28  # of a piece, so that no thread is long in noticing Ctrl-C
    USUAL_PIECES = 8  # more would repeat the work on the vectors too often
    PIECE_COLUMNS = 16  # at least, since each piece reads all of the vectors
    PIECE_ROWS = 4096  # at least, since short runs of a column are slow to arrive from memory
    VECTORS_A_READING = 8  # products with so many vectors take as long as reading the column
    TILE_COLUMNS = 512  # a side; each tile copies its columns anew, which then costs a twentieth
    TILE_ROWS = 1 << 15  # of dense columns, over which a tile takes under half a second
    ROW_SHARES = 4  # of a lone tile, each of which needs a copy of the result
    SHARE_ROWS = 2048  # at least, so that adding up those copies costs little


cdef struct Call:  # the arguments of an operation, for its pieces
    void* design
    void* runner
    Py_ssize_t pieces
    Side side
    Table given  # the vectors or the coefficients
    Table out[3]
    const double* weights
    int digits


cdef struct Tiling:  # likewise for `cross`, over some of the rows
    void* design
    void* runner
    Tile whole
    Py_ssize_t few_parts
    Py_ssize_t many_parts
    Py_ssize_t shares  # of the rows; `out` has a table for each
    bint is_turned  # whether `out` is (many, few)
    Table out[ROW_SHARES]


cdef inline double work_of(Design design, Py_ssize_t count, Py_ssize_t vectors) noexcept nogil:
    return design._column_cost * count * (1.0 + <double>vectors / <int>VECTORS_A_READING)


cdef inline Py_ssize_t count_pieces(double work, Py_ssize_t most) noexcept nogil:
    """A power of two, so that threads get equal shares."""
    cdef Py_ssize_t pieces = 1
    while 2 * pieces <= most and work / pieces > (2 * LEAST_WORK if pieces < USUAL_PIECES else MOST_WORK):
        pieces *= 2
    return pieces


cdef inline Py_ssize_t edge(Py_ssize_t count, Py_ssize_t part, Py_ssize_t parts) noexcept nogil:
    """Where a part begins, if `count` is cut into like parts at multiples of 4."""
    return count if part == parts else count * part // parts & -4


cdef int share_columns(
    Design design, int (*part)(void*, Py_ssize_t) except -1 nogil, Call* call, Py_ssize_t vectors,
    Runner runner,
) except -1 nogil:
    cdef Py_ssize_t count = call.side.count
    cdef Py_ssize_t narrowest = max(design._narrowest, 2 * PANEL_COLUMNS if call.given.rows > FEW else 1)
    if count == 0 or vectors == 0:
        return 0
    call.pieces = count_pieces(work_of(design, count, vectors), count // narrowest)
    if call.pieces == 1:
        return part(call, 0)
    return runner.share(part, call, call.pieces)


cdef int correlate_part(void* task, Py_ssize_t piece) except -1 nogil:
    cdef Call* call = <Call*>task
    cdef Py_ssize_t start = edge(call.side.count, piece, call.pieces)
    cdef Py_ssize_t count = edge(call.side.count, piece + 1, call.pieces) - start
    cdef double[:, ::1] out = as_view(call.out[0])[:, start:start + count]
    clear_table(out)
    if call.given.columns == 0:
        return 0
    return (<Design>call.design).correlate_piece(
        indices_at(call.side.columns + start, count), floats_at(call.side.centre + start, count),
        as_view(call.given), out, call.digits, <Runner>call.runner,
    )


cdef int power_part(void* task, Py_ssize_t piece) except -1 nogil:
    cdef Call* call = <Call*>task
    cdef Py_ssize_t start = edge(call.side.count, piece, call.pieces)
    cdef Py_ssize_t count = edge(call.side.count, piece + 1, call.pieces) - start
    cdef Table out[3]
    cdef Py_ssize_t power
    for power in range(3):
        out[power] = columns_from(call.out[power], start)
        out[power].columns = count
        if out[power].data != NULL:
            clear_table(as_view(out[power]))
    if call.given.columns == 0:
        return 0
    return (<Design>call.design).power_piece(
        indices_at(call.side.columns + start, count), floats_at(call.side.centre + start, count),
        as_view(call.given), out, <Runner>call.runner,
    )


cdef int survey_part(void* task, Py_ssize_t piece) except -1 nogil:
    cdef Call* call = <Call*>task
    cdef Py_ssize_t n = call.given.columns
    cdef Py_ssize_t start = edge(call.side.count, piece, call.pieces)
    cdef Py_ssize_t count = edge(call.side.count, piece + 1, call.pieces) - start
    cdef double[:, ::1] out = as_view(call.out[0])[:, start:start + count]
    clear_table(out)
    if n == 0:
        return 0
    return (<Design>call.design).survey_piece(
        indices_at(call.side.columns + start, count), floats_at(call.weights, n),
        floats_at(call.given.data, n), out, <Runner>call.runner,
    )


cdef int combine_part(void* task, Py_ssize_t piece) except -1 nogil:
    cdef Call* call = <Call*>task
    cdef Py_ssize_t first = edge(call.out[0].columns, piece, call.pieces)
    cdef Py_ssize_t stop = edge(call.out[0].columns, piece + 1, call.pieces)
    cdef double[:, ::1] out = as_view(call.out[0])[:, first:stop]
    clear_table(out)
    if call.side.count == 0:
        return 0
    return (<Design>call.design).combine_piece(
        indices_at(call.side.columns, call.side.count), floats_at(call.side.centre, call.side.count),
        as_view(call.given), first, out, <Runner>call.runner,
    )


cdef void round_weights(const double[::1] weights, double unit, double[::1] out) noexcept nogil:
    """To whole multiples of `unit`, among which no row that counted may vanish."""
    cdef Py_ssize_t i
    for i in range(weights.shape[0]):
        out[i] = unit * max(<int>(weights[i] / unit + 0.5), <int>(weights[i] > 0))


cdef int fill_by_tiles(
    Design design, Tile whole, const double[::1] weights, double[:, ::1] out, bint is_turned, Runner runner,
) except -1 nogil:
    """`cross`, or the upper triangle of `gram`. Threads take tiles, or if there is but one, its rows."""
    cdef Scratch scratch = NULL
    cdef Py_ssize_t n = design.n_rows
    cdef Py_ssize_t height = TILE_ROWS * max(n // (<Py_ssize_t>design._column_cost + 1), 1)
    cdef double work = work_of(design, whole.many.count, whole.few.count)
    cdef Tiling tiling
    cdef double[::1] rounded
    cdef Py_ssize_t tiles, piece, share
    clear_table(out)
    if whole.few.count == 0:
        return 0
    tiling.design = <void*>design
    tiling.runner = <void*>runner
    tiling.is_turned = is_turned
    tiling.few_parts = parts_of(whole.few.count, TILE_COLUMNS)
    tiling.many_parts = parts_of(whole.many.count, TILE_COLUMNS)
    tiles = tiling.few_parts * tiling.many_parts
    tiling.shares = 1 if tiles > 1 else count_pieces(work, min(ROW_SHARES, n // SHARE_ROWS))
    try:
        whole.weights = first_float(weights)
        whole.unit = design.weight_unit(weights, whole.exact)
        if whole.unit and not whole.exact:
            rounded = new_floats(&scratch, n)
            round_weights(weights, whole.unit, rounded)
            whole.weights = first_float(rounded)
            whole.exact = True
        tiling.out[0] = as_table(out)
        for share in range(1, tiling.shares):
            tiling.out[share] = as_table(new_table(&scratch, out.shape[0], out.shape[1]))
            clear_table(as_view(tiling.out[share]))
        tiling.whole = whole
        tiling.whole.first = 0
        while tiling.whole.first < n:
            tiling.whole.length = min(height, n - tiling.whole.first)
            if work > 2 * LEAST_WORK:
                runner.share(add_tile, &tiling, tiles * tiling.shares)
            else:
                for piece in range(tiles):
                    add_tile(&tiling, piece)
            tiling.whole.first += height
        for share in range(1, tiling.shares):
            add_table(as_view(tiling.out[share]), False, out)
    finally:
        release(scratch)
    return 0


cdef int add_tile(void* task, Py_ssize_t piece) except -1 nogil:
    cdef Tiling* tiling = <Tiling*>task
    cdef Scratch scratch = NULL
    cdef Tile tile = tiling.whole
    cdef Py_ssize_t share = piece % tiling.shares
    cdef Py_ssize_t few_part = piece // tiling.shares // tiling.many_parts
    cdef Py_ssize_t many_part = piece // tiling.shares % tiling.many_parts
    cdef Py_ssize_t top = edge(tile.few.count, few_part, tiling.few_parts)
    cdef Py_ssize_t bottom = edge(tile.few.count, few_part + 1, tiling.few_parts)
    cdef Py_ssize_t left = edge(tile.many.count, many_part, tiling.many_parts)
    cdef Py_ssize_t right = edge(tile.many.count, many_part + 1, tiling.many_parts)
    cdef Py_ssize_t skipped = edge(tile.length, share, tiling.shares)
    cdef double[:, ::1] out = as_view(tiling.out[share])
    cdef double[:, ::1] turned
    if tile.is_diagonal and many_part < few_part:
        return 0
    tile.is_diagonal = tile.is_diagonal and many_part == few_part
    tile.few = part_of(tile.few, top, bottom)
    tile.many = part_of(tile.many, left, right)
    tile.length = edge(tile.length, share + 1, tiling.shares) - skipped
    tile.first += skipped
    tile.weights += tile.first
    if tile.length == 0:
        return 0
    if not tiling.is_turned:
        return (<Design>tiling.design).cross_piece(&tile, out[top:bottom, left:right], <Runner>tiling.runner)
    try:
        turned = new_table(&scratch, tile.few.count, tile.many.count)
        clear_table(turned)
        (<Design>tiling.design).cross_piece(&tile, turned, <Runner>tiling.runner)
        add_table(turned, True, out[left:right, top:bottom])
    finally:
        release(scratch)
    return 0


cdef void add_table(const double[:, ::1] given, bint is_turned, double[:, ::1] out) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] += given[j, i] if is_turned else given[i, j]


cdef int mirror(double[:, ::1] square, Runner runner) except -1 nogil:
    """Copy the upper triangle to the lower, by bands of rows that use each cache line that they read."""
    cdef Py_ssize_t count = square.shape[0]
    cdef Py_ssize_t band, i, j
    for band in range(0, count, 8):
        for j in range(min(band + 8, count)):
            for i in range(max(band, j + 1), min(band + 8, count)):
                square[i, j] = square[j, i]
        if band > TILE_COLUMNS:
            runner.poll()
    return 0
