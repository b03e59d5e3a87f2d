"""From the flags of solve, path, cv and stability to a call of the library, and from its outcome to files."""

import os
from functools import partial
from typing import Any

import typer

import bpiree_dist as bp
from bpiree_dist.cli import flags, side_files
from bpiree_dist.cli.categories import File, read_each
from bpiree_dist.cli.file_lists import files_named
from bpiree_dist.cli.parts import choose_parts
from bpiree_dist.cli.summaries import print_outcome
from bpiree_dist.cli.terminal import NOT_CONVERGED
from bpiree_dist.data.inputs import load_matrix
from bpiree_dist.data.inputs.matching import columns_of, rows_of
from bpiree_dist.errors import InputError
from bpiree_dist.model.memory import resolve_memory
from bpiree_dist.reports.delivery import Delivery

_FOR_REFIT = (
    *("loss", "sample_weight", "offset", "covariates", "bounds", "match", "drop_missing"),
    *("tol", "max_sweeps", "progress", "memory", "threads", "client", "cluster"),
)


def run_job(
    function: Any,
    a: str,
    b: str | None,
    fitting: flags.Fitting,
    select: str | None = None,
    refit: bool = False,
    **own: Any,
) -> None:
    """Call one of the library's fitting functions; `own` are its keywords, as the flags gave them.

    With `select` or `refit`, the outputs are those of the result that these lead to.
    """
    outputs = fitting.outputs
    steps = [function.__name__, *[f"select={select}"] * bool(select), *["refit"] * refit]
    deliver = partial(Delivery, " ".join(steps), fitting.run.given() | own)
    if len(steps) > 1:
        delivery = deliver(out=outputs.out, table=outputs.table, plot=outputs.plot)
    else:
        deliver(out=outputs.out)  # refuse a bad path before anything is read; the function writes it
        delivery = deliver(table=outputs.table, plot=outputs.plot)
        own["out"] = outputs.out
    _check_outputs(outputs, fitting.run.checkpoint)
    if b is None and (unused := fitting.reading_b.given()):
        raise InputError(f"--b-{next(iter(unused)).replace('_', '-')} says how to read B, but no B was given")
    if "," in fitting.penalty.penalty and function is not bp.cross_validate:
        raise InputError("only the command cv takes several penalties")
    tables = _tables(a, b, fitting, own.get("groups"))
    with delivery:
        keywords = _keywords(tables, fitting, own)
        outcome = function(tables["A"], tables.get("B"), **keywords)
        has_converged = outcome.converged
        if select:
            outcome = outcome.select(select)
        if refit:
            given = {name: value for name, value in keywords.items() if name in _FOR_REFIT}
            outcome = getattr(outcome, "best", outcome).refit(tables["A"], tables.get("B"), **given)
        delivery.finish(outcome)
    print_outcome(outcome, outputs.json)
    if not (has_converged and outcome.converged):
        raise typer.Exit(NOT_CONVERGED)


def _check_outputs(outputs: flags.Outputs, checkpoint: str | None) -> None:
    paths = outputs.out, outputs.table, outputs.plot, checkpoint
    places = [os.path.realpath(os.path.expanduser(path)) for path in paths if path]
    if len(set(places)) < len(places):
        raise InputError("--out, --table, --plot and --checkpoint must each name a different path")
    if outputs.table:
        from bpiree_dist.reports.tables import table_format

        table_format(outputs.table)
    if outputs.plot:
        from bpiree_dist.reports.plots import picture_format

        picture_format(outputs.plot)


def _tables(a: str, b: str | None, fitting: flags.Fitting, groups: str | None) -> dict[str, Any]:
    """`bp.read` of each file that may hold categories, by its role."""
    files: dict[str, File] = {}
    if fitting.model.covariates is not None:
        files["covariates"] = fitting.model.covariates, {"target": fitting.model.covariate_name}
    elif fitting.model.covariate_name:
        raise InputError("--covariate-name needs --covariates")
    options = fitting.reading_a.given()
    categorical = options.pop("categorical", ())
    files["A"] = files_named(a), options
    if b is not None:
        files["B"] = b, fitting.reading_b.given()
    if groups is not None:
        files["groups"] = groups, {}
    if (labels := fitting.penalty.penalty_groups) is not None and not labels.removeprefix("-").isdecimal():
        files["penalty_groups"] = labels, {}
    return read_each(files, categorical)


def _patience(text: str) -> int | str | None:
    if text.lower() in ("auto", "none"):
        return "auto" if text.lower() == "auto" else None
    if not text.removeprefix("-").isdecimal():
        raise InputError(f"--patience must be a count, auto or none, not {text!r}")
    return int(text)


def _keywords(tables: dict[str, Any], fitting: flags.Fitting, own: dict[str, Any]) -> dict[str, Any]:
    keywords = fitting.model.given() | fitting.run.given() | {"progress": fitting.run.progress}
    keywords |= {name: value for name, value in own.items() if value is not None}
    if "scheduler" in keywords:
        keywords["client"] = keywords.pop("scheduler")
    if "checkpoint_every" in keywords and "checkpoint" not in keywords:
        raise InputError("--checkpoint-every needs --checkpoint")
    if how := keywords.get("drop_missing"):
        keywords["drop_missing"] = how == "rows" or str(how).replace("-", "_")
    keywords.pop("covariate_name", None)
    keywords["covariates"] = tables.get("covariates")
    parts = choose_parts(fitting.penalty, fitting.method)
    memory = resolve_memory(fitting.run.memory)

    def matrix() -> Any:
        return load_matrix(tables["A"], memory)

    readers = {
        "sample_weight": lambda file: side_files.for_rows("--sample-weight", file, matrix(), memory),
        "offset": lambda file: side_files.table("--offset", file, rows_of(matrix()), memory),
        "groups": lambda _: side_files.for_rows("--groups", tables["groups"], matrix(), memory, text=True),
        "penalty_factor": lambda file: side_files.for_columns("--penalty-factor", file, matrix(), memory),
        "x0": lambda file: side_files.starting_point(file, matrix(), memory),
        "bounds": lambda text: side_files.bounds(text, matrix, memory),
        "allowed": lambda file: side_files.table("--allowed", file, columns_of(matrix()), memory),
        "lam": lambda text: side_files.lam(text, memory),
        "noise": lambda text: side_files.for_tasks("--noise", text, memory),
        "nonzeros": lambda text: side_files.nonzeros(text, memory),
        "patience": _patience,
        "lams": lambda text: side_files.numbers("--lams", text, memory),
    }
    penalties = []
    for role, kind, arguments in parts:
        if (blocks := arguments.get("blocks")) is not None:
            counted = blocks.removeprefix("-").isdecimal()
            arguments["blocks"] = int(blocks) if counted else side_files.partition(blocks, matrix(), memory)
        keywords[role] = kind(**arguments)
        penalties += [keywords[role]] * (role == "penalty")
    if (groups := fitting.penalty.penalty_groups) is not None:
        table = tables.get("penalty_groups")
        labels = int(groups) if table is None else side_files.labels(table, matrix(), memory)
        file = fitting.penalty.group_weights
        weights = None if file is None else side_files.group_weights(file, memory)
        penalties = [bp.Groups(penalty, labels, weights) for penalty in penalties]
    elif fitting.penalty.group_weights is not None:
        raise InputError("--group-weights needs --penalty-groups")
    penalties = [bp.Rows(penalty) if fitting.penalty.rows else penalty for penalty in penalties]
    keywords["penalty"] = penalties if len(penalties) > 1 else penalties[0]
    return keywords | {name: read(keywords[name]) for name, read in readers.items() if name in keywords}
