"""An upper triangular R, with RᵀR the support's Gram matrix plus a shift, kept as slots come and go.

Its diagonal is stored inverted, since a division would hold up each step of a solve.
"""

import math
from typing import Any

from bpiree_dist.methods.working_set.quadratic.state import gram_row
from bpiree_dist.model.compiler import helper
from bpiree_dist.model.pointers import Pointer, add_scaled, floats, inner, integers

RIDGE = 1e-12  # keeps the factor whole when columns are duplicates, or outnumber the rows


@helper
def solve(s: Any, vector: Pointer) -> None:
    """vector = (RᵀR)⁻¹ vector."""
    size, stride = s.factored, s.capacity
    for i in range(size):
        row = floats(s.cholesky, i * stride)
        vector[i] = (vector[i] - inner(row, vector, i)) * row[i]
    for i in range(size - 1, -1, -1):
        row = floats(s.cholesky, i * stride)
        vector[i] *= row[i]
        add_scaled(vector, -vector[i], row, i)


@helper
def append_slot(s: Any) -> None:
    """R is stored by column, so this fills one more row of the array."""
    size, slots = s.factored, integers(s.slots, 0)
    products, new = gram_row(s, slots[size]), floats(s.cholesky, size * s.capacity)
    shift = max(floats(s.diagonal, 0)[size], 0.0)
    square = rest = products[slots[size]] + shift
    for i in range(size):
        row = floats(s.cholesky, i * s.capacity)
        new[i] = (products[slots[i]] - inner(row, new, i)) * row[i]
        rest -= new[i] * new[i]
    new[size] = 1.0 / math.sqrt(max(rest, 0.0) + RIDGE * square + 1e-300)
    floats(s.shift, 0)[size] = shift
    s.factored += 1


@helper
def delete_slot(s: Any, slot: int, cosines: Pointer, sines: Pointer) -> None:
    """Close the gap, and rotate pairs of rows until the factor is triangular again."""
    s.factored -= 1
    for j in range(slot, s.factored):
        old, new = floats(s.cholesky, (j + 1) * s.capacity), floats(s.cholesky, j * s.capacity)
        for i in range(slot):
            new[i] = old[i]
        upper = old[slot]
        for i in range(slot, j):
            new[i], upper = (
                cosines[i] * upper + sines[i] * old[i + 1],
                cosines[i] * old[i + 1] - sines[i] * upper,
            )
        lower = 1.0 / old[j + 1]
        new[j] = 1.0 / math.sqrt(upper * upper + lower * lower)
        cosines[j], sines[j] = upper * new[j], lower * new[j]
        floats(s.shift, 0)[j] = floats(s.shift, 0)[j + 1]
