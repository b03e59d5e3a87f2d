"""Loops over a sparse block in its own dtype, column by column."""

import numpy as np

from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.model.compiler import kernel


@kernel
def correlate_sparse(data: Array, rows: Array, starts: Array, vector: Floats, out: Floats) -> None:
    for j in range(len(out)):
        total = 0.0
        for k in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            total += data[k] * vector[np.uint64(rows[k])]
        out[j] = total


@kernel
def survey_sparse(
    data: Array, rows: Array, starts: Array, weights: Floats, total_weight: float, vector: Floats, out: Floats
) -> None:
    """For each column: its weighted mean μ, Σ w·(a − μ)², and Σ vector·a."""
    for j in range(len(starts) - 1):
        start, stop = np.uint64(starts[j]), np.uint64(starts[j + 1])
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
