"""Price the moves that add a block, drop one or swap two, while the rest of the support is refitted.

Between correlated columns no single entry can move although such a move would lower F. The prices take
the penalty as linear in the other blocks, and the columns within a group as unrelated.
"""

import math
from typing import Any

from bpiree_dist.methods.working_set.quadratic.descent import LAST_INDEX, SCORE
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.compiler import kernel
from bpiree_dist.model.pointers import add_scaled, address_of, bits_of, floats, integers
from bpiree_dist.penalties.compiled import Handle, shrink, terms


@kernel
def price(
    state: Any,
    penalty: Handle,
    lam: float,
    xs: Floats,
    linears: Floats,
    factor: Floats,
    anchored: bool,
    gains: Floats,
    blocks: Indices,
    values: Floats,
    room: Floats,
) -> None:
    """For each problem, and each block of its support or none, find the best block to put in its place.

    A move has its gain in F, its (leaving, entering) blocks, −1 for none, and the entering values. Moves
    that fall a little short are given a gain too: the penalty is concave, so they may do better.
    `room` has a row of variables for each slot, two for each row of x, and five more.
    """
    s = state[0]
    size, width, starts, base = s.size, s.width, integers(s.starts, 0), address_of(room)
    support, slots = integers(s.scratch, 0), integers(s.scratch, size + 1)
    apart, curvature, open_to = floats(base, 0), floats(base, size), floats(base, 2 * size)
    worth, inverse = floats(base, 3 * size), floats(base, 4 * size)
    gradient_at, dropped_at, table_at = 5 * size, (5 + width) * size, (5 + 2 * width) * size
    for lane in range(len(xs)):
        x, linear = (
            floats(address_of(xs), lane * width * size),
            floats(address_of(linears), lane * width * size),
        )
        count = rank = 0
        for block in range(s.blocks):
            square = 0.0
            for j in range(starts[block], starts[block + 1]):
                for k in range(width):
                    square += x[k * size + j] ** 2
            for j in range(starts[block], starts[block + 1]):
                apart[j] = floats(s.gram, j * s.stride)[j]
                open_to[j], slots[rank] = square == 0.0 and factor[block] > 0.0 and apart[j] > 0.0, j
                rank += square > 0.0
            support[count] = block
            count += square > 0.0
        gradient = floats(base, gradient_at)
        for j in range(width * size):
            gradient[j] = linear[j]

        # Sweep the support out of its rows of H. Row i becomes how slot i follows each other variable,
        # and on the support, the inverse of H.
        for i in range(rank):
            row, products = floats(base, table_at + i * size), floats(s.gram, slots[i] * s.stride)
            for j in range(size):
                row[j] = products[j]
            for k in range(0 if anchored else width):
                add_scaled(floats(base, gradient_at + k * size), x[k * size + slots[i]], products, size)
        for i in range(rank):
            row, own = floats(base, table_at + i * size), floats(s.gram, slots[i] * s.stride)[slots[i]]
            pivot = 1.0 / (max(row[slots[i]], 0.0) + 1e-12 * own + 1e-300)
            row[slots[i]] = 1.0
            for j in range(size):
                apart[j] -= row[j] * row[j] * pivot
                row[j] *= pivot
            for other in range(rank):
                if other != i:
                    into = floats(base, table_at + other * size)
                    weight, into[slots[i]] = into[slots[i]], 0.0
                    add_scaled(into, -weight, row, size)
        for i in range(rank):
            inverse[i] = 1.0 / floats(base, table_at + i * size)[slots[i]]

        at_zero, slot, dropped = terms(penalty, 0.0, lam)[0], 0, floats(base, dropped_at)
        for place in range(count + 1):
            leaving, cost, slack, square = support[place] if place < count else -1, 0.0, 0.0, 0.0
            for j in range(width * size):
                dropped[j] = gradient[j]
            for j in range(size):
                curvature[j] = max(apart[j], 1e-100)
            for _ in range(starts[leaving + 1] - starts[leaving] if leaving >= 0 else 0):
                row, stiffness = floats(base, table_at + slot * size), inverse[slot]
                for k in range(width):
                    value = x[k * size + slots[slot]]
                    add_scaled(floats(base, dropped_at + k * size), -value * stiffness, row, size)
                    cost, square = cost + 0.5 * value * value * stiffness, square + value * value
                for j in range(size):
                    curvature[j] += row[j] * row[j] * stiffness
                slot += 1
            if leaving >= 0:
                if factor[leaving] == 0.0:
                    continue
                value, slope, _ = terms(penalty, math.sqrt(square), lam)
                refund = factor[leaving] * (value - at_zero - slope * math.sqrt(square))
                cost, slack = cost - refund, 0.1 * refund
                gains[lane, 2 * place + 1], blocks[lane, 2 * place + 1, 0] = slack - cost, leaving
            for k in range(width):
                pulls, signed = floats(base, dropped_at + k * size), s.positive != 0
                for j in range(size):
                    pulls[j] = min(pulls[j], 0.0) if signed else pulls[j]
                    worth[j] = pulls[j] * pulls[j] * open_to[j] / curvature[j] + (worth[j] if k else 0.0)
            for block in range(s.blocks if s.blocks < size else 0):
                total = 0.0
                for j in range(starts[block], starts[block + 1]):
                    total += worth[j]
                worth[block] = total
            best = 0
            for block in range(s.blocks):
                best = max(best, (bits_of(worth[block]) & SCORE) | (LAST_INDEX - block))
            if best <= LAST_INDEX:
                continue
            entering, square = LAST_INDEX - (best & LAST_INDEX), 0.0
            for k in range(width):
                for j in range(starts[entering], starts[entering + 1]):
                    square += (dropped[k * size + j] / curvature[j]) ** 2
            wish, stiffness = math.sqrt(square), worth[entering] / square
            # Where the prox is zero, the move may yet pay through the others' concavity.
            length = max(shrink(penalty, wish, factor[entering] / stiffness, lam), 0.6 * wish)
            cost += stiffness * length * (0.5 * length - wish)
            charge, slope, _ = terms(penalty, length, lam)
            cost += factor[entering] * (charge - at_zero)
            slack = slack or 0.1 * factor[entering] * (charge - at_zero - slope * length)
            gains[lane, 2 * place] = slack - cost
            blocks[lane, 2 * place, 0], blocks[lane, 2 * place, 1] = leaving, entering
            for k in range(width):
                for j in range(starts[entering], starts[entering + 1]):
                    value = -dropped[k * size + j] / curvature[j] * length / wish
                    values[lane, 2 * place, k, j - starts[entering]] = value
