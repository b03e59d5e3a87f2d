"""Between correlated columns no single entry can move, although a swap would lower F.

descend
repeat while F falls
    price the moves
    for each, best first, until a few have failed
        make it, refit the support, and undo it unless F fell
    descend
"""

from typing import Any

from bpiree_dist.methods.working_set.quadratic.descent import (
    KEEP_FACTOR,
    LAST_INDEX,
    NO_JUMPS,
    SCORE,
    SUPPORT_ONLY,
)
from bpiree_dist.methods.working_set.quadratic.prices import ENTERING, GAIN, LEAVING, VALUES, price
from bpiree_dist.methods.working_set.quadratic.state import Routine, call_routine, start_of, width_of
from bpiree_dist.model.compiler import helper
from bpiree_dist.model.pointers import Pointer, bits_of, copy, floats

_BUDGET = 4e7  # multiplications for rounds of swaps, beyond the first few
_FAILURES = 3  # trials that may fail in one round


def room_for(rank: int, size: int, width: int, largest_block: int) -> int:
    """How many numbers `swap` may need, for a support of so many variables."""
    return (rank + 2 * width + 4) * size + (2 * rank + 2) * (VALUES + width * largest_block)


@helper
def _replace_block(s: Any, block: int, move: Pointer, enters: bool) -> bool:
    """Returns whether the block was in the support. One that enters gets the move's values."""
    x, was_used, count = floats(s.x, 0), False, 0
    for k in range(width_of(s)):
        for j in range(k * s.size + start_of(s, block), k * s.size + start_of(s, block + 1)):
            was_used, x[j] = was_used or x[j] != 0.0, move[VALUES + count] if enters else 0.0
            count += 1
    return was_used


@Routine
def swap(s: Any, flags: int, rounds: int) -> float:
    """As `descend`. Where the state has room for proposals, x stays, and the refitted moves go there."""
    x, entries, stride = floats(s.x, 0), width_of(s) * s.size, VALUES + width_of(s) * s.largest_block
    proposes, proposed, kept = s.most_proposals > 0, 0, floats(s.room, 0)
    trying = KEEP_FACTOR | SUPPORT_ONLY | (NO_JUMPS if proposes else 0)
    objective = call_routine(s.descend, (s.location, flags, 0 if proposes else rounds))
    for turn in range(rounds):
        at_rest, count, before = s.at_rest, s.count, objective
        if s.is_full or not (at_rest or proposes):
            break
        moves = s.room + 8 * (entries + (s.rank + width_of(s) + 4) * s.size)
        price(s, (s.terms, s.shrink, s.parameters), s.room + 8 * entries, moves, stride)
        copy(kept, x, entries)
        chances = s.most_proposals or _FAILURES + count // 16
        while chances:
            best = 0
            for k in range(2 * count + 2):
                best = max(best, (bits_of(floats(moves, k * stride)[GAIN]) & SCORE) | (LAST_INDEX - k))
            if best <= LAST_INDEX:
                break
            move = floats(moves, (LAST_INDEX - (best & LAST_INDEX)) * stride)
            move[GAIN], leaving, entering = 0.0, int(move[LEAVING]), int(move[ENTERING])
            is_possible = leaving < 0 or _replace_block(s, leaving, move, False)
            if is_possible and (entering < 0 or not _replace_block(s, entering, move, True)):
                trial = call_routine(s.descend, (s.location, trying, rounds))
                if proposes:
                    copy(floats(s.proposals, proposed * entries), x, entries)
                    proposed += 1
                elif trial < objective - 0.1 * s.tolerance**2 - 1e-13 * abs(objective):
                    objective = trial
                    copy(kept, x, entries)
                    continue
                chances -= 1
            copy(x, kept, entries)
        s.at_rest, s.most_proposals = at_rest, proposed
        if not objective < before:
            break
        objective = call_routine(s.descend, (s.location, KEEP_FACTOR, rounds))
        if (turn - 1) * (2e6 + float(count * count * s.size)) >= _BUDGET:
            break
    return objective
