"""Loops over a dense block in its own dtype. `lines` is the block or its transpose, as it lies in memory."""

from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.compiler import kernel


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
def sum_columns(
    lines: Array, indices: Indices, weights: Floats, vector: Floats, origin: Floats, sums: Floats
) -> None:
    """For each column, where the lines are columns: Σ w·(a − origin), Σ w·(a − origin)² and Σ vector·a."""
    count = len(indices)
    for j in range(0, count, 2):
        k = j + 1 if j + 1 < count else j
        line_j, line_k = lines[indices[j]], lines[indices[k]]
        first_j = second_j = product_j = first_k = second_k = product_k = 0.0
        for i in range(len(weights)):
            offset_j, offset_k = line_j[i] - origin[j], line_k[i] - origin[k]
            first_j += weights[i] * offset_j
            first_k += weights[i] * offset_k
            second_j += weights[i] * offset_j * offset_j
            second_k += weights[i] * offset_k * offset_k
            product_j += vector[i] * line_j[i]
            product_k += vector[i] * line_k[i]
        sums[0, j], sums[1, j], sums[2, j] = first_j, second_j, product_j
        sums[0, k], sums[1, k], sums[2, k] = first_k, second_k, product_k


@kernel
def sum_rows(lines: Array, start: int, weights: Floats, vector: Floats, origin: Floats, sums: Floats) -> None:
    """The same where the lines are rows, for the columns from `start` on. The sums begin at zero."""
    first, second, product = sums[0], sums[1], sums[2]
    for i in range(len(weights)):
        line, weight, along = lines[i, start:], weights[i], vector[i]
        for j in range(len(origin)):
            offset = line[j] - origin[j]
            first[j] += weight * offset
            second[j] += weight * offset * offset
            product[j] += along * line[j]
