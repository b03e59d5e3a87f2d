"""Solve for many values of λ at once."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.fitting.arguments import real_array
from bpiree_dist.fitting.concavity import warn_if_lasso
from bpiree_dist.fitting.driver import drive, make_goal, warn_unless_converged
from bpiree_dist.fitting.options import parse_options
from bpiree_dist.fitting.outcomes import Path
from bpiree_dist.fitting.preparation import Prepared
from bpiree_dist.fitting.ranges import LARGEST_LAM, LARGEST_RATIO, prepare_checked
from bpiree_dist.model.checks import check_count, check_number, check_size
from bpiree_dist.model.problem import Goal
from bpiree_dist.penalties import Penalty
from bpiree_dist.reports.delivery import Delivery

_MOST_LAMS = 100_000  # each has a result of its own


def solve_path(
    A: Any,
    B: Any = None,
    *,
    penalty: Penalty,
    lams: Any = None,
    n_lams: int | None = None,
    lam_min_ratio: float | None = None,
    max_nonzeros: int | None = None,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Path:
    """Solve from the largest λ down, each fit starting from the one before.

    Args:
        lams: the values of λ, in any order; the path holds them from the largest down.
        n_lams: without `lams`, how many values to space evenly in log λ from λ_max down (100).
        lam_min_ratio: the last of those values, as a share of λ_max. By default it is where the gradient
            that lets an entry in has fallen to 0.01 of its first value (0.001 where n ≥ q).
        max_nonzeros: end the path before the first λ at which a task has more nonzeros.

    Without `lams` and `lam_min_ratio`, a path also ends once the fit explains 99.9% of the loss that the
    intercept and the unpenalised columns leave. The other arguments are those of `solve`.
    """
    shared = parse_options(options, solve_path)
    grid = Grid(lams, n_lams, lam_min_ratio, max_nonzeros)
    delivery = Delivery("solve_path", options, out=out)
    prepared = prepare_checked(A, B, penalty, shared)
    goal = grid.goal(prepared)
    with delivery:
        path = Path.of(drive(prepared, goal, delivery)[0].path)
        delivery.finish(path)
    warn_unless_converged(path)
    warn_if_lasso(prepared, path[-1])
    return path


@dataclass(frozen=True)
class Grid:
    """The values of λ that were asked for. They are checked before any data are read."""

    lams: Any
    n_lams: int | None
    lam_min_ratio: float | None
    max_nonzeros: int | None

    def __post_init__(self) -> None:
        if self.lams is not None:
            if self.n_lams is not None or self.lam_min_ratio is not None:
                raise InputError(
                    "give either lams or an automatic grid (n_lams, lam_min_ratio), and not both"
                )
            values = np.atleast_1d(real_array("lams", self.lams))
            if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values >= 0)).all():
                raise InputError("lams must be a list of one or more finite numbers, none below 0")
            check_size("a value of lams", values, LARGEST_LAM)
        if self.n_lams is not None:
            check_count("n_lams", self.n_lams, at_most=_MOST_LAMS)
        if self.lam_min_ratio is not None:
            last = check_number("lam_min_ratio", self.lam_min_ratio, above=0, below=1)
            check_size("lam_min_ratio", last, LARGEST_RATIO)

    def goal(self, prepared: Prepared) -> Goal:
        if self.lams is not None:
            values = np.sort(np.atleast_1d(real_array("lams", self.lams)))[::-1]
            return make_goal(prepared, tuple(values.tolist()), False, max_nonzeros=self.max_nonzeros)
        n, q = prepared.problem.matrix.shape
        last = float(self.lam_min_ratio or (0.01 if n < q else 0.001))
        return make_goal(
            prepared,
            tuple(np.geomspace(1.0, last, self.n_lams or 100).tolist()),
            True,
            max_nonzeros=self.max_nonzeros,
            stop_saturated=prepared.problem.sum_to is None,  # which judges by the loss at X = 0
            by_threshold=self.lam_min_ratio is None,
        )
