"""Solve for many values of λ at once."""

import os
from typing import Any

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.fitting.arguments import real_array
from bpiree_dist.fitting.driver import drive, make_goal, warn_unless_converged
from bpiree_dist.fitting.options import parse_options
from bpiree_dist.fitting.outcomes import Path
from bpiree_dist.fitting.preparation import Prepared, prepare
from bpiree_dist.model.checks import check_count, check_number
from bpiree_dist.model.problem import Goal
from bpiree_dist.penalties import Penalty
from bpiree_dist.reports.delivery import Delivery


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
    delivery = Delivery("solve_path", options, out=out)
    prepared = prepare(A, B, penalty, parse_options(options))
    goal = path_goal(prepared, lams, n_lams, lam_min_ratio, max_nonzeros)
    with delivery:
        [(path, _)] = drive(prepared, goal, delivery)
        delivery.finish(path)
    warn_unless_converged(path)
    return path


def path_goal(
    prepared: Prepared, lams: Any, n_lams: int | None, lam_min_ratio: float | None, max_nonzeros: int | None
) -> Goal:
    if lams is not None:
        if n_lams is not None or lam_min_ratio is not None:
            raise InputError("give either lams or an automatic grid (n_lams, lam_min_ratio), and not both")
        values = np.atleast_1d(real_array("lams", lams))
        if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values > 0)).all():
            raise InputError("lams must be a list of one or more finite numbers above 0")
        return make_goal(prepared, tuple(np.sort(values)[::-1].tolist()), False, max_nonzeros=max_nonzeros)
    n, q = prepared.problem.matrix.shape
    count = 100 if n_lams is None else check_count("n_lams", n_lams)
    last = (0.01 if n < q else 0.001) if lam_min_ratio is None else lam_min_ratio
    shares = np.geomspace(1.0, check_number("lam_min_ratio", last, above=0, below=1), count)
    limits = {"max_nonzeros": max_nonzeros, "stop_saturated": True, "by_threshold": lam_min_ratio is None}
    return make_goal(prepared, tuple(shares.tolist()), True, **limits)
