"""Choose λ by cross-validation. Folds are row weights, so one scan of A serves them all."""

import os
import warnings
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from bpiree_dist.errors import InputError
from bpiree_dist.fitting.driver import drive, warn_unless_converged
from bpiree_dist.fitting.folds import fold_weights
from bpiree_dist.fitting.options import parse_options
from bpiree_dist.fitting.outcomes import CrossValidation, Path, Result
from bpiree_dist.fitting.path import path_goal
from bpiree_dist.fitting.preparation import prepare
from bpiree_dist.methods.base import Solution
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.path import standard_error
from bpiree_dist.penalties import Penalty, Rows
from bpiree_dist.reports.delivery import Delivery


def cross_validate(
    A: Any,
    B: Any = None,
    *,
    penalty: Penalty,
    folds: Any = 5,
    groups: Any = None,
    rule: str = "min",
    per_task: bool = False,
    lams: Any = None,
    n_lams: int | None = None,
    lam_min_ratio: float | None = None,
    max_nonzeros: int | None = None,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> CrossValidation:
    """Follow a path on all rows and on each fold's training rows, and pick λ by the held-out loss.

    Args:
        folds: a count (rows are shuffled by `seed`, and classes stratified), a scikit-learn splitter,
            or a list of (training rows, test rows).
        groups: a label for each row. Rows with one label stay on one side of every split.
        rule: "min" for the least held-out loss, or "1se" for the largest λ within one standard error of it.
        per_task: whether each task gets its own λ.

    Each fold's weights are scaled up to the total of all rows, so that λ means the same in every fold.
    An automatic grid goes on while its last λ is the best; a grid that was given warns.
    The other arguments are those of `solve_path`.
    """
    if rule not in ("min", "1se"):
        raise InputError(f"rule must be 'min' or '1se', not {rule!r}")
    if per_task and isinstance(penalty, Rows):
        raise InputError("per_task=True cannot be honoured under Rows(...), where all tasks share one λ")
    delivery = Delivery("cross_validate", options | {"rule": rule, "per_task": per_task}, out=out)
    prepared = prepare(A, B, penalty, parse_options(options))
    goal = path_goal(prepared, lams, n_lams, lam_min_ratio, max_nonzeros)
    training, held_out = fold_weights(prepared, folds, groups)
    problem = replace(prepared.problem, fold_weights=training, held_out=held_out)
    wants_more = partial(_may_improve, per_task=per_task) if lams is None else None
    with delivery:
        path, solutions = drive(replace(prepared, problem=problem), goal, delivery, wants_more)
        delivery.finish(
            outcome := _judge(path, solutions, rule, per_task and not prepared.response.is_vector)
        )
    warn_unless_converged(path)
    if (
        lams is not None
        and len(solutions) > 1
        and path.early_stop is None
        and _ends_at_its_best(solutions, per_task, 0.0).any()
    ):
        text = (
            f"The held-out loss is least at the last λ, {path[-1].lam:.6g}, so a smaller one may be better."
        )
        warnings.warn(f"{text} Give smaller lams, or leave them out for a grid that goes on.", stacklevel=2)
    return outcome


def _judge(path: Path, solutions: list[Solution], rule: str, per_task: bool) -> CrossValidation:
    losses = np.array([fit.held_out_loss for fit in solutions])
    if per_task:
        chosen = _choose(losses, rule)
        return CrossValidation(path, losses, rule, chosen, _mix(path, solutions, chosen))
    best = int(_choose(losses.mean(axis=2, keepdims=True), rule)[0])
    return CrossValidation(path, losses, rule, best, path[best])


def _mean_losses(solutions: list[Solution], per_task: bool) -> Floats:
    """By λ, and by each set of tasks that share a λ."""
    losses = np.array([fit.held_out_loss for fit in solutions]).mean(axis=1)
    return losses if per_task else losses.mean(axis=1, keepdims=True)


def _ends_at_its_best(solutions: list[Solution], per_task: bool, slack: float) -> Array:
    """Whether the last λ is the best, or has the best one's features and is within this share of it."""
    losses = _mean_losses(solutions, per_task)
    best, tasks = losses.argmin(axis=0), np.arange(losses.shape[1])
    sizes = np.array([np.diff(fit.x.indptr) if per_task else [fit.x.nnz] for fit in solutions])
    level = (sizes[best, tasks] == sizes[-1]) & (
        losses[-1] - losses[best, tasks] < slack * np.abs(losses[-1])
    )
    return (best == len(solutions) - 1) | level


def _may_improve(solutions: list[Solution], per_task: bool) -> bool:
    """Under a nonconvex penalty the loss can stay level for long, before weaker features come in."""
    if len(solutions) < 2:
        return False
    losses, x = _mean_losses(solutions, per_task), solutions[-1].x
    full = np.diff(x.indptr) == x.shape[0] if per_task else x.nnz == x.shape[0] * x.shape[1]
    spent = (full & (losses[-2] - losses[-1] < 1e-4 * np.abs(losses[-1]))) | (
        np.abs(losses[-1]) < 1e-15 * np.abs(losses[0])
    )
    return bool((_ends_at_its_best(solutions, per_task, 1e-3) & ~spent).any())


def _choose(losses: Floats, rule: str) -> Indices:
    """From (λ, fold, task) losses, a position along λ for each task."""
    mean, tasks = losses.mean(axis=1), np.arange(losses.shape[2])
    least = mean.argmin(axis=0)
    if rule == "min":
        return least
    return (mean <= (mean + standard_error(losses))[least, tasks]).argmax(axis=0)


def _mix(path: Path, solutions: list[Solution], chosen: Indices) -> Result:
    """One result that takes each task from its own point of the path."""
    used = np.unique(chosen)
    x = sum(path[k].x_sparse @ sp.diags_array((chosen == k).astype(float)) for k in used)
    x = sp.csc_array(x)
    x.eliminate_zeros()
    x.sort_indices()
    tasks = np.arange(len(chosen))
    return replace(
        next((path[k] for k in used if not path[k].converged), path[used[0]]),
        x_sparse=x,
        intercept=np.array([fit.intercept for fit in solutions])[chosen, tasks],
        lam=cast(float, path.lams[chosen]),  # here alone it holds one value a task
        objective=float(np.array([fit.task_objectives for fit in solutions])[chosen, tasks].sum()),
        optimality=max(path[k].optimality for k in used),
    )
