"""Read back what `files` wrote, in this or any earlier format."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bpiree_dist.model.covariates import Covariate
from bpiree_dist.model.memory import resolve_memory
from bpiree_dist.model.path import CrossValidationRecord, Fold, PathRecord
from bpiree_dist.model.result import ColumnMeans, ResultRecord, Sweep
from bpiree_dist.model.sheets import Sheet, whole, x_at_each
from bpiree_dist.model.spill import NEGLIGIBLE, Kept, Spill
from bpiree_dist.model.stability import StabilityRecord
from bpiree_dist.model.status import STATUSES, Status
from bpiree_dist.model.training import Training
from bpiree_dist.reports.archive import ArchiveReader, open_archive
from bpiree_dist.reports.destination import PathLike
from bpiree_dist.reports.files import BY_FIT, NUMBERS, Entry, Outcome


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
            **{name: self.number(record[name]) for name in NUMBERS},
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
        entry |= {field: self.number(entry[field]) for field in BY_FIT}
        return Training(**entry | {"groups": self._once(entry["groups"], self._archive.array)})

    def _by_task(self, record: Entry, field: str, n_tasks: int) -> Kept | None:
        if field not in record:
            return None
        values = self._archive.array(record[field])
        is_known = field != "task_statuses" or np.isin(values, range(len(STATUSES))).all()
        if values.shape != (n_tasks,) or not is_known:
            raise ValueError(f"its {field} do not fit its tasks")
        return self._spill.keep(values)
