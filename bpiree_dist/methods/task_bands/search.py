"""Where the search has seen only a rough sketch of B, mend the support on all the tasks.

    repeat
        price dropping or adding each group of the working set, while the others are refitted
        make the likeliest moves in turn, and settle after each, until one lowers F

In settling after a drop, a rival may take the free place.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from bpiree_dist.methods.task_bands.moves import charges
from bpiree_dist.methods.task_bands.reweighting import Subproblem, Trial
from bpiree_dist.methods.task_bands.ridge import Ridge
from bpiree_dist.model.arrays import Floats

_MOST_MOVES = 60
_MOST_FAILURES = 3  # of each kind of move, from one point
_WORTH_A_TRY = 1.5  # a move's cost over its saving; the prices hold the others' weights, and so are too high


def mend(subproblem: Subproblem, now: Trial, least_gain: float) -> Trial:
    for _ in range(_MOST_MOVES):
        for group, size in chain(_drops(subproblem, now), _additions(subproblem, now)):
            sizes = now.standing.sizes
            sizes[group] = size
            trial = subproblem.settle(subproblem.evaluate(sizes))
            if trial.objective < now.objective - max(now.rounding, least_gain):
                now = trial
                break
        else:
            break
    return now


def _drops(subproblem: Subproblem, now: Trial) -> Iterator[tuple[int, float]]:
    """Each saves its penalty, and costs a rise in the loss."""
    columns = subproblem.columns
    standing = now.standing
    savings = charges(columns.problem, subproblem.lam, standing.factor, standing.sizes)
    used = np.flatnonzero(savings)
    squares = standing.squares[used]
    curvatures = squares / now.sensitivity.diagonal()[used] * columns.largest_norm
    costs = 0.5 * squares * (curvatures + standing.ridge[used])
    for place in _likeliest(costs / savings[used]):
        yield int(used[place]), 0.0


def _additions(subproblem: Subproblem, now: Trial) -> Iterator[tuple[int, float]]:
    """Each is priced at the size that it would take without its penalty."""
    columns = subproblem.columns
    standing = now.standing
    apart = columns.by_group(Ridge(columns, now.sizes, subproblem.lam).curvatures_apart())
    is_open = (standing.squares == 0) & (standing.imbalances > 0) & (apart > 1e-8 * standing.norm)
    unused = np.flatnonzero(is_open & (standing.factor > 0))
    pulls = np.sqrt(standing.imbalances[unused])
    sizes = pulls / apart[unused]
    costs = charges(columns.problem, subproblem.lam, standing.factor[unused], sizes)
    with np.errstate(over="ignore"):  # a huge factor bars its group
        ratios = costs / (0.5 * pulls * sizes)
    for place in _likeliest(ratios):
        yield int(unused[place]), float(sizes[place])


def _likeliest(ratios: Floats) -> list[int]:
    order = ratios.argsort(kind="stable")[:_MOST_FAILURES]
    return order[ratios[order] < _WORTH_A_TRY].tolist()
