"""The experiments' tables, in Markdown, and their figures."""

from collections.abc import Sequence
from pathlib import Path
from statistics import median

from bpiree_dist.model.file_errors import naming
from bpiree_dist.paper.experiments import DEFAULT, Case, Curve, Experiment, Record


def table(experiment: Experiment, records: Sequence[Record]) -> str:
    """Medians over the seeds, with the paper's numbers beside ours. Each method has a column."""
    names = list(dict.fromkeys(record.method for record in records))
    rows = [["case", "", *names], ["---"] * (2 + len(names))]
    for case in experiment.cases:
        runs = [[r for r in records if r.case == case.name and r.method == name] for name in names]
        cells = {
            "sweeps": [_sweeps(seeds) for seeds in runs],
            "seconds": [f"{median(r.seconds for r in seeds):.3g}" for seeds in runs],
            "seconds in the paper": [f"{seconds:.2f}" for seconds, _ in case.printed],
            "error (least to most)": [_spread([r.error for r in seeds]) for seeds in runs],
            "error in the paper": [_short(error, 2) for _, error in case.printed],
            f"F (at the true X: {median(r.true_objective for r in runs[0]):.6g})": [
                f"{median(r.objective for r in seeds):.6g}" for seeds in runs
            ],
        }
        for number, (label, row) in enumerate(item for item in cells.items() if item[1]):
            rows.append(["" if number else f"**{case.name}**", label, *row, *[""] * (len(names) - len(row))])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def draw(case: Case, curves: dict[str, Curve], path: Path) -> None:
    """The paper's two panels: the objective's gap and the distance, both to the first method's answer X̄."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.7), layout="constrained")
    gap, distance = figure.subplots(1, 2)
    for (name, curve), style in zip(curves.items(), ("-", "--", "-.", "o-"), strict=True):
        for axes, values in ((gap, curve.objective_gap), (distance, curve.distance)):
            shown = [value or float("nan") for value in values]  # X̄ itself has no place on a log scale
            axes.loglog(curve.sweeps, shown, style, label="default method" if name == DEFAULT else name, ms=4)
    gap.set(xlabel="sweeps", ylabel=r"$|F(X) - F(\bar X)|$")
    distance.set(xlabel="sweeps", ylabel=r"$\|X - \bar X\| \,/\, \|\bar X\|$")
    figure.legend(handles=gap.lines, frameon=False, loc="outside lower center", ncols=len(curves))
    figure.suptitle(rf"Figure {case.figure}: {case.name}. $\bar X$ is the answer of {next(iter(curves))}.")
    with naming(path):
        figure.savefig(path, dpi=90, metadata={"Software": None})


def _sweeps(runs: Sequence[Record]) -> str:
    short = sum(not run.converged for run in runs)
    return f"{median(run.sweeps for run in runs):g}" + (f" ({short} not converged)" if short else "")


def _spread(values: Sequence[float]) -> str:
    middle = _short(median(values))
    return middle if len(values) == 1 else f"{middle} ({_short(min(values))} to {_short(max(values))})"


def _short(value: float, decimals: int = 1) -> str:
    return f"{value:.{decimals}e}".replace("e+00", "").replace("e-0", "e-").replace("e+0", "e")
