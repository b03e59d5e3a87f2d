"""Choose λ, and among penalties, by cross-validation. Folds are row weights, so one scan serves them all."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.fitting.choosing import choose_lam, choose_penalty, is_best_at_its_end, may_improve
from bpiree_dist.fitting.concavity import warn_if_lasso
from bpiree_dist.fitting.driver import drive, warn_unless_converged
from bpiree_dist.fitting.folds import fold_weights
from bpiree_dist.fitting.options import parse_options
from bpiree_dist.fitting.outcomes import CrossValidation
from bpiree_dist.fitting.path import Grid
from bpiree_dist.fitting.preparation import with_penalty
from bpiree_dist.fitting.ranges import check_parameters, prepare_checked
from bpiree_dist.fitting.scoring import make_scorer
from bpiree_dist.model.checks import check_count
from bpiree_dist.model.patience import Patience, Turn
from bpiree_dist.penalties import Penalty, Rows
from bpiree_dist.reports.delivery import Delivery


def cross_validate(
    A: Any,
    B: Any = None,
    *,
    penalty: Penalty | Sequence[Penalty],
    folds: Any = 5,
    groups: Any = None,
    score: str | Callable[..., float] | None = None,
    rule: str = "min",
    per_task: bool = False,
    patience: int | str | None = "auto",
    lams: Any = None,
    n_lams: int | None = None,
    lam_min_ratio: float | None = None,
    max_nonzeros: int | None = None,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> CrossValidation:
    """Follow a path on all rows and on each fold's training rows, and pick λ by the held-out rows.

    Args:
        penalty: one, or a list to compare on the same folds. The answer is then that of the best,
            and its `compared` holds them all.
        folds: a count (rows are shuffled by `seed`, and classes and events stratified), a scikit-learn
            splitter, or a list of (training rows, test rows). For a single validation split: one such
            pair, the share of the rows to hold out, or a flag for each row that is true where it is.
        groups: a label for each row. Rows with one label stay on one side of every split.
        score: what to maximise in place of minimising the loss: "auc", "r2", "accuracy", "concordance",
            or a function of one task's held-out responses and of what `predict` gives for them.
        rule: "min" for the best λ, or "1se" for the largest λ within one standard error of it.
        per_task: whether each task gets its own λ.
        patience: end the path once this many values of λ in a row have brought no improvement. With
            "auto", the default grid ends once the held-out loss has clearly turned. None keeps all of it.

    Each fold's weights are scaled up to the total of all rows, so that λ means the same in every fold.
    An automatic grid goes on while its last λ is the best; a grid that was given warns.
    The other arguments are those of `solve_path`.
    """
    shared = parse_options(options, cross_validate)
    grid = Grid(lams, n_lams, lam_min_ratio, max_nonzeros)
    penalties: list[Any] = list(penalty) if isinstance(penalty, list | tuple) else [penalty]
    if not penalties:
        raise InputError("penalty is an empty list; give at least one")
    if rule not in ("min", "1se"):
        raise InputError(f"rule must be 'min' or '1se', not {rule!r}")
    if per_task and any(isinstance(one, Rows) for one in penalties):
        raise InputError("per_task=True cannot be honoured under Rows(...), where all tasks share one λ")
    ending = _ending(patience, bool(per_task), grid)
    delivery = Delivery("cross_validate", options | {"rule": rule, "per_task": per_task}, out=out)
    prepared = prepare_checked(A, B, penalties[0], shared)
    problem = prepared.problem
    if per_task and problem.loss_of.joins_tasks:
        raise InputError(
            f"per_task=True cannot be honoured under {problem.loss!r}, whose classes share one λ"
        )
    if isinstance(penalty, list | tuple):
        for one in penalties[1:]:
            check_parameters(one)
        each = [problem, *(with_penalty(prepared, one).problem for one in penalties[1:])]
        problem = replace(problem, penalties=tuple((one.penalty, one.groups) for one in each))
    goal = replace(grid.goal(prepared), **ending)
    training, held_out = fold_weights(prepared, folds, groups)
    prepared = replace(prepared, problem=replace(problem, fold_weights=training, held_out=held_out))
    if score is not None:
        prepared = replace(prepared, problem=replace(prepared.problem, score=make_scorer(score, prepared)))
    wants_more = partial(may_improve, per_task=per_task, patience=goal.patience) if lams is None else None
    with delivery:
        compared = [
            choose_lam(driven, rule, per_task and not prepared.response.is_vector)
            for driven in drive(prepared, goal, delivery, wants_more)
        ]
        delivery.finish(outcome := choose_penalty(compared) if problem.penalties else compared[0])
    for one, own in zip(compared, problem.under_each_penalty or [problem], strict=True):
        warn_unless_converged(one.path)
        warn_if_lasso(replace(prepared, problem=own), one.path[int(np.max(one.best_index))])
        if lams is not None and is_best_at_its_end(one, per_task):
            measure = "loss is least" if score is None else "score is highest"
            under = f" under {one.best.settings['penalty']}" * (len(compared) > 1)
            warnings.warn(
                f"The held-out {measure}{under} at the last λ, {one.lams[-1]:.6g}, so a smaller one may be "
                "better. Give smaller lams, or leave them out for a grid that goes on.",
                stacklevel=2,
            )
    return outcome


def _ending(patience: Any, per_task: bool, grid: Grid) -> dict[str, Any]:
    """The field of the goal that ends the path by its held-out rows."""
    is_automatic = isinstance(patience, str) and patience == "auto"
    if patience is not None and not is_automatic:
        return {"patience": Patience(check_count("patience", patience), per_task)}
    if grid.lams is not None or grid.n_lams is not None or grid.lam_min_ratio is not None:
        return {}
    # Watching for a turn shapes a nonconvex fit's route, so the full grid waits for one that never comes.
    return {"turn": Turn(per_task) if is_automatic else Turn(per_task, rise=math.inf)}
