"""Save results, paths, cross-validations and stability selections."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from bpiree_dist.model.path import CrossValidationRecord, Fold, PathRecord
from bpiree_dist.model.result import ColumnMeans, ResultRecord, Sweep
from bpiree_dist.model.sheets import Pieces, Sheet, parts_of, unassembled
from bpiree_dist.model.stability import StabilityRecord
from bpiree_dist.model.training import Training
from bpiree_dist.reports.archive import ArchiveWriter
from bpiree_dist.reports.destination import PathLike, new_file

Outcome = ResultRecord | PathRecord | CrossValidationRecord | StabilityRecord
Entry = dict[str, Any]

NUMBERS = ("intercept", "lam", "objective", "optimality", "passes", "lam_max")
BY_FIT = Training._fields[:5]


class ResultWriter:
    """Claims a new path on entry, takes finished tasks as they come, and completes the file on exit."""

    def __init__(self, out: PathLike) -> None:
        self._out = out
        self._appended: dict[Sheet, Entry] = {}
        self._shared: dict[int, str] = {}
        self._finished = False

    def __enter__(self) -> ResultWriter:
        with ExitStack() as exits:
            file = exits.enter_context(new_file(self._out))
            self._archive = exits.enter_context(closing(ArchiveWriter(file)))
            exits.push(self._require_finish)
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._exits.__exit__(*error)

    def append(self, sheet: Sheet) -> None:
        """Write some finished tasks."""
        self._appended[sheet] = self._archive.put_sheet(sheet)

    def finish(self, outcome: Outcome) -> None:
        """Write all that `append` has not."""
        content: Entry
        if isinstance(outcome, ResultRecord):
            content = {"kind": "result", "result": self._result(outcome)}
        elif isinstance(outcome, PathRecord):
            content = {"kind": "path", "path": self._path(outcome)}
        elif isinstance(outcome, StabilityRecord):
            content = {
                "kind": "stability",
                "frequency": self._x(outcome.frequency_sparse),
                "resamples": outcome.resamples,
                "mean_selected": self._number(outcome.mean_selected),
                "fit": self._result(outcome.fit),
            }
        else:
            content = {"kind": "cross_validation", **self._cross_validation(outcome)}
        self._archive.put_manifest(content)
        self._finished = True

    def _require_finish(self, error_type: object, *_: object) -> None:
        if error_type is None and not self._finished:
            raise RuntimeError("a ResultWriter was left before finish()")

    def _cross_validation(self, cv: CrossValidationRecord) -> Entry:
        return {
            "path": self._path(cv.path),
            "losses": self._archive.put_array(cv.losses),
            "rule": cv.rule,
            "best_index": np.asarray(cv.best_index).tolist(),
            "best": self._result(cv.best),
            "scores": self._once(cv.scores, self._archive.put_array),
            "score_name": cv.score_name,
            "compared": [None if one.path is cv.path else self._cross_validation(one) for one in cv.compared],
            "folds": [self._fold(fold) for fold in cv.folds],
            "n_rows": cv.n_rows,
        }

    def _fold(self, fold: Fold) -> Entry:
        return {
            "test_rows": self._archive.put_array(fold.test_rows),
            "x": self._x(fold.x),
            "intercept": self._number(fold.intercept),
            "covariate_coefficients": self._number(fold.covariate_coefficients),
            "means": self._once(fold.means, self._means),
        }

    def _path(self, path: PathRecord) -> Entry:
        results = [self._result(result) for result in path]
        return {"results": results, "passes": _spell(path.passes), "early_stop": path.early_stop}

    def _result(self, result: ResultRecord) -> Entry:
        x = unassembled(result, "x_sparse")
        return {
            "n_features": int(x.shape[0]),
            "x": self._x(x),
            **{name: self._number(getattr(result, name)) for name in NUMBERS},
            "status": result.status.value,
            "sweeps": int(result.sweeps),
            "is_vector": bool(result.is_vector),
            "settings": result.settings,
            "history": self._once(result.history, self._history),
            "feature_names": self._once(result.feature_names, self._names),
            "task_names": self._once(result.task_names, self._names),
            "classes": self._once(result.classes, self._archive.put_array),
            "alleles": self._once(result.alleles, lambda alleles: self._archive.put_json(alleles.tolist())),
            "impute": result.impute,
            "means": self._once(result.means, self._means),
            "loss_name": result.loss_name,
            "covariates": self._once(result.covariates, self._archive.put_json),
            "covariate_coefficients": self._number(result.covariate_coefficients),
            "baseline": self._once(result.baseline, self._archive.put_array),
            "training": self._once(result.training, self._training),
            "task_losses": self._numbers(result.task_losses),
            "entry_errors": self._number(result.entry_errors),
            **self._by_task(result),
        }

    def _training(self, training: Training) -> str:
        entry = {name: self._numbers(getattr(training, name)) for name in BY_FIT}
        entry |= {"n_unpenalised": training.n_unpenalised, "joins_tasks": training.joins_tasks}
        return self._archive.put_json(
            entry | {"groups": self._once(training.groups, self._archive.put_array)}
        )

    def _numbers(self, values: Any) -> Any:
        """An array, or None. One of a single number takes no member of its own."""
        if values is None:
            return None
        values = np.asarray(values)
        return [_spell(values[0])] if len(values) == 1 else self._number(values)

    def _by_task(self, result: ResultRecord) -> Entry:
        """Only what does not follow from the result's own objective and status."""
        entry = {}
        if result.task_objectives is not None and result.n_tasks > 1:
            entry["task_objectives"] = self._archive.put_array(result.task_objectives)
        if result.task_statuses is not None and not result.converged:
            entry["task_statuses"] = self._archive.put_array(result.task_statuses)
        return entry

    def _x(self, x: Any) -> Entry | list[Entry]:
        if isinstance(x, Pieces) and not self._appended.keys().isdisjoint(x.sheets):
            return {"sheets": self._once(x.sheets, self._sheets), "point": x.point}
        return [self._archive.put_columns(part) for part in parts_of(x)]

    def _sheets(self, sheets: Sequence[Sheet]) -> str:
        """A resumed run has not appended those that it found in its checkpoint."""
        return self._archive.put_json(
            [self._appended.get(one) or self._archive.put_sheet(one) for one in sheets]
        )

    def _number(self, value: Any) -> Any:
        return (
            {"array": self._archive.put_array(np.asarray(value, float))} if np.ndim(value) else _spell(value)
        )

    def _once(self, value: Any, put: Callable[[Any], str]) -> str | None:
        """The points of a path share their names and history, and so do their records."""
        if value is not None and id(value) not in self._shared:
            self._shared[id(value)] = put(value)
        return self._shared.get(id(value))

    def _names(self, names: Sequence[str]) -> str:
        return self._archive.put_json([str(name) for name in names])

    def _means(self, means: ColumnMeans) -> str:
        return self._archive.put_array(np.rec.fromarrays(means, dtype=[("column", "i8"), ("mean", "f8")]))

    def _history(self, history: Sequence[Sweep]) -> str:
        stage = f"U{max((len(sweep.stage) for sweep in history), default=1)}"
        columns = list(zip(Sweep._fields, (stage, "i8", "f8", "f8", "f8", "f8", "i8"), strict=True))
        return self._archive.put_array(np.array([tuple(sweep) for sweep in history], dtype=columns))


def save(outcome: Outcome, path: PathLike) -> None:
    with ResultWriter(path) as writer:
        writer.finish(outcome)


def _spell(value: Any) -> Any:
    """A number or None as JSON, which has no words for infinity and NaN."""
    return None if value is None else float(value) if math.isfinite(value) else str(float(value))
