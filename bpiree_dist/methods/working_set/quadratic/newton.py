"""Newton's steps on the support, where F is smooth. A step is kept only if F falls."""

import math
from typing import Any

from bpiree_dist.methods.working_set.quadratic.cholesky import append_slot, delete_slot, solve
from bpiree_dist.methods.working_set.quadratic.state import (
    CONJUGATE,
    DIRECTION,
    IMAGE,
    PREPARE,
    PRODUCT,
    REMAINDER,
    SOLVED,
    gram_row,
    is_entrywise,
    roughly,
    start_of,
    vector,
    width_of,
)
from bpiree_dist.model.compiler import helper
from bpiree_dist.model.pointers import add_four, add_scaled, floats, inner, integers
from bpiree_dist.penalties.compiled import Handle, terms

ROUNDING = 4e-15  # the share of F within which a fall cannot be told from a rise
_STIFF, _EASED_FROM = 10.0, 256
_ROUGH_CURVATURE = 1e-3  # along a flatter direction, float32 would lose too many digits


@helper
def multiply(s: Any, which: int) -> None:
    """image = H times a vector on the slots."""
    size, rank, slots = s.size, s.rank, integers(s.slots, 0)
    for k in range(width_of(s)):
        given, image = vector(s, which, k), vector(s, IMAGE, k)
        for j in range(size):
            image[j] = 0.0
        for i in range(0, rank, 4):
            i1, i2, i3 = min(i + 1, rank - 1), min(i + 2, rank - 1), min(i + 3, rank - 1)
            a, b, c, d = given[i], given[i1] * (i1 > i), given[i2] * (i2 > i1), given[i3] * (i3 > i2)
            p, q = gram_row(s, slots[i]), gram_row(s, slots[i1])
            r, t = gram_row(s, slots[i2]), gram_row(s, slots[i3])
            add_four(image, a, p, b, q, c, r, d, t, size)
    s.work += width_of(s) * rank * size


@helper
def linearise(s: Any, penalty: Handle, lam: float) -> float:
    """Strike zero blocks from the support, and note F's slope and the penalty's curvature on the rest.

    Returns the largest squared move that the slope asks of one block.
    """
    support, slots = integers(s.support, 0), integers(s.slots, 0)
    x, gradient, width, size = floats(s.x, 0), floats(s.gradient, 0), width_of(s), s.size
    squares, count, rank = floats(s.radial, 0), 0, 0
    for place in range(s.count):
        block, square = support[place], 0.0
        for j in range(start_of(s, block), start_of(s, block + 1)):
            for k in range(width):
                square += x[k * size + j] ** 2
        for j in range(start_of(s, block), start_of(s, block + 1)):
            if square > 0.0:
                slots[rank] = j
                rank += 1
            elif rank < s.factored:
                delete_slot(s, rank, floats(s.scratch, 0), floats(s.scratch, size))
        support[count], squares[count] = block, square
        count += square > 0.0
        floats(s.bar, 0)[block] = math.inf if square > 0.0 else 0.0
    s.count, s.rank, s.is_stiff = count, rank, 0
    remainder, worst, slot = vector(s, REMAINDER, 0), 0.0, 0
    for place in range(count):
        block, length, pulls = support[place], math.sqrt(squares[place]), 0.0
        _, slope, bend = terms(penalty, length, lam)
        factor, curvature = floats(s.factor, 0)[block], floats(s.curvature, 0)[block]
        across, along = (factor * slope / length, factor * bend) if factor * lam > 0.0 else (0.0, 0.0)
        diagonal = along
        if not is_entrywise(s) and width * rank > count:
            diagonal = along if width == 1 and start_of(s, block + 1) == start_of(s, block) + 1 else across
            eased = 1.0 / (curvature + max(along, 0.0)) - 1.0 / (curvature + max(diagonal, 0.0))
            floats(s.easing, 0)[place] = eased / (length * length)
            floats(s.radial, 0)[place] = (along - diagonal) / (length * length)
            s.is_stiff |= diagonal - max(along, 0.0) > _STIFF * curvature
        for j in range(start_of(s, block), start_of(s, block + 1)):
            for k in range(width):
                pull = -(gradient[k * size + j] + across * x[k * size + j])
                pull = 0.0 if s.positive and j >= s.unsigned and x[k * size + j] == 0.0 else pull
                remainder[k * rank + slot] = pull
                pulls += pull * pull
            floats(s.diagonal, 0)[slot], old, new = diagonal, floats(s.shift, 0)[slot], max(diagonal, 0.0)
            if slot < s.factored and abs(new - old) > 0.4 * (new + old) + 1e-6 * curvature:
                s.factored = slot
            slot += 1
        worst = max(worst, pulls / curvature)
    return worst


