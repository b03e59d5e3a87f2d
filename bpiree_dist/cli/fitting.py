"""The commands solve, path, cv and stability."""

from typing import Annotated, Any

import bpiree_dist as bp
from bpiree_dist.cli.flags import Argument, Fitting, Flag, Grid

Features = Annotated[str, Argument("The features, one row a sample: a store, a URL or a file.", "A")]
Responses = Annotated[str | None, Argument("The responses, one column a task, unless A carries them.", "B")]
Lam = Annotated[str | None, Flag("The penalty's strength; or each task's, as a list or a file.", "λ|FILE")]
LamRatio = Annotated[float | None, Flag("λ as a share of λ_max, in place of --lam.")]
Nonzeros = Annotated[
    str | None, Flag("In place of --lam: at most so many features, rows or groups a task.", "N|FILE")
]
Refit = Annotated[bool, Flag("Fit the chosen support again with no penalty, and give that instead.")]


def solve(
    *,
    a: Features,
    b: Responses = None,
    lam: Lam = None,
    lam_ratio: LamRatio = None,
    noise: Annotated[
        str | None, Flag("In place of --lam: the largest λ whose residual has this RMS.", "NUMBER|FILE")
    ] = None,
    nonzeros: Nonzeros = None,
    refit: Refit = False,
    fitting: Fitting,
) -> None:
    """Minimise loss(AX, B) + penalty(X) at one λ."""
    strength = {"lam": lam, "lam_ratio": lam_ratio, "noise": noise, "nonzeros": nonzeros}
    if sum(value is not None for value in strength.values()) != 1:
        raise bp.InputError(
            "give either --lam or --lam-ratio (a share of λ_max, such as 0.05), or in their place --noise or "
            "--nonzeros; but only one of them"
        )
    _run(bp.solve, a, b, fitting, refit=refit, **strength)


def path(
    *,
    a: Features,
    b: Responses = None,
    select: Annotated[
        str | None, Flag("Give only the point with the least ebic, bic or aic.", "NAME")
    ] = None,
    refit: Refit = False,
    grid: Grid,
    fitting: Fitting,
) -> None:
    """Solve for many values of λ, from the largest down."""
    if select not in (None, "ebic", "bic", "aic"):
        raise bp.InputError(f"--select must be ebic, bic or aic, not {select!r}")
    if refit and select is None:
        raise bp.InputError("--refit needs --select, to choose a point of the path")
    _run(bp.solve_path, a, b, fitting, select=select, refit=refit, **grid.given())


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
    patience: Annotated[
        str, Flag("End once so many values of λ have not improved the score; none goes to the end.", "N|none")
    ] = "auto",
    refit: Refit = False,
    grid: Grid,
    fitting: Fitting,
) -> None:
    """Choose λ by cross-validation."""
    choice = {"folds": folds, "groups": groups, "rule": rule, "per_task": per_task, "score": score}
    _run(bp.cross_validate, a, b, fitting, refit=refit, patience=patience, **choice, **grid.given())


def stability(
    *,
    a: Features,
    b: Responses = None,
    nonzeros: Nonzeros = None,
    lam: Lam = None,
    lam_ratio: LamRatio = None,
    resamples: Annotated[int, Flag("How many random halves of the rows; --seed draws them.")] = 100,
    groups: Annotated[str | None, Flag("One label a row; a group stays in one half.", "FILE")] = None,
    fitting: Fitting,
) -> None:
    """Count how often each feature is selected on halves of the rows."""
    strength = {"nonzeros": nonzeros, "lam": lam, "lam_ratio": lam_ratio}
    if sum(value is not None for value in strength.values()) != 1:
        raise bp.InputError("give one of --nonzeros, --lam and --lam-ratio, for each resample")
    _run(bp.stability_selection, a, b, fitting, resamples=resamples, groups=groups, **strength)


def _run(*arguments: Any, **keywords: Any) -> None:
    from bpiree_dist.cli.job import run_job

    run_job(*arguments, **keywords)
