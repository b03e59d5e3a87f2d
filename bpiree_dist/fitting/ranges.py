"""Keep a run within the range of float64: beyond it, an answer can be empty or NaN and yet seem at rest."""

import math
from typing import Any

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.fitting.options import Options
from bpiree_dist.fitting.preparation import Prepared, prepare
from bpiree_dist.fitting.times import with_tied_times
from bpiree_dist.losses.base import ShippedLoss
from bpiree_dist.methods.base import Solution
from bpiree_dist.model.checks import check_size
from bpiree_dist.penalties.base import Penalty, innermost, is_shipped

LARGEST_LAM = 1e300
LARGEST_RATIO = 1e200
LARGEST_FACTOR = 1e150  # of anything that is squared, or multiplied by another such number


def prepare_checked(A: Any, B: Any, penalty: Penalty, options: Options) -> Prepared:
    """`prepare`, with every number in range and survival times tied."""
    if hasattr(options.sample_weight, "dtype"):  # before their sum overflows
        weights = np.asarray(options.sample_weight)
        if weights.dtype == np.float64:
            check_size("sample_weight", weights[np.isfinite(weights)], LARGEST_FACTOR, may_be_tiny=True)
    prepared = prepare(A, B, penalty, options)
    problem = prepared.problem
    check_parameters(penalty)
    check_parameters(problem.loss)
    check_scalar("the mean of sample_weight", problem.total_weight / problem.matrix.shape[0], LARGEST_FACTOR)
    if (factors := problem.penalty_factor) is not None and factors.any():  # a huge one just bars its column
        least = factors[factors > 0].min()
        check_scalar("the least penalty_factor above 0", least if least < np.inf else 1.0, LARGEST_FACTOR)
    check_scalar("l2", problem.l2 or 0.0, LARGEST_FACTOR)
    check_scalar("sum_to", problem.sum_to or 0.0, LARGEST_FACTOR)
    if prepared.response.offset is not None:
        check_size("offset", prepared.response.offset, LARGEST_FACTOR, may_be_tiny=True)
    if prepared.x0 is not None:
        check_size("x0", prepared.x0.data, LARGEST_FACTOR, may_be_tiny=True)
    return with_tied_times(prepared)


def check_scalar(name: str, value: float, largest: float) -> None:
    """As `check_size`, without the cost of arrays, which a small fit would feel."""
    if value and not 1 / largest <= abs(value) <= largest:
        check_size(name, value, largest)


def check_parameters(part: object) -> None:
    """Those of a shipped penalty or loss."""
    if isinstance(part, Penalty) and is_shipped(part):
        part = innermost(part)
    elif not isinstance(part, ShippedLoss):
        return
    for name, value in vars(part).items():
        if isinstance(value, int | float):
            check_scalar(f"{type(part).__name__}'s {name}", float(value), LARGEST_FACTOR)


def check_in_range(solutions: list[Solution]) -> None:
    """Numbers that are each in range may still overflow together."""
    for solution in solutions:
        if not math.isfinite(solution.lam):
            raise InputError("λ overflows; give a smaller lam_ratio, or rescale A or B")
        if solution.optimality < math.inf and not math.isfinite(solution.objective):
            raise InputError(f"the objective overflows at lam={solution.lam:.6g}; rescale λ, A or B")
