"""Solve for one λ."""

import os
from typing import Any

from bpiree_dist.errors import InputError
from bpiree_dist.fitting.concavity import warn_if_lasso
from bpiree_dist.fitting.driver import drive, make_goal, warn_unless_converged
from bpiree_dist.fitting.options import parse_options
from bpiree_dist.fitting.outcomes import Result
from bpiree_dist.fitting.ranges import LARGEST_LAM, LARGEST_RATIO, check_scalar, prepare_checked
from bpiree_dist.model.checks import check_number
from bpiree_dist.penalties import Penalty
from bpiree_dist.reports.delivery import Delivery


def solve(
    A: Any,
    B: Any = None,
    *,
    penalty: Penalty,
    lam: float | None = None,
    lam_ratio: float | None = None,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Result:
    """Minimise loss(AX, B) + penalty(X) at one λ.

    Args:
        A: a store, a file, or an array (NumPy, SciPy sparse, Zarr, Dask, DataFrame), n×q.
        B: a vector or an n×t matrix, in memory or on disk. May be left out where A carries its targets.
        penalty: for example `Lp(0.5)`, `Log(0.1)`, `MCP(3)` or `L1()`.
        lam: λ itself. The squared loss is a sum over rows, and the logistic loss a mean.
        lam_ratio: λ as a share of λ_max, the least λ at which no penalised entry leaves zero.
        out: a new path to which the result is written, batch by batch as tasks finish. With a
            checkpoint, a file that this same call wrote earlier is kept.
        **options: loss, intercept, standardize, sample_weight, offset, covariates, penalty_factor,
            positive, x0, match, drop_missing, method, tol, max_sweeps, seed, callback, progress, memory,
            threads, client, cluster, checkpoint and checkpoint_every; docs/reference.md describes them.
    """
    shared = parse_options(options, solve)
    if (lam is None) == (lam_ratio is None):
        raise InputError("give either lam or lam_ratio (a share of λ_max), and not both")
    name = "lam_ratio" if lam is None else "lam"
    level = check_number(name, lam_ratio if lam is None else lam, above=0)
    check_scalar(name, level, LARGEST_RATIO if lam is None else LARGEST_LAM)
    delivery = Delivery("solve", options, out=out)
    prepared = prepare_checked(A, B, penalty, shared)
    goal = make_goal(prepared, (level,), relative=lam is None)
    with delivery:
        [(path, _)] = drive(prepared, goal, delivery)
        delivery.finish(path[0])
    warn_unless_converged(path)
    warn_if_lasso(prepared, path[0])
    return path[0]
