"""Run the paper's experiments, and write its tables and figures."""

import json
import os
from collections.abc import Callable
from pathlib import Path

from bpiree_dist.errors import InputError
from bpiree_dist.model.checks import check_count
from bpiree_dist.paper.experiments import EXPERIMENTS, Experiment, Record, run_case, shrunken
from bpiree_dist.paper.report import draw, table
from bpiree_dist.reports.destination import new_file

_FORMAT_VERSION = 1
_QUICK_SWEEPS = 60


def reproduce(
    out_folder: str | os.PathLike[str],
    seeds: int = 5,
    *,
    quick: bool = False,
    log: Callable[[str], None] | None = None,
) -> list[Path]:
    """Write tables.md, runs.json and figure1.png to figure4.png, and return their paths.

    Args:
        out_folder: a new or empty folder.
        seeds: how many problems of each kind to draw. Tables give medians, and figures show seed 0.
        quick: run shrunken problems for a few sweeps, to check an installation.
        log: called with a line of text after each run.
    """
    check_count("seeds", seeds)
    folder = _empty_folder(Path(out_folder))
    page = [f"# The paper's experiments\n\nMedians over {seeds} seed(s). The error is ‖X − X*‖/‖X‖.\n"]
    runs = {}
    for key, full in EXPERIMENTS.items():
        experiment = shrunken(full) if quick else full
        records = run_experiment(experiment, seeds, folder, log, _QUICK_SWEEPS if quick else None)
        page.append(f"## {experiment.title}\n\n{table(experiment, records)}")
        runs[key] = [record._asdict() for record in records]
    summary = {"format_version": _FORMAT_VERSION, "quick": quick, "runs": runs}
    for name, text in (("tables.md", "\n".join(page)), ("runs.json", json.dumps(summary, indent=1))):
        with new_file(folder / name) as file:
            file.write(text.encode())
    return [folder / "tables.md", folder / "runs.json", *sorted(folder.glob("figure*.png"))]


def run_experiment(
    experiment: Experiment,
    seeds: int,
    figures: Path,
    log: Callable[[str], None] | None = None,
    max_sweeps: int | None = None,
) -> list[Record]:
    """Run every case on every seed, and draw the experiment's figures into that folder."""
    records = []
    for case in experiment.cases:
        for seed in range(seeds):
            runs, curves = run_case(experiment, case, seed, max_sweeps, log)
            records += runs
            if curves:
                draw(case, curves, figures / f"figure{case.figure}.png")
    return records


def _empty_folder(folder: Path) -> Path:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} already exists and is not an empty folder; choose another")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from error
    if not os.access(folder, os.W_OK):
        raise InputError(f"cannot write to {folder}")
    return folder
