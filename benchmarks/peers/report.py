"""The tables and the picture of docs/performance.md."""

import re
from itertools import groupby
from pathlib import Path
from statistics import geometric_mean

PAGE = Path(__file__).resolve().parents[2] / "docs" / "performance.md"
TIE = 1e-6  # objectives this close are the same minimum


def write_section(name, text):
    """Replace what stands between a pair of the page's markers."""
    pattern = rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)"
    page, count = re.subn(
        pattern, lambda found: f"{found[1]}{text}\n{found[2]}", PAGE.read_text(), flags=re.S
    )
    assert count == 1, f"{PAGE} lacks the markers of {name}"
    PAGE.write_text(page)


def table(header, rows):
    return "\n".join("| " + " | ".join(cells) + " |" for cells in [header, ["---"] * len(header), *rows])


def targets(rows):
    lines = []
    for label, value, bound in rows:
        ((side, limit),) = bound.items()
        met = value <= limit if side == "at_most" else value >= limit
        lines.append(
            [label, f"{value:.3g}", f"{side.replace('_', ' ')} {limit:g}", "met" if met else "**missed**"]
        )
    return table(["figure", "measured", "target", ""], lines)


def speed(row):
    return row["peer_seconds"] / row["seconds"]


def excess(row):
    return row["objective"] / row["peer_objective"]


def milliseconds(seconds):
    return f"{1e3 * seconds:.1f}" if seconds < 0.1 else f"{1e3 * seconds:,.0f}"


def _span(values, digits):
    return f"{min(values):.{digits}f} to {max(values):.{digits}f}"


def single_task(rows):
    regression = [row for row in rows if row["penalty"] != "MCP" and row["loss"] == "squared"]
    summary = [
        ("times faster, geometric mean", geometric_mean(map(speed, rows)), {"at_least": 5}),
        ("times faster, worst case", min(map(speed, rows)), {"at_least": 1}),
        (
            "share of cases with F no higher",
            sum(excess(row) <= 1 + TIE for row in rows) / len(rows),
            {"at_least": 0.9},
        ),
        ("F above skglm's, worst case, %", 100 * (max(map(excess, rows)) - 1), {"at_most": 1}),
    ]
    if regression:
        no_higher = sum(excess(row) <= 1 + TIE for row in regression) / len(regression)
        summary += [
            (
                "ℓ0.5 and log regressions alone: times faster",
                geometric_mean(map(speed, regression)),
                {"at_least": 2},
            ),
            ("ℓ0.5 and log regressions alone: share with F no higher", no_higher, {"at_least": 0.8}),
        ]
    lines = []
    for case, group in groupby(rows, lambda row: row["case"]):
        group = list(group)
        speeds = list(map(speed, group))
        lines.append(
            [
                case,
                _span([row["nonzeros"] for row in group], 0),
                milliseconds(geometric_mean(row["seconds"] for row in group)),
                milliseconds(geometric_mean(row["peer_seconds"] for row in group)),
                f"{geometric_mean(speeds):.1f} ({_span(speeds, 1)})",
                _span(list(map(excess, group)), 3),
            ]
        )
    losses = [
        f"{row['case']}, {row['penalty']} at {row['share']} λ_max ({100 * (excess(row) - 1):.1f}%)"
        for row in rows
        if excess(row) > 1.01
    ]
    header = ["data", "nonzeros", "ours, ms", "skglm, ms", "times faster", "F ÷ skglm's"]
    counts = (
        f"Of {len(rows)} cases we are slower on {sum(speed(row) < 1 for row in rows)}, "
        f"and F is more than 1% lower on {sum(excess(row) < 0.99 for row in rows)}.\n"
        f"F is more than 1% higher on: {'; '.join(losses) or 'none'}."
    )
    return "\n\n".join([targets(summary), table(header, lines), counts])


def many_tasks(rows):
    (row,) = rows
    timing = f"{row['case']}: {row['seconds']:.2f} s against {row['peer_seconds']:.1f} s"
    verdict = targets([("times faster than skglm, task by task", speed(row), {"at_least": 15})])
    return f"{verdict}\n\n{timing}, with F at {excess(row):.4f} of skglm's."


def paths(rows):
    def cell(row, peer):
        return milliseconds(row[f"{peer}_seconds"]) + ("" if row[f"{peer}_gap"] <= TIE else " (not matched)")

    speeds = [min(row["adelie_seconds"], row["celer_seconds"]) / row["seconds"] for row in rows]
    lines = [
        [
            row["case"],
            str(row["nonzeros"]),
            milliseconds(row["seconds"]),
            cell(row, "adelie"),
            cell(row, "celer"),
            f"{ratio:.1f}",
        ]
        for row, ratio in zip(rows, speeds, strict=True)
    ]
    summary = [("times faster than the faster peer, geometric mean", geometric_mean(speeds), {"at_least": 3})]
    header = ["data", "last nonzeros", "ours, ms", "adelie, ms", "celer, ms", "times faster"]
    return f"{targets(summary)}\n\n{table(header, lines)}"


def on_dask(rows):
    lines = [
        [row["case"], milliseconds(row["seconds"]), milliseconds(row["peer_seconds"]), f"{excess(row):.6f}"]
        for row in rows
    ]
    best = min(rows, key=lambda row: row["peer_seconds"])
    summary = [("times faster than dask-glm's faster algorithm", speed(best), {"at_least": 50})]
    return (
        f"{targets(summary)}\n\n{table(['data, algorithm', 'ours, ms', 'dask-glm, ms', 'F ÷ its F'], lines)}"
    )


def draw(rows):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    names = list(dict.fromkeys(row["case"] for row in rows))
    for shift, (penalty, marker) in zip(
        (-0.2, 0, 0.2), (("ℓ0.5", "o"), ("log", "s"), ("MCP", "^")), strict=True
    ):
        own = [row for row in rows if row["penalty"] == penalty]
        heights = [names.index(row["case"]) + shift for row in own]
        left.scatter(list(map(speed, own)), heights, 22, marker=marker, label=penalty)
        right.scatter(list(map(excess, own)), heights, 22, marker=marker)
    left.set(
        xscale="log",
        xlabel="times faster than skglm (right is better)",
        yticks=range(len(names)),
        yticklabels=names,
    )
    left.xaxis.set_major_formatter("{x:g}")
    left.invert_yaxis()
    left.legend()
    right.set(xlabel="objective ÷ skglm's (left is better)")
    for axes in (left, right):
        axes.axvline(1, color="black", linewidth=0.8)
        axes.grid(alpha=0.3)
    (PAGE.parent / "figures").mkdir(exist_ok=True)
    figure.savefig(PAGE.parent / "figures" / "peers.png", dpi=90)
