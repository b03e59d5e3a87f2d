"""The commands solve, path and cv."""

from typing import Annotated, Any

import bpiree_dist as bp
from bpiree_dist.cli.flags import Argument, Fitting, Flag, Grid

Features = Annotated[str, Argument("The features, one row a sample: a store, a URL or a file.", "A")]
Responses = Annotated[str | None, Argument("The responses, one column a task, unless A carries them.", "B")]


def solve(
    *,
    a: Features,
    b: Responses = None,
    lam: Annotated[
        str | None, Flag("The penalty's strength; or each task's, as a list or a file.", "λ|FILE")
    ] = None,
    lam_ratio: Annotated[float | None, Flag("λ as a share of λ_max, in place of --lam.")] = None,
    fitting: Fitting,
) -> None:
    """Minimise loss(AX, B) + penalty(X) at one λ."""
    if (lam is None) == (lam_ratio is None):
        raise bp.InputError("give either --lam or --lam-ratio (a share of λ_max, such as 0.05), and not both")
    _run(bp.solve, a, b, fitting, lam=lam, lam_ratio=lam_ratio)


def path(*, a: Features, b: Responses = None, grid: Grid, fitting: Fitting) -> None:
    """Solve for many values of λ, from the largest down."""
    _run(bp.solve_path, a, b, fitting, **grid.given())


def cv(
    *,
    a: Features,
    b: Responses = None,
    folds: Annotated[int, Flag("The number of folds; --seed shuffles them.")] = 5,
    groups: Annotated[str | None, Flag("One label a row; a group stays in one fold.", "FILE")] = None,
    rule: Annotated[str, Flag("min, or 1se for the largest λ within one standard error.", "NAME")] = "min",
    per_task: Annotated[bool, Flag("Choose λ for each task on its own.")] = False,
    score: Annotated[
        str | None, Flag("auc, r2, accuracy or, under cox, concordance (the held-out loss).", "NAME")
    ] = None,
    patience: Annotated[int | None, Flag("End once so many values of λ have not improved the score.")] = None,
    grid: Grid,
    fitting: Fitting,
) -> None:
    """Choose λ by cross-validation."""
    choice = {"folds": folds, "groups": groups, "rule": rule, "per_task": per_task}
    _run(bp.cross_validate, a, b, fitting, **choice, score=score, patience=patience, **grid.given())


def _run(*arguments: Any, **keywords: Any) -> None:
    from bpiree_dist.cli.job import run_job

    run_job(*arguments, **keywords)