@helper
def _add_along_blocks(s: Any, given: int, into: int, scales: int) -> None:
    """Add to one vector another's part along each block of x, times that block's number at `scales`."""
    x, size, rank, slot = floats(s.x, 0), s.size, s.rank, 0
    source, target = vector(s, given, 0), vector(s, into, 0)
    for place in range(s.count):
        block, along = integers(s.support, 0)[place], 0.0
        start, members = start_of(s, block), start_of(s, block + 1) - start_of(s, block)
        for i in range(members):
            for k in range(width_of(s)):
                along += x[k * size + start + i] * source[k * rank + slot + i]
        for i in range(members):
            for k in range(width_of(s)):
                target[k * rank + slot + i] += floats(scales, 0)[place] * along * x[k * size + start + i]
        slot += members


@helper
def _precondition(s: Any, bounded: bool) -> None:
    """solved = the remainder over H and the penalty's diagonal: by the factor, or by a cheap stand-in."""
    if s.rough and not s.factored and not bounded:
        roughly(s, REMAINDER)
        return
    rank, slots = s.rank, integers(s.slots, 0)
    remainder, solved = vector(s, REMAINDER, 0), vector(s, SOLVED, 0)
    for k in range(width_of(s)):
        for i in range(rank):
            own = 1.0 if s.factored else floats(s.norms, 0)[slots[i]] + max(floats(s.diagonal, 0)[i], 1e-300)
            held = bounded and floats(s.x, k * s.size)[slots[i]] == 0.0 and slots[i] >= s.unsigned
            solved[k * rank + i] = 0.0 if held else remainder[k * rank + i] / own
        solve(s, vector(s, SOLVED, k))


@helper
def find_direction(s: Any, reduction: float) -> None:
    """Solve Hessian·direction = remainder by conjugate gradients."""
    width, size, rank, slots = width_of(s), s.size, s.rank, integers(s.slots, 0)
    has_blocks = not is_entrywise(s) and rank * width > s.count
    bounded = s.positive != 0 and has_blocks  # entries at zero inside a block must stay there
    allowance = 1e7 + 5.0 * rank * size + s.work
    if rank > s.capacity or bounded or (float(rank) ** 3 - float(s.factored) ** 3) / 6 > allowance:
        s.factored = 0
    else:
        while s.factored < rank:
            append_slot(s)
    remainder, solved, conjugate = vector(s, REMAINDER, 0), vector(s, SOLVED, 0), vector(s, CONJUGATE, 0)
    product, direction = vector(s, PRODUCT, 0), vector(s, DIRECTION, 0)
    diagonal, shift, first, previous = floats(s.diagonal, 0), floats(s.shift, 0), math.inf, math.inf
    # Easing costs the factor's free product, and a small factor soon clears the few stiff blocks without it.
    eases = has_blocks and s.is_stiff != 0 and (not s.factored or (rank > _EASED_FROM and size <= 8 * rank))
    is_free = s.factored > 0 and not eases
    if s.rough and not s.factored:
        roughly(s, PREPARE)
    for iteration in range(40):
        _precondition(s, bounded)
        if eases:
            _add_along_blocks(s, REMAINDER, SOLVED, s.easing)
        energy = inner(remainder, solved, width * rank)
        first = first if iteration else energy
        if iteration and energy <= reduction * first:
            break
        for i in range(width * rank):
            conjugate[i] = solved[i] + (energy / previous * conjugate[i] if iteration else 0.0)
            # The factor's own matrix takes `solved` back to the remainder, so that product comes free.
            product[i] = remainder[i] + (energy / previous * product[i] if iteration else 0.0)
        if not s.factored and s.rough:
            roughly(s, CONJUGATE)
        elif not is_free:
            multiply(s, CONJUGATE)
        curved, exact = solved, is_free and not has_blocks  # `solved` is spent, and takes Hessian·conjugate
        for k in range(width):
            for i in range(rank):
                known = product[k * rank + i] if is_free else vector(s, IMAGE, k)[slots[i]]
                lacking = diagonal[i] - shift[i] if is_free else diagonal[i]
                curved[k * rank + i] = known + lacking * conjugate[k * rank + i]
                exact = exact and lacking == 0.0
        if has_blocks:
            _add_along_blocks(s, CONJUGATE, SOLVED, s.radial)
        bend, previous = inner(conjugate, curved, width * rank), energy
        length = energy / bend if bend > 0.0 else 8.0  # where F falls ever faster, go far and come back
        for i in range(width * rank):
            direction[i] = length * conjugate[i] + (direction[i] if iteration else 0.0)
            remainder[i] -= length * curved[i]
        if exact or not bend > 0.0:
            break


