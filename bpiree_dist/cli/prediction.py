"""The command predict."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import bpiree_dist as bp
from bpiree_dist.cli.file_lists import files_named
from bpiree_dist.cli.flags import Argument, Covariates, Flag, Json, Memory, Offset, ReadingA

if TYPE_CHECKING:
    from bpiree_dist.fitting.outcomes import Result

_KINDS = {
    "linear": "predict",
    "mean": "predict_mean",
    "probability": "predict_proba",
    "class": "predict_class",
    "survival": "predict_survival",
}


def predict(
    *,
    result: Annotated[str, Argument("A file that --out or save() wrote.", "RESULT")],
    a: Annotated[str, Argument("New rows with the fit's columns: a store, a URL or a file.", "A")],
    kind: Annotated[
        str, Flag("linear or mean; of classes, probability or class; under cox, survival.", "NAME")
    ] = "linear",
    times: Annotated[
        str | None, Flag("For survival: as 1,2,5 or in a file (those of the events).", "LIST|FILE")
    ] = None,
    top: Annotated[int | None, Flag("List only each row's K tasks with the highest z.", "K")] = None,
    exclude_seen: Annotated[bool, Flag("With --top: leave out tasks whose column of A is nonzero.")] = False,
    offset: Offset = None,
    covariates: Covariates = None,
    point: Annotated[int | None, Flag("Which point of a path, from 0; -1 is the last.")] = None,
    out_of_fold: Annotated[
        bool, Flag("Of a cross-validation, for its own A: each row by the fit that did not see it.")
    ] = False,
    out: Annotated[
        str | None, Flag("A new .csv, .tsv, .parquet or .npy file (CSV on stdout).", "FILE")
    ] = None,
    check_names: Annotated[
        bool, Flag("Find the fit's columns by name, not by position.", negatable=True)
    ] = True,
    memory: Memory = None,
    json: Json = False,
    reading: ReadingA,
) -> None:
    """Apply a saved fit to new rows."""
    from bpiree_dist.cli import side_files
    from bpiree_dist.cli.summaries import print_json
    from bpiree_dist.data.inputs.matching import rows_of
    from bpiree_dist.fitting.fold_fits import fold_results
    from bpiree_dist.model.checks import check_count
    from bpiree_dist.model.memory import resolve_memory
    from bpiree_dist.reports import predictions, tables
    from bpiree_dist.reports.destination import check_destination

    if kind not in _KINDS:
        raise bp.InputError(f"--kind must be one of {', '.join(_KINDS)}, not {kind!r}")
    if top is None and exclude_seen:
        raise bp.InputError("--exclude-seen needs --top")
    if top is not None and kind != "linear":
        raise bp.InputError(f"--top ranks by z, so it cannot go with --kind {kind}")
    if top is not None:
        check_count("--top", top)
    if out is not None:
        check_destination(out)
        tables.table_format(out, also=(".npy",))
    saved = bp.load_result(result, memory=memory)
    fit = _choose(saved, point)
    if out_of_fold and (not hasattr(saved, "folds") or kind != "linear" or (top, point) != (None, None)):
        raise bp.InputError("--out-of-fold gives z from a cross-validation, without --kind, --top or --point")
    fits = fold_results(saved) if out_of_fold else [fit]
    if kind in ("probability", "class") and fit.classes is None:
        raise bp.InputError(f"--kind {kind} needs a fit with --loss logistic or multinomial")
    if times is not None and kind != "survival":
        raise bp.InputError("--times needs --kind survival")
    source, new_covariates = _new_rows(a, covariates, reading, fits, check_names, exclude_seen)
    budget = resolve_memory(memory)
    names = fit.task_names
    options: dict[str, Any] = {"memory": memory, "check_names": check_names, "covariates": new_covariates}
    if offset is not None:
        options["offset"] = side_files.table("--offset", offset, rows_of(source), budget)
    if top is not None:
        _deliver_top(*fit.top(source, top, exclude_seen, **options), source.row_names, fit, out, json)
        return
    if kind == "survival" and fit.baseline is not None:
        options["times"] = (
            fit.baseline["time"] if times is None else side_files.numbers("--times", times, budget)
        )
        names = [repr(float(time)).removesuffix(".0") for time in options["times"]]
    method = saved.predict_out_of_fold if out_of_fold else getattr(fit, _KINDS[kind])
    values = method(source, **options)
    names = names if values.ndim > 1 or fit.is_vector else None
    if out is not None:
        predictions.write_predictions(values, source.row_names, names, out, budget)
    if json:
        held = _for_json({"predictions": values}, source.row_names, out)
        held |= {"times": options["times"]} if "times" in options else {}
        print_json({"kind": kind, "shape": values.shape, "lam": fit.lam, "classes": fit.classes, **held})
    elif out is None:
        predictions.print_predictions(values, source.row_names, names, sys.stdout)


def _deliver_top(items: Any, scores: Any, rows: Any, fit: "Result", out: str | None, json: bool) -> None:
    from bpiree_dist.cli.summaries import print_json
    from bpiree_dist.reports import predictions

    if out is not None:
        predictions.write_top(items, scores, rows, fit.task_names, out)
    if json:
        held = _for_json({"items": items, "scores": scores}, rows, out)
        tasks = None if fit.task_names is None else list(fit.task_names)
        print_json({"kind": "top", "shape": items.shape, "lam": fit.lam, "task_names": tasks, **held})
    elif out is None:
        predictions.print_top(items, scores, rows, fit.task_names, sys.stdout)


def _for_json(arrays: dict[str, Any], rows: Any, out: str | None) -> dict[str, Any]:
    """The arrays with the names of their rows, or else the file that holds them."""
    from bpiree_dist.model.spill import is_on_disk

    if out is not None:
        return {"out": out}
    if any(map(is_on_disk, arrays.values())):
        raise bp.InputError("these predictions are too many to print as JSON within --memory; give --out")
    return arrays | {"row_names": None if rows is None else list(rows)}


def _new_rows(
    a: str,
    covariates: str | None,
    reading: ReadingA,
    fits: Sequence[Any],
    check_names: bool,
    reads_tasks: bool,
) -> tuple[Any, Any]:
    """A and the covariates, each with its options."""
    from bpiree_dist.cli.categories import File, read_each
    from bpiree_dist.fitting.linear import features_of, with_model_columns

    options = reading.given()
    categorical = options.pop("categorical", ())
    files: dict[str, File] = {} if covariates is None else {"covariates": (covariates, {})}
    tables = read_each(files | {"A": (files_named(a), options)}, categorical)
    source = tables["A"]
    if check_names:
        source = with_model_columns(source, fits[0], features_of(fits), reads_tasks)
    return source, tables.get("covariates")


def _choose(saved: Any, point: int | None) -> "Result":
    if isinstance(saved, bp.Result):
        if point is not None:
            raise bp.InputError("--point applies to a path, but the file holds one result")
        return saved
    if hasattr(saved, "frequency"):
        raise bp.InputError("the file holds selection frequencies, which predict nothing")
    if point is None and hasattr(saved, "best"):
        return saved.best
    path = getattr(saved, "path", saved)
    if point is None or not -len(path) <= point < len(path):
        raise bp.InputError(f"the file holds a path of {len(path)} points: choose one with --point, from 0")
    return path[point]
