"""Arithmetic on the pool's columns, centred and scaled on the fly. Only this file knows dense from sparse."""

import math
from typing import Any

import numpy as np

from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.model.compiler import helper


@helper
def inner(x: Floats, y: Floats) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@helper
def add_scaled(y: Floats, scale: float, x: Floats) -> None:
    for i in range(len(x)):
        y[i] += scale * x[i]


@helper
def column_dot(data: Floats, rows: Array, entry: Any, vector: Floats, vector_sum: float) -> float:
    total, centre, start = 0.0, entry.centre, np.uint64(entry.start)
    if len(rows) == 0:
        for i in range(len(vector)):
            total += (data[start + np.uint64(i)] - centre) * vector[i]
        return total * entry.unit
    for k in range(start, np.uint64(entry.stop)):
        total += data[k] * vector[rows[k]]
    return (total - centre * vector_sum) * entry.unit


@helper
def two_by_four(data: Floats, first: Any, second: Any, vectors: Floats, out: Floats, at: int) -> None:
    """out[:, at : at + 2] = four vectors times two dense columns, with a third of the loads of eight dots."""
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = 0.0
    start_a, centre_a, start_b, centre_b = (
        np.uint64(first.start),
        first.centre,
        np.uint64(second.start),
        second.centre,
    )
    for i in range(np.uint64(vectors.shape[1])):
        a, b = data[start_a + i] - centre_a, data[start_b + i] - centre_b
        v0, v1, v2, v3 = vectors[0, i], vectors[1, i], vectors[2, i], vectors[3, i]
        a0, a1, a2, a3 = a0 + a * v0, a1 + a * v1, a2 + a * v2, a3 + a * v3
        b0, b1, b2, b3 = b0 + b * v0, b1 + b * v1, b2 + b * v2, b3 + b * v3
    out[0, at], out[1, at], out[2, at], out[3, at] = a0, a1, a2, a3
    out[0, at + 1], out[1, at + 1], out[2, at + 1], out[3, at + 1] = b0, b1, b2, b3
    for k in range(4):
        out[k, at] *= first.unit
        out[k, at + 1] *= second.unit


@helper
def column_add(data: Floats, rows: Array, entry: Any, scale: float, weights: Floats, vector: Floats) -> float:
    """vector += scale·weights·column. Returns the multiple of `weights` that is still to be added.

    A sparse column leaves its centring to the caller in this way, so that a step stays sparse.
    """
    centre, start = entry.centre, np.uint64(entry.start)
    scale *= entry.unit
    if len(rows) == 0:
        for i in range(len(vector)):
            vector[i] += scale * weights[i] * (data[start + np.uint64(i)] - centre)
        return 0.0
    for k in range(start, np.uint64(entry.stop)):
        vector[rows[k]] += scale * weights[rows[k]] * data[k]
    return -scale * centre


@helper
def frame_column(
    mean: float, spread: float, total: float, intercept: bool, standardize: bool
) -> tuple[float, float, float]:
    """`Problem.column_frame` for one column, with the inverse of its scale."""
    level = total * mean * mean
    if spread <= 1e-26 * level:
        spread = 0.0
    unit = math.sqrt(total / spread) if standardize and spread > 0.0 else 1.0
    return mean if intercept else 0.0, unit, (spread if intercept else spread + level) * unit * unit


@helper
def measure_column(data: Floats, rows: Array, entry: Any, weights: Floats, run: Any) -> int:
    """Set the entry's centre, unit and curvature. Returns its nonzeros."""
    entry.centre, entry.unit = 0.0, 1.0
    mean = 0.0
    if run.has_intercept or run.standardize:
        mean = column_dot(data, rows, entry, weights, 0.0) / run.total_weight
    spread, nonzeros, start = 0.0, 0, np.uint64(entry.start)
    if len(rows) == 0:
        for i in range(len(weights)):
            value = data[start + np.uint64(i)]
            spread += weights[i] * (value - mean) * (value - mean)
            nonzeros += value != 0.0
    else:
        absent = run.total_weight
        for k in range(start, np.uint64(entry.stop)):
            spread += weights[rows[k]] * (data[k] - mean) * (data[k] - mean)
            absent -= weights[rows[k]]
            nonzeros += data[k] != 0.0
        if absent > 1e-12 * run.total_weight:
            spread += absent * mean * mean
    entry.centre, entry.unit, norm = frame_column(
        mean, spread, run.total_weight, run.has_intercept != 0, run.standardize != 0
    )
    entry.curvature = run.loss_bound * norm
    return nonzeros
