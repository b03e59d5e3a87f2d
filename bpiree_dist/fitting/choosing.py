"""From the held-out losses and scores: which λ, which penalty, and whether the grid should go on."""

from dataclasses import replace

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.fitting.assembly import Driven
from bpiree_dist.fitting.fold_fits import chosen_folds
from bpiree_dist.fitting.mixing import mix_points
from bpiree_dist.fitting.outcomes import CrossValidation, Path
from bpiree_dist.methods.base import Solution
from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.model.path import standard_error
from bpiree_dist.model.patience import Patience
from bpiree_dist.model.scores import mean_over_folds, merits
from bpiree_dist.model.status import STATUSES, Status


def choose_lam(driven: Driven, rule: str, per_task: bool) -> CrossValidation:
    path = Path.of(driven.path)
    solutions = driven.solutions
    prepared = driven.prepared
    (losses, scores), scorer = _held_out(solutions), prepared.problem.score
    if prepared.problem.loss_of.joins_tasks:  # its classes are parts of one prediction
        losses, scores = losses.sum(axis=2, keepdims=True), None if scores is None else scores[:, :, :1]
    merit = np.empty(losses.shape if per_task else (*losses.shape[:2], 1))
    for k in range(len(losses)):  # a copy of all the tasks' losses could exceed the budget
        own = merits(losses[k], None if scores is None else scores[k])
        merit[k] = own if per_task else own.mean(axis=1, keepdims=True)
    mean, tasks = merit.mean(axis=1), np.arange(merit.shape[2])
    if scorer and (mean.max(axis=0) == -np.inf).any():
        raise InputError(f"the score {scorer.name} is NaN in some fold at every λ, so it cannot choose one")
    chosen = mean.argmax(axis=0)
    if rule == "1se":
        chosen = (mean >= mean[chosen, tasks] - standard_error(merit[chosen, :, tasks])).argmax(axis=0)
    index = chosen if per_task else int(chosen[0])
    best = (
        mix_points(path, chosen, [one.task_optimalities for one in solutions])
        if per_task
        else path[chosen[0]]
    )
    return CrossValidation(
        path,
        losses,
        rule,
        index,
        best,
        scores,
        scorer.name if scorer else None,
        folds=chosen_folds(driven, index),
        n_rows=prepared.problem.matrix.shape[0],
    )


def choose_penalty(compared: list[CrossValidation]) -> CrossValidation:
    """The sparsest of the chosen fits that are as good as the best: under "1se", within its error."""
    by_fold = np.array([cv.at_best(merits(cv.losses, cv.scores)) for cv in compared])
    mean = by_fold.mean(axis=1)
    slack = standard_error(by_fold)[mean.argmax()] if compared[0].rule == "1se" else 0.0
    as_good = [cv for cv, merit in zip(compared, mean, strict=True) if merit >= mean.max() - slack]
    return replace(min(as_good, key=lambda cv: cv.best.nonzeros), compared=tuple(compared))


def is_best_at_its_end(cv: CrossValidation, per_task: bool) -> bool:
    best = mean_over_folds(merits(cv.losses, cv.scores), per_task).argmax(axis=0)
    return len(cv.path) > 1 and cv.path.early_stop is None and bool((best == len(cv.path) - 1).any())


def may_improve(solutions: list[Solution], per_task: bool, patience: Patience | None) -> bool:
    """Whether the last λ is the best, or has the best one's features and all but its loss.

    Under a nonconvex penalty the loss can stay level for long, before weaker features come in.
    """
    by_fold, scores = _held_out(solutions)
    if len(solutions) < 2 or (patience and patience.length(by_fold, scores)):
        return False
    losses, (q, t) = mean_over_folds(by_fold, per_task), solutions[-1].x.shape
    sizes = np.array([np.diff(one.x.indptr) if per_task else [one.x.nnz] for one in solutions])
    best, tasks, last = losses.argmin(axis=0), np.arange(losses.shape[1]), np.abs(losses[-1])
    is_level = (sizes[best, tasks] == sizes[-1]) & (losses[-1] - losses[best, tasks] < 1e-3 * last)
    improves = is_level | (best == len(losses) - 1)
    if scores is not None:
        improves |= mean_over_folds(merits(by_fold, scores), per_task).argmax(axis=0) == len(losses) - 1
    if per_task and (codes := solutions[-1].task_statuses) is not None:
        improves &= np.asarray(codes) != STATUSES.index(Status.MAX_SWEEPS)  # it is level because it gave up
    is_full = (sizes[-1] == (q if per_task else q * t)) & (losses[-2] - losses[-1] < 1e-4 * last)
    return bool((improves & ~is_full & ~_is_spent(solutions, losses, per_task)).any())


def _is_spent(solutions: list[Solution], losses: Floats, per_task: bool) -> Array:
    """Whether the penalty no longer counts, or the fit is exact, if only on the training rows."""
    ends = solutions[0], *solutions[-2:]
    first, before, last = (np.asarray(one.task_objectives if per_task else [one.objective]) for one in ends)
    charge = (before - last) * ends[2].lam / (ends[1].lam - ends[2].lam)  # λ·dF/dλ
    held_out_share = np.abs(losses[-1]) / np.maximum(np.abs(losses[0]), 1e-300)
    is_exact = (held_out_share < 1e-15) | (
        (last >= 0) & (last < 1e-3 * np.minimum(held_out_share, 1) * first)
    )
    return is_exact | (charge < 1e-4 * np.minimum(np.abs(last), first - last))


def _held_out(solutions: list[Solution]) -> tuple[Floats, Floats | None]:
    """The (λ, fold, task) losses and scores."""
    scores = None if solutions[0].held_out_score is None else np.array([s.held_out_score for s in solutions])
    return np.array([solution.held_out_loss for solution in solutions]), scores
