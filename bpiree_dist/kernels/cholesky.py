"""An upper triangular factor R of a Gram matrix RᵀR, kept up to date as columns come and go."""

import math

from bpiree_dist.kernels.columns import add_scaled, inner
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.compiler import helper

_RIDGE = 1e-12  # keeps the factor whole when columns are duplicates, or outnumber the rows


@helper
def solve_lower(factor: Floats, size: int, vector: Floats) -> None:
    """vector = R⁻ᵀ vector."""
    for i in range(size):
        if vector[i] != 0.0:
            vector[i] /= factor[i, i]
            add_scaled(vector[i + 1 : size], -vector[i], factor[i, i + 1 : size])


@helper
def solve_upper(factor: Floats, size: int, vector: Floats) -> None:
    """vector = R⁻¹ vector."""
    for i in range(size - 1, -1, -1):
        vector[i] = (vector[i] - inner(factor[i, i + 1 : size], vector[i + 1 : size])) / factor[i, i]


@helper
def multiply_gram(factor: Floats, size: int, vector: Floats, out: Floats) -> None:
    """out = RᵀR vector."""
    for i in range(size):
        out[i] = 0.0
    for i in range(size):
        row = factor[i, i:size]
        add_scaled(out[i:size], inner(row, vector[i:size]), row)


@helper
def append_column(factor: Floats, size: int, products: Floats, square: float) -> None:
    """Add a column, given its products with the others (which are overwritten) and with itself."""
    solve_lower(factor, size, products)
    rest = square
    for i in range(size):
        factor[i, size] = products[i]
        rest -= products[i] * products[i]
    factor[size, size] = math.sqrt((rest if rest > 0.0 else 0.0) + _RIDGE * square)


@helper
def delete_column(factor: Floats, size: int, column: int) -> None:
    """Close the gap, then rotate pairs of rows until the factor is triangular again."""
    for i in range(size):
        tail = factor[i, column if column >= i else i - 1 : size]
        for j in range(len(tail) - 1):
            tail[j] = tail[j + 1]
    for i in range(column, size - 1):
        upper, lower = factor[i, i : size - 1], factor[i + 1, i : size - 1]
        length = math.sqrt(upper[0] * upper[0] + lower[0] * lower[0])
        cosine, sine = upper[0] / length, lower[0] / length
        for j in range(len(upper)):
            upper[j], lower[j] = cosine * upper[j] + sine * lower[j], cosine * lower[j] - sine * upper[j]
