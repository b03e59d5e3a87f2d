"""What the commands print on stdout: JSON for programs, and a few aligned lines for people."""

import heapq
import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bpiree_dist.fitting.outcomes import CrossValidation, Path, Result
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.memory import format_bytes
from bpiree_dist.model.path import features_per_task, standard_error
from bpiree_dist.model.result import span
from bpiree_dist.model.sheets import parts_of, unassembled

_ROWS_SHOWN = 10


def print_json(summary: dict[str, Any]) -> None:
    print(json.dumps(_plain(summary), indent=2, allow_nan=False))


def print_summary(summary: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print_json(summary)
        return
    shown = {name: value for name, value in _plain(summary).items() if value not in (None, [], {})}
    _print_columns([(name.replace("_", " "), _text(value, name)) for name, value in shown.items()])


def print_outcome(outcome: Result | Path | CrossValidation, as_json: bool) -> None:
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
        _print_result(outcome.best)
    else:
        _print_result(outcome)


def _summarise(outcome: Result | Path | CrossValidation) -> dict[str, Any]:
    if isinstance(outcome, Result):
        q, t = unassembled(outcome, "x_sparse").shape
        run = ("message", "lam_max", "intercept", "classes", "sweeps", "passes", "settings")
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
        held_out[f"held_out_{_text(cv.score_name)}"] = cv.at_best(cv.scores).mean()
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
    _print_columns(rows)
    curves = [(one.features, one.mean_loss) for one in cv.compared]
    most = max(features.max() for features, _ in curves)
    limits = [step * 10**power for power in range(10) for step in (1, 2, 5)]
    rows = [["features, at most", *names]]
    for limit in limits[: np.searchsorted(limits, most) + 1][-_ROWS_SHOWN:]:
        rows.append([limit, *(min(losses[features <= limit], default="-") for features, losses in curves)])
    print("\nThe least held-out loss:")
    _print_columns(rows)


def _with_error(by_fold: Floats) -> str:
    return f"{by_fold.mean():.6g}" + f" +- {standard_error(by_fold[None])[0]:.2g}" * (len(by_fold) > 1)


def _point(result: Result) -> dict[str, Any]:
    names = ("converged", "lam", "objective", "nonzeros", "optimality")
    return {"status": result.status.value} | {name: getattr(result, name) for name in names}


def _print_result(result: Result) -> None:
    summary = _summarise(result)
    settings = result.settings
    print_summary(
        {
            "status": result.status.value + ("" if result.converged else f": {result.message}"),
            "model": [settings.get("loss"), settings.get("penalty")],
            "lam": span(result.lam),
            "lam_max": result.lam_max,
            "objective": f"{result.objective:.10g}",
            "nonzeros": f"{result.nonzeros:,} of {summary['features']:,} features × {summary['tasks']:,}",
            "covariates": len(result.covariates) if result.covariates else None,
            "intercept": result.intercept if settings.get("intercept") else None,
            **{name: summary[name] for name in ("classes", "optimality", "sweeps", "passes", "seconds")},
        },
        as_json=False,
    )
    features, tasks = result.feature_names, result.task_names
    rows = [
        (row if features is None else features[row], task if tasks is None else tasks[task], value)
        for row, task, value in heapq.nlargest(
            _ROWS_SHOWN, _large_entries(result), lambda entry: abs(entry[2])
        )
    ]
    if rows:
        print("\nThe largest coefficients:" if summary["nonzeros"] > len(rows) else "")
        _print_columns([("feature", "task", "value"), *rows])


def _large_entries(result: Result) -> Iterator[tuple[int, int, float]]:
    """The largest of each part of X, which may be too large to hold whole."""
    first = 0
    for part in parts_of(unassembled(result, "x_sparse")):
        entries = part.tocoo()
        for entry in np.argsort(-np.abs(entries.data), kind="stable")[:_ROWS_SHOWN]:
            yield entries.row[entry], first + entries.col[entry], entries.data[entry]
        first += part.shape[1]


def _print_points(path: Path) -> None:
    points = np.unique(np.linspace(0, len(path) - 1, min(len(path), _ROWS_SHOWN)).round().astype(int))
    rows = [(at, path[at].lam, path[at].nonzeros, path[at].objective, path[at].status.value) for at in points]
    print()
    _print_columns([("point", "lam", "nonzeros", "objective", "status"), *rows])


def _print_columns(rows: Sequence[Sequence[Any]]) -> None:
    cells = [[_text(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def _text(value: Any, name: str = "") -> str:
    if name.endswith("bytes"):
        return format_bytes(value)
    if isinstance(value, list):
        separator = " × " if name.endswith("shape") else "; " if name == "notes" else ", "
        more = f" and {len(value) - 8:,} more" if len(value) > 8 and name != "notes" else ""
        return separator.join(map(_text, value[: 8 if more else None])) + more
    if isinstance(value, bool):
        return "yes" if value else "no"
    text = f"{value:.6g}" if isinstance(value, float) else str(value)
    return text if text.isprintable() else repr(text)  # a name must not steer the terminal


def _plain(value: Any) -> Any:
    """Python's own types, with null for the numbers that JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
