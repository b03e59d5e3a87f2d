"""Loops over a dense block in its own dtype. `lines` is the block or its transpose, as it lies in memory."""

import numpy as np

from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.compiler import kernel


@kernel
def correlate_one(lines: Array, indices: Indices, centre: Floats, vectors: Floats, out: Floats) -> None:
    """out = vectors @ (lines[indices] − centre).T for one vector, which four lines share as it is loaded."""
    last, vector = len(indices) - 1, vectors[0]
    for j in range(0, last + 1, 4):
        j1, j2, j3 = j + (j < last), j + 2 * (j + 1 < last), j + 3 * (j + 2 < last)
        a0, a1, a2, a3 = lines[indices[j]], lines[indices[j1]], lines[indices[j2]], lines[indices[j3]]
        c0, c1, c2, c3 = centre[j], centre[j1], centre[j2], centre[j3]
        s0 = s1 = s2 = s3 = 0.0
        for i in range(len(vector)):
            s0 += (a0[i] - c0) * vector[i]
            s1 += (a1[i] - c1) * vector[i]
            s2 += (a2[i] - c2) * vector[i]
            s3 += (a3[i] - c3) * vector[i]
        out[0, j], out[0, j1], out[0, j2], out[0, j3] = s0, s1, s2, s3


@kernel
def correlate_few(lines: Array, indices: Indices, centre: Floats, vectors: Floats, out: Floats) -> None:
    """The same for several vectors: three lines by three vectors at a time."""
    last, m = len(indices) - 1, len(vectors)
    for j in range(0, last + 1, 3):
        j1, j2 = j + (j < last), j + 2 * (j + 1 < last)
        a0, a1, a2 = lines[indices[j]], lines[indices[j1]], lines[indices[j2]]
        c0, c1, c2 = centre[j], centre[j1], centre[j2]
        for t in range(0, m, 3):
            t1, t2 = t + (t + 1 < m), t + 2 * (t + 2 < m)
            u, v, w = vectors[t], vectors[t1], vectors[t2]
            u0 = u1 = u2 = v0 = v1 = v2 = w0 = w1 = w2 = 0.0
            for i in range(len(u)):
                d0, d1, d2 = a0[i] - c0, a1[i] - c1, a2[i] - c2
                u0, u1, u2 = u0 + u[i] * d0, u1 + u[i] * d1, u2 + u[i] * d2
                v0, v1, v2 = v0 + v[i] * d0, v1 + v[i] * d1, v2 + v[i] * d2
                w0, w1, w2 = w0 + w[i] * d0, w1 + w[i] * d1, w2 + w[i] * d2
            out[t, j], out[t, j1], out[t, j2] = u0, u1, u2
            out[t1, j], out[t1, j1], out[t1, j2] = v0, v1, v2
            out[t2, j], out[t2, j1], out[t2, j2] = w0, w1, w2


@kernel
def combine_few(
    lines: Array, indices: Indices, centre: Floats, coefficients: Floats, start: int, stop: int, out: Floats
) -> None:
    """out[:, start:stop] += coefficients @ (lines[indices, start:stop] − centre), four lines at a time."""
    last = len(indices) - 1
    for j in range(0, last + 1, 4):
        j1, j2, j3 = j + (j < last), j + 2 * (j + 1 < last), j + 3 * (j + 2 < last)
        a0, a1 = lines[indices[j], start:], lines[indices[j1], start:]
        a2, a3 = lines[indices[j2], start:], lines[indices[j3], start:]
        c0, c1, c2, c3 = centre[j], centre[j1], centre[j2], centre[j3]
        for t in range(len(out)):
            x, line = coefficients[t], out[t, start:stop]
            x0, x1, x2, x3 = x[j], x[j1] * (j1 > j), x[j2] * (j2 > j), x[j3] * (j3 > j)
            for i in range(len(line)):
                line[i] += x0 * (a0[i] - c0) + x1 * (a1[i] - c1) + x2 * (a2[i] - c2) + x3 * (a3[i] - c3)


@kernel
def centre_lines(
    lines: Array, indices: Indices, centre: Floats, rows: Indices, scales: Floats, out: Array
) -> None:
    """out = (lines[indices][:, rows] − centre) × scales, where the rows ascend."""
    count = len(rows)
    is_range = rows[count - 1] - rows[0] == count - 1
    for j in range(len(indices)):
        line, target, middle = lines[indices[j]], out[j], centre[j]
        if is_range:
            line = line[rows[0] :]
            for i in range(count):
                target[i] = (line[i] - middle) * scales[i]
        else:
            for i in range(count):
                target[i] = (line[np.uint64(rows[i])] - middle) * scales[i]


@kernel
def turn_rows(rows: Array, indices: Indices, out: Array, start: int, stop: int) -> None:
    """out[:, start:stop] = rows[start:stop, indices].T, eight rows at a time."""
    for first in range(start, stop - 7, 8):
        some = rows[first:]
        for j in range(len(indices)):
            column, target = np.uint64(indices[j]), out[j, first:]
            for i in range(8):
                target[i] = some[i, column]
    for i in range(stop - (stop - start) % 8, stop):
        for j in range(len(indices)):
            out[j, i] = rows[i, indices[j]]


@kernel
def sum_powers(lines: Array, centre: Floats, vectors: Floats, out: Floats) -> None:
    """For each column, where the lines are columns and d = a − centre: Σ v·d, Σ v·d² and Σ v·|d|³."""
    for j in range(len(centre)):
        line, middle = lines[j], centre[j]
        if len(vectors) % 2:
            u, u1, u2, u3 = vectors[-1], 0.0, 0.0, 0.0
            for i in range(len(line)):
                d1 = line[i] - middle
                d2 = u[i] * d1 * d1
                u1, u2, u3 = u1 + u[i] * d1, u2 + d2, u3 + d2 * abs(d1)
            out[0, -1, j], out[1, -1, j], out[2, -1, j] = u1, u2, u3
        for t in range(0, len(vectors) - 1, 2):
            u, v = vectors[t], vectors[t + 1]
            u1 = u2 = u3 = v1 = v2 = v3 = 0.0
            for i in range(len(line)):
                d1 = line[i] - middle
                d2 = d1 * d1
                d3 = d2 * abs(d1)
                u1, u2, u3 = u1 + u[i] * d1, u2 + u[i] * d2, u3 + u[i] * d3
                v1, v2, v3 = v1 + v[i] * d1, v2 + v[i] * d2, v3 + v[i] * d3
            out[0, t, j], out[1, t, j], out[2, t, j] = u1, u2, u3
            out[0, t + 1, j], out[1, t + 1, j], out[2, t + 1, j] = v1, v2, v3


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
