"""Loops over a sparse block in its own dtype, column by column.

A column that is more than half full is centred row by row, since its centre may be large against its spread.
Others are centred afterwards.
"""

import numpy as np

from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.compiler import kernel


@kernel
def correlate_many(
    data: Array, rows: Array, starts: Array, indices: Indices, by_row: Floats, out: Floats
) -> None:
    """out = by_row.T @ A[:, indices]. An entry meets all the vectors at once, since they lie side by side."""
    sums = np.empty(len(out), np.float64)
    for j in range(len(indices)):
        for t in range(len(sums)):
            sums[t] = 0.0
        for k in range(np.uint64(starts[indices[j]]), np.uint64(starts[indices[j] + 1])):
            value, row = data[k], np.uint64(rows[k])
            for t in range(len(sums)):
                sums[t] += value * by_row[row, t]
        for t in range(len(sums)):
            out[t, j] = sums[t]


@kernel
def survey_sparse(
    data: Array,
    rows: Array,
    starts: Array,
    indices: Indices,
    weights: Floats,
    total_weight: float,
    vector: Floats,
    out: Floats,
) -> None:
    """For each column: its weighted mean μ, Σ w·(a − μ)², and Σ vector·a."""
    for j in range(len(indices)):
        start, stop = np.uint64(starts[indices[j]]), np.uint64(starts[indices[j] + 1])
        held = first = second = product = 0.0
        for k in range(start, stop):
            weight = weights[np.uint64(rows[k])]
            held += weight
            first += weight * data[k]
            second += weight * data[k] * data[k]
            product += data[k] * vector[np.uint64(rows[k])]
        mean, absent = first / total_weight, total_weight - held
        spread = second - first * mean
        if absent < held:  # in a column this full, the difference above may have lost its digits
            spread = absent * mean * mean if absent > 1e-12 * total_weight else 0.0
            for k in range(start, stop):
                spread += weights[np.uint64(rows[k])] * (data[k] - mean) * (data[k] - mean)
        out[0, j], out[1, j], out[2, j] = mean, spread, product


@kernel
def correlate_centred(
    data: Array, rows: Array, starts: Array, indices: Indices, centre: Floats, vectors: Floats, out: Floats
) -> None:
    n = vectors.shape[1]
    for t in range(len(vectors)):
        vector, whole = vectors[t], 0.0
        for i in range(n):
            whole += vector[i]
        for j in range(len(indices)):
            start, stop, total = starts[indices[j]], starts[indices[j] + 1], 0.0
            if stop - start > n // 2 and centre[j] != 0:
                for i in range(n):
                    is_held = start < stop and rows[start] == i
                    total += vector[i] * (data[start] - centre[j] if is_held else -centre[j])
                    start += is_held
            else:
                for k in range(np.uint64(start), np.uint64(stop)):
                    total += data[k] * vector[np.uint64(rows[k])]
                total -= centre[j] * whole
            out[t, j] = total


@kernel
def combine_centred(
    data: Array,
    rows: Array,
    starts: Array,
    indices: Indices,
    centre: Floats,
    coefficients: Floats,
    out: Floats,
) -> None:
    """`out` begins at zero."""
    n = out.shape[1]
    for t in range(len(out)):
        line, shift = out[t], 0.0
        for j in range(len(indices)):
            start, stop, factor = starts[indices[j]], starts[indices[j] + 1], coefficients[t, j]
            if factor == 0:
                continue
            if stop - start > n // 2 and centre[j] != 0:
                for i in range(n):
                    is_held = start < stop and rows[start] == i
                    line[i] += factor * (data[start] - centre[j] if is_held else -centre[j])
                    start += is_held
            else:
                for k in range(np.uint64(start), np.uint64(stop)):
                    line[np.uint64(rows[k])] += factor * data[k]
                shift += factor * centre[j]
        for i in range(n):
            line[i] -= shift


@kernel
def sum_powers(data: Array, rows: Array, starts: Array, centre: Floats, vectors: Floats, out: Floats) -> None:
    n = vectors.shape[1]
    for t in range(len(vectors)):
        vector, whole = vectors[t], 0.0
        for i in range(n):
            whole += vector[i]
        for j in range(len(centre)):
            start, stop, middle = starts[j], starts[j + 1], centre[j]
            held = first = second = third = 0.0
            for k in range(np.uint64(start), np.uint64(stop)):
                along, offset = vector[np.uint64(rows[k])], data[k] - middle
                held += along
                first += along * offset
                second += along * offset * offset
                third += along * offset * offset * abs(offset)
            absent = whole - held
            if stop - start > n // 2:
                absent = 0.0
                for i in range(n):
                    is_held = start < stop and rows[start] == i
                    absent += 0.0 if is_held else vector[i]
                    start += is_held
            out[0, t, j] = first - absent * middle
            out[1, t, j] = second + absent * middle * middle
            out[2, t, j] = third + absent * middle * middle * abs(middle)


@kernel
def cross_sparse(
    data: Array,
    rows: Array,
    starts: Array,
    indices: Indices,
    centre: Floats,
    weights: Floats,
    total_weight: float,
    tile: Floats,
) -> None:
    """The Gram matrix of the first len(tile) columns with the last few of them. `tile` begins at zero.

    Those few are sorted by row, so that only entries which share a row ever meet.
    """
    count, width = tile.shape
    first = count - width
    ends, sums = np.empty(len(weights) + 2, np.int64), np.empty(width, np.float64)
    for i in range(len(ends)):
        ends[i] = 0
    for j in range(first, count):
        for k in range(starts[indices[j]], starts[indices[j] + 1]):
            ends[rows[k] + 2] += weights[rows[k]] != 0
    for i in range(1, len(ends)):
        ends[i] += ends[i - 1]
    places, weighted = np.empty(ends[-1], np.int64), np.empty(ends[-1], np.float64)
    for j in range(width):
        sums[j] = 0.0
        for k in range(starts[indices[first + j]], starts[indices[first + j] + 1]):
            if weights[rows[k]] != 0:
                at = ends[rows[k] + 1]
                ends[rows[k] + 1] += 1
                places[at], weighted[at] = j, weights[rows[k]] * data[k]
                sums[j] += weighted[at]
    for j in range(count):
        line, own = tile[j], -total_weight * centre[j]
        for k in range(np.uint64(starts[indices[j]]), np.uint64(starts[indices[j] + 1])):
            row, value = np.uint64(rows[k]), data[k]
            own += weights[row] * value
            for entry in range(np.uint64(ends[row]), np.uint64(ends[row + np.uint64(1)])):
                line[np.uint64(places[entry])] += value * weighted[entry]
        for i in range(width):
            line[i] -= centre[j] * sums[i] + own * centre[first + i]
        for i in range(j - first):  # symmetric to the last bit
            line[i] = tile[first + i, j - first]
