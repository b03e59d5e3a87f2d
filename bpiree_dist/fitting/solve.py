"""Solve for one λ."""

import os
from collections.abc import Sized
from dataclasses import replace
from typing import Any

from bpiree_dist.errors import InputError
from bpiree_dist.fitting.concavity import warn_if_lasso
from bpiree_dist.fitting.constraints import lam_of_each_task
from bpiree_dist.fitting.driver import drive, make_goal, warn_unless_converged
from bpiree_dist.fitting.options import parse_options
from bpiree_dist.fitting.outcomes import Result
from bpiree_dist.fitting.ranges import LARGEST_LAM, LARGEST_RATIO, check_scalar, prepare_checked
from bpiree_dist.model.checks import check_number, check_size
from bpiree_dist.penalties import Penalty
from bpiree_dist.reports.delivery import Delivery


def solve(
    A: Any,
    B: Any = None,
    *,
    penalty: Penalty,
    lam: Any = None,
    lam_ratio: float | None = None,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Result:
    """Minimise loss(AX, B) + penalty(X) at one λ.

    Args:
        A: a store, a file, or an array (NumPy, SciPy sparse, Zarr, Dask, DataFrame), n×q.
        B: a vector or an n×t matrix, in memory or on disk. May be left out where A carries its targets.
        penalty: for example `Lp(0.5)`, `Log(0.1)`, `MCP(3)` or `L1()`.
        lam: λ itself, or one for each task; 0 is no penalty. The squared loss is a sum over rows, and the
            logistic loss a mean.
        lam_ratio: λ as a share of λ_max, the least λ at which no penalised entry leaves zero.
        out: a new path to which the result is written, batch by batch as tasks finish. With a
            checkpoint, a file that this same call wrote earlier is kept.
        **options: loss, intercept, standardize, sample_weight, offset, covariates, penalty_factor,
            positive, bounds, allowed, exclude, sum_to, l2, x0, match, drop_missing, method, tol,
            max_sweeps, seed, callback, progress, memory, threads, client, cluster, checkpoint and
            checkpoint_every; docs/reference.md describes them.
    """
    shared = parse_options(options, solve)
    if (lam is None) == (lam_ratio is None):
        raise InputError("give either lam or lam_ratio (a share of λ_max), and not both")
    is_per_task = isinstance(lam, Sized) and not isinstance(lam, str) and getattr(lam, "ndim", 1) > 0
    if lam is None:
        level = check_number("lam_ratio", lam_ratio, above=0)
        check_scalar("lam_ratio", level, LARGEST_RATIO)
    elif not is_per_task:
        level = check_number("lam", lam, at_least=0) + 0.0
        check_scalar("lam", level, LARGEST_LAM)
    delivery = Delivery("solve", options, out=out)
    prepared = prepare_checked(A, B, penalty, shared)
    if is_per_task:
        lams = lam_of_each_task(lam, prepared.problem, prepared.response)
        check_size("lam", lams, LARGEST_LAM)
        prepared = replace(prepared, response=replace(prepared.response, lams=lams))
        level = float(lams.max())
    goal = make_goal(prepared, (level,), relative=lam is None)
    with delivery:
        [(path, _)] = drive(prepared, goal, delivery)
        delivery.finish(path[0])
    warn_unless_converged(path)
    warn_if_lasso(prepared, path[0])
    return path[0]
