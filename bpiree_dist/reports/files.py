"""Save results, paths, cross-validations and stability selections, and read them back."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bpiree_dist.model.covariates import Covariate
from bpiree_dist.model.memory import resolve_memory
from bpiree_dist.model.path import CrossValidationRecord, Fold, PathRecord
from bpiree_dist.model.result import ColumnMeans, ResultRecord, Sweep
from bpiree_dist.model.sheets import Pieces, Sheet, parts_of, unassembled, whole, x_at_each
from bpiree_dist.model.spill import NEGLIGIBLE, Kept, Spill
from bpiree_dist.model.stability import StabilityRecord
from bpiree_dist.model.status import STATUSES, Status
from bpiree_dist.model.training import Training
from bpiree_dist.reports.archive import ArchiveReader, ArchiveWriter, open_archive
from bpiree_dist.reports.destination import PathLike, new_file

Outcome = ResultRecord | PathRecord | CrossValidationRecord | StabilityRecord
Entry = dict[str, Any]

_NUMBERS = ("intercept", "lam", "objective", "optimality", "passes", "lam_max")
_BY_FIT = Training._fields[:5]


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
            **{name: self._number(getattr(result, name)) for name in _NUMBERS},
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
        entry = {name: self._numbers(getattr(training, name)) for name in _BY_FIT}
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


def load(
    path: PathLike,
    result_class: type[ResultRecord],
    path_class: type[PathRecord],
    cross_validation_class: type[CrossValidationRecord],
    stability_class: type[StabilityRecord],
    memory: int | str | None = None,
) -> Outcome:
    """Read a file into whichever of these classes it holds. X goes to disk past a quarter of `memory`."""
    spill = Spill(max(resolve_memory(memory) // 4, NEGLIGIBLE))
    with open_archive(path) as archive:
        manifest = archive.manifest
        reader = _Reader(archive, result_class, spill)

        def read_path(record: Entry) -> PathRecord:
            results = list(map(reader.result, record["results"]))
            return path_class(results, float(record["passes"]), record["early_stop"])

        def read_cross_validation(record: Entry) -> CrossValidationRecord:
            index = record["best_index"]
            cv = cross_validation_class(
                path=read_path(record["path"]),
                losses=archive.array(record["losses"]),
                rule=record["rule"],
                best_index=np.array(index) if isinstance(index, list) else index,
                best=reader.result(record["best"]),
                scores=archive.array(record["scores"]) if record.get("scores") else None,
                score_name=record.get("score_name"),
                folds=tuple(
                    reader.fold(fold, record["best"]["n_features"]) for fold in record.get("folds", ())
                ),
                n_rows=record.get("n_rows"),
            )
            compared = [read_cross_validation(one) if one else cv for one in record.get("compared", ())]
            return replace(cv, compared=tuple(compared))

        if manifest["kind"] == "result":
            return reader.result(manifest["result"])
        if manifest["kind"] == "stability":
            frequency = whole(reader.x(manifest["frequency"], manifest["fit"]["n_features"]))
            selected = reader.number(manifest["mean_selected"])
            return stability_class(frequency, manifest["resamples"], selected, reader.result(manifest["fit"]))
        return read_path(manifest["path"]) if manifest["kind"] == "path" else read_cross_validation(manifest)


class _Reader:
    """What the points of a path share is read once."""

    def __init__(self, archive: ArchiveReader, result_class: type[ResultRecord], spill: Spill) -> None:
        self._archive = archive
        self._result_class = result_class
        self._spill = spill
        self._latest: dict[Any, Any] = {}
        self._shared: dict[str, Any] = {}

    def result(self, record: Entry) -> ResultRecord:
        archive = self._archive
        x_sparse = self.x(record["x"], record["n_features"])
        losses = self.number(record.get("task_losses"))
        return self._result_class(
            x_sparse=x_sparse,
            task_objectives=self._by_task(record, "task_objectives", x_sparse.shape[1]),
            task_statuses=self._by_task(record, "task_statuses", x_sparse.shape[1]),
            task_losses=None if losses is None else self._spill.keep(losses),
            **{name: self.number(record[name]) for name in _NUMBERS},
            status=Status(record["status"]),
            sweeps=record["sweeps"],
            is_vector=record["is_vector"],
            settings=record["settings"],
            history=self._once(record["history"], self._history),
            feature_names=self._once(record["feature_names"], archive.json),
            task_names=self._once(record["task_names"], archive.json),
            classes=record["classes"] and archive.array(record["classes"]),
            alleles=self._once(
                record.get("alleles"), lambda name: np.array(archive.json(name), dtype=object)
            ),
            impute=record.get("impute"),
            means=self._once(record.get("means"), self._means),
            loss_name=record.get("loss_name"),
            covariates=self._once(record.get("covariates"), self._covariates),
            covariate_coefficients=self.number(record.get("covariate_coefficients")),
            baseline=archive.array(record["baseline"]) if record.get("baseline") else None,
            training=self._once(record.get("training"), self._training),
            entry_errors=self.number(record.get("entry_errors")),
        )

    def fold(self, record: Entry, q: int) -> Fold:
        return Fold(
            self._archive.array(record["test_rows"]),
            self.x(record["x"], q),
            self.number(record["intercept"]),
            self.number(record["covariate_coefficients"]),
            self._once(record["means"], self._means),
        )

    def x(self, entry: Any, q: int) -> Any:
        if isinstance(entry, dict):
            return self._once(entry["sheets"], partial(self._x_at_each, q=q))[entry["point"]]
        return x_at_each(self._sheets(entry, q), 1, q, self._latest)[0]

    def number(self, value: Any) -> Any:
        if isinstance(value, dict):
            array = self._archive.array(value["array"])
            return array if array.any() else np.zeros(array.shape)  # which takes no memory
        if isinstance(value, list):
            return np.array([float(item) for item in value])
        return None if value is None else float(value)

    def _once(self, name: str | None, read: Callable[[str], Any]) -> Any:
        if name and name not in self._shared:
            self._shared[name] = read(name)
        return self._shared[name] if name else None

    def _sheets(self, entries: list[Entry], q: int) -> list[Sheet]:
        return [self._archive.sheet(names, q).kept(self._spill) for names in entries]

    def _x_at_each(self, name: str, q: int) -> list[Any]:
        sheets = self._sheets(self._archive.json(name), q)
        return x_at_each(sheets, min(len(sheet.sizes) for sheet in sheets), q)

    def _history(self, name: str) -> list[Sweep]:
        return [Sweep(*row) for row in self._archive.array(name).tolist()]

    def _covariates(self, name: str) -> list[Covariate]:
        return [Covariate(*each) for each in self._archive.json(name)]

    def _means(self, name: str) -> ColumnMeans:
        rows = self._archive.array(name)
        return ColumnMeans(rows["column"], rows["mean"])

    def _training(self, name: str) -> Training:
        entry = self._archive.json(name)
        entry |= {field: self.number(entry[field]) for field in _BY_FIT}
        return Training(**entry | {"groups": self._once(entry["groups"], self._archive.array)})

    def _by_task(self, record: Entry, field: str, n_tasks: int) -> Kept | None:
        if field not in record:
            return None
        values = self._archive.array(record[field])
        is_known = field != "task_statuses" or np.isin(values, range(len(STATUSES))).all()
        if values.shape != (n_tasks,) or not is_known:
            raise ValueError(f"its {field} do not fit its tasks")
        return self._spill.keep(values)


def _spell(value: Any) -> Any:
    """A number or None as JSON, which has no words for infinity and NaN."""
    return None if value is None else float(value) if math.isfinite(value) else str(float(value))
