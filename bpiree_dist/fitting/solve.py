"""Solve for one λ."""

import os
import warnings
from typing import Any

from bpiree_dist.fitting.concavity import warn_if_lasso
from bpiree_dist.fitting.driver import drive, warn_unless_converged
from bpiree_dist.fitting.options import parse_options
from bpiree_dist.fitting.outcomes import Result
from bpiree_dist.fitting.ranges import prepare_checked
from bpiree_dist.fitting.strength import Strength
from bpiree_dist.penalties import Penalty
from bpiree_dist.reports.delivery import Delivery


def solve(
    A: Any,
    B: Any = None,
    *,
    penalty: Penalty,
    lam: Any = None,
    lam_ratio: float | None = None,
    noise: Any = None,
    nonzeros: Any = None,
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
        noise: in place of λ, the largest whose residual has at most this root mean square. For losses of
            the residual. Like `nonzeros`, it may be one for each task, and each task gets a λ of its own.
        nonzeros: in place of λ, the best fit found with at most so many in each task; under `Rows` or
            `Groups`, so many rows or groups.
        out: a new path to which the result is written, batch by batch as tasks finish. With a
            checkpoint, a file that this same call wrote earlier is kept.
        **options: loss, intercept, standardize, sample_weight, offset, covariates, penalty_factor,
            positive, bounds, allowed, exclude, sum_to, l2, x0, match, drop_missing, method, tol,
            max_sweeps, seed, callback, progress, memory, threads, client, cluster, checkpoint and
            checkpoint_every; docs/reference.md describes them.
    """
    shared = parse_options(options, solve)
    strength = Strength(lam, lam_ratio, nonzeros, noise)
    delivery = Delivery("solve", options, out=out)
    prepared, goal = strength.goal(prepare_checked(A, B, penalty, shared))
    with delivery:
        result = Result.of(drive(prepared, goal, delivery)[0].path[0])
        delivery.finish(result)
    warn_unless_converged([result])
    warn_if_lasso(prepared, result)
    for note in result.settings.get("notes", ()):
        warnings.warn(note, stacklevel=2)
    return result
