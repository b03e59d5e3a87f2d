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
def sum_columns(lines: Array, weights: Floats, origin: Floats, first: Floats, second: Floats) -> None:
    """Σ w·(a − origin) and Σ w·(a − origin)² of each column, where the lines are columns."""
    for j in range(lines.shape[0]):
        s1 = s2 = 0.0
        for i in range(len(weights)):
            offset = lines[j, i] - origin[j]
            s1 += weights[i] * offset
            s2 += weights[i] * offset * offset
        first[j], second[j] = s1, s2


@kernel
def sum_rows(
    lines: Array, start: int, weights: Floats, origin: Floats, first: Floats, second: Floats
) -> None:
    """The same where the lines are rows, for the columns from `start` on. `first` and `second` begin at zero."""
    for i in range(len(weights)):
        line, weight = lines[i, start:], weights[i]
        for j in range(len(origin)):
            offset = line[j] - origin[j]
            first[j] += weight * offset
            second[j] += weight * offset * offset
