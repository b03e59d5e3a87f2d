"""What the commands print on stdout: JSON for programs, and a few aligned lines for people."""

import json
from typing import Any

import numpy as np

from bpiree_dist.fitting.outcomes import CrossValidation, Path, Result, Stability
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.path import features_per_task, standard_error
from bpiree_dist.model.result import span
from bpiree_dist.model.sheets import unassembled
from bpiree_dist.model.stability import USUAL_THRESHOLD
from bpiree_dist.reports.text import aligned, labelled_lines, plain, spelt

_ROWS_SHOWN = 10
_OF_STABILITY = ("resamples", "mean_selected", "converged", "passes")


def print_json(summary: dict[str, Any]) -> None:
    print(json.dumps(plain(summary), indent=2, allow_nan=False))


def print_summary(summary: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(summary)
        return
    print(labelled_lines(summary))


def print_outcome(outcome: Result | Path | CrossValidation | Stability, as_json: bool) -> None:
    if as_json:
        print_json(_summarise(outcome))
    elif isinstance(outcome, Path):
        print_summary(
            {"points": len(outcome), "passes": outcome.passes, "early_stop": outcome.early_stop}, False
        )
        _print_points(outcome)
    elif isinstance(outcome, CrossValidation):
        _print_choice(outcome)
        print("\nThe chosen fit, on all rows:")
        print(outcome.best.summary())
    elif isinstance(outcome, Stability):
        _print_stability(outcome)
    else:
        print(outcome.summary())


def _summarise(outcome: Result | Path | CrossValidation | Stability) -> dict[str, Any]:
    if isinstance(outcome, Stability):
        return (
            {"kind": "stability"}
            | {name: getattr(outcome, name) for name in _OF_STABILITY}
            | {
                "threshold": USUAL_THRESHOLD,
                "false_selections": outcome.false_selections(),
                "stable": outcome.table().to_dict("records"),
                "fit": _summarise(outcome.fit),
            }
        )
    if isinstance(outcome, Result):
        q, t = unassembled(outcome, "x_sparse").shape
        run = ("message", "lam_max", "explained", "intercept", "classes", "sweeps", "passes", "settings")
        seconds = outcome.history[-1].seconds if outcome.history else None
        return {"kind": "result", "features": q, "tasks": t, **_point(outcome), "seconds": seconds} | {
            name: getattr(outcome, name) for name in run
        }
    path = outcome if isinstance(outcome, Path) else outcome.path
    summary = {
        "kind": "path",
        "converged": path.converged,
        "passes": path.passes,
        "early_stop": path.early_stop,
        "lams": path.lams,
        "points": [_point(result) for result in path],
    }
    if isinstance(outcome, Path):
        return summary
    return summary | {
        "kind": "cross_validation",
        "folds": outcome.losses.shape[1],
        "rule": outcome.rule,
        "score": outcome.score_name,
        **_choice(outcome),
        "best": _summarise(outcome.best),
        "compared": [_choice(one) for one in outcome.compared],
    }


def _choice(cv: CrossValidation) -> dict[str, Any]:
    curves = ("lams", "features", "mean_loss", "standard_error", "mean_score", "best_index")
    return {
        "penalty": cv.best.settings.get("penalty"),
        **{name: getattr(cv, name) for name in curves},
        "held_out_loss": cv.at_best(cv.losses).mean(),
        "held_out_score": None if cv.scores is None else cv.at_best(cv.scores).mean(),
        "early_stop": cv.path.early_stop,
    }


def _print_choice(cv: CrossValidation) -> None:
    held_out = {"held_out_loss": cv.at_best(cv.losses).mean()}
    if cv.scores is not None:
        held_out[f"held_out_{spelt(cv.score_name)}"] = cv.at_best(cv.scores).mean()
    summary = {"folds": cv.losses.shape[1], "rule": cv.rule, **held_out, "early_stop": cv.path.early_stop}
    print_summary(summary, as_json=False)
    if cv.compared:
        _print_comparison(cv)


def _print_comparison(cv: CrossValidation) -> None:
    """Each penalty's chosen fit, and then the best that it does within each number of features."""
    names = [one.best.settings.get("penalty") for one in cv.compared]
    rows: list[list[Any]] = [
        ["penalty", "lam", "features", "held out loss", *([cv.score_name] if cv.score_name else []), ""]
    ]
    for name, one in zip(names, cv.compared, strict=True):
        measures = [_with_error(one.at_best(each)) for each in (one.losses, one.scores) if each is not None]
        mark = "chosen" if one.path is cv.path else ""
        rows.append([name, span(one.best.lam), features_per_task(one.best), *measures, mark])
    print()
    print(aligned(rows))
    curves = [(one.features, one.mean_loss) for one in cv.compared]
    most = max(features.max() for features, _ in curves)
    limits = [step * 10**power for power in range(10) for step in (1, 2, 5)]
    rows = [["features, at most", *names]]
    for limit in limits[: np.searchsorted(limits, most) + 1][-_ROWS_SHOWN:]:
        rows.append([limit, *(min(losses[features <= limit], default="-") for features, losses in curves)])
    print("\nThe least held-out loss:")
    print(aligned(rows))


def _with_error(by_fold: Floats) -> str:
    return f"{by_fold.mean():.6g}" + f" +- {standard_error(by_fold[None])[0]:.2g}" * (len(by_fold) > 1)


def _point(result: Result) -> dict[str, Any]:
    names = ("converged", "lam", "objective", "loss", "nonzeros", "optimality")
    return {"status": result.status.value} | {name: getattr(result, name) for name in names}


def _print_stability(stable: Stability) -> None:
    print_summary({name: getattr(stable, name) for name in _OF_STABILITY}, False)
    table = stable.table(0.0).head(_ROWS_SHOWN)
    print("\nThe most often selected:")
    print(aligned([list(table.columns), *table.itertuples(index=False)]))
    bound = span(stable.false_selections(), 3)
    print(f"\nAt most {bound} irrelevant features are expected to reach a frequency of {USUAL_THRESHOLD}.")


def _print_points(path: Path) -> None:
    points = np.unique(np.linspace(0, len(path) - 1, min(len(path), _ROWS_SHOWN)).round().astype(int))
    rows = [(at, path[at].lam, path[at].nonzeros, path[at].objective, path[at].status.value) for at in points]
    print()
    print(aligned([("point", "lam", "nonzeros", "objective", "status"), *rows]))
