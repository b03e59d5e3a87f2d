"""Loops over a dense block in its own dtype. `lines` is the block or its transpose, whichever is contiguous."""

from bpiree_dist.arrays import Array, Floats
from bpiree_dist.kernels.compiler import kernel


@kernel
def correlate_columns(lines: Array, vector: Floats, out: Floats) -> None:
    """out = lines @ vector, four lines at a time so that the vector is loaded less often."""
    count, length = lines.shape
    for j in range(0, count, 4):
        j1, j2, j3 = min(j + 1, count - 1), min(j + 2, count - 1), min(j + 3, count - 1)
        s0 = s1 = s2 = s3 = 0.0
        for i in range(length):
            s0 += lines[j, i] * vector[i]
            s1 += lines[j1, i] * vector[i]
            s2 += lines[j2, i] * vector[i]
            s3 += lines[j3, i] * vector[i]
        out[j3], out[j2], out[j1], out[j] = s3, s2, s1, s0


@kernel
def column_moments(lines: Array, weights: Floats, mean: Floats, spread: Floats) -> None:
    """Weighted means and centred sums of squares. The second loop finds its line in the cache."""
    total = 0.0
    for i in range(len(weights)):
        total += weights[i]
    for j in range(lines.shape[0]):
        first = 0.0
        for i in range(len(weights)):
            first += weights[i] * lines[j, i]
        centre = first / total
        second = 0.0
        for i in range(len(weights)):
            second += weights[i] * (lines[j, i] - centre) ** 2
        mean[j], spread[j] = centre, second