@helper
def search_line(s: Any, penalty: Handle, lam: float, may_round: bool) -> float:
    """Move along the direction while F falls, stopping each block at zero. Returns the share gone."""
    width, size, rank, slots = width_of(s), s.size, s.rank, integers(s.slots, 0)
    x, gradient = floats(s.x, 0), floats(s.gradient, 0)
    direction, change, image = vector(s, DIRECTION, 0), vector(s, SOLVED, 0), vector(s, IMAGE, 0)
    length, first_zero = 1.0, math.inf
    for attempt in range(20):
        rise = level = 0.0
        slot = 0
        for place in range(s.count):
            block = integers(s.support, 0)[place]
            members, factor = start_of(s, block + 1) - start_of(s, block), floats(s.factor, 0)[block]
            signed = s.positive and start_of(s, block) >= s.unsigned
            old = new = along = 0.0
            for i in range(slot, slot + members):
                for k in range(width):
                    value, step = x[k * size + slots[i]], length * direction[k * rank + i]
                    along += value * step
                    change[k * rank + i] = step = -value if signed and step < -value else step
                    old, new = old + value * value, new + (value + step) ** 2
            if along < 0.0 and (factor > 0.0 or signed):
                first_zero = min(first_zero, -length * old / along)
                if old + along < 1e-13 * old:
                    new = 0.0
                    for i in range(slot, slot + members):
                        for k in range(width):
                            change[k * rank + i] = -x[k * size + slots[i]]
            if factor > 0.0:
                before = terms(penalty, math.sqrt(old), lam)[0]
                rise += factor * (terms(penalty, math.sqrt(new), lam)[0] - before)
                level += factor * before
            slot += members
        if not (may_round and s.rough and roughly(s, SOLVED) > _ROUGH_CURVATURE):
            multiply(s, SOLVED)
        for k in range(width):
            for i in range(rank):
                rise += change[k * rank + i] * (
                    gradient[k * size + slots[i]] + 0.5 * image[k * size + slots[i]]
                )
        if rise <= ROUNDING * level:
            for k in range(width):
                for i in range(rank):
                    x[k * size + slots[i]] += change[k * rank + i]
            add_scaled(gradient, 1.0, image, width * size)
            return length if length < first_zero else min(length, 0.99)
        # A large support may have many blocks to lose, which one at a time would take long.
        gently = rank > 64 and attempt < 3 and length > 3.0 * first_zero
        length = first_zero if length > first_zero * (1.0 + 1e-9) and not gently else length / 3.0
    return 0.0
