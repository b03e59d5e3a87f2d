"""The tables and pictures of docs/performance.md.

A row maps headings to figures. A heading that starts with _ stays out of the tables, and None is a blank.
"""

import re
from pathlib import Path
from statistics import geometric_mean

from peers.run import MATCHED

PAGE = Path(__file__).resolve().parents[2] / "docs" / "performance.md"
RECOVERERS = ("bpiree-dist", "reweighted least squares", "basis pursuit")


def write_section(name, text):
    """Replace what stands between a pair of the page's markers."""
    pattern = rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)"
    page, count = re.subn(
        pattern, lambda found: f"{found[1]}{text}\n{found[2]}", PAGE.read_text(), flags=re.S
    )
    assert count == 1, f"{PAGE} lacks the markers of {name}"
    PAGE.write_text(page)


def cell(heading, value):
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, float) and re.search(r"F( ÷|$)", heading):
        return f"{value:.6f}" if abs(value - 1) < 1e-3 else f"{value:.3f}"
    return f"{value:.3g}" if isinstance(value, float) and value < 100 else f"{value:,.0f}"


def line(row):
    shown = {
        key: value
        for key, value in row.items()
        if value is not None and key not in ("case", "_data", "_penalty")
    }
    return " | ".join(
        [row["case"], *(f"{key.lstrip('_')} {cell(key, value)}" for key, value in shown.items())]
    )


def every_row(rows):
    headings = list({key: None for row in rows for key in row if row[key] is not None and key[0] != "_"})
    lines = [
        headings,
        ["---"] * len(headings),
        *([cell(key, row.get(key)) for key in headings] for row in rows),
    ]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def column(rows, heading):
    return [row[heading] for row in rows if row.get(heading) is not None]


def grouped(rows, heading):
    return {value: [row for row in rows if row[heading] == value] for value in column(rows, heading)}


def spread(rows, heading):
    """The geometric mean and the range."""
    if values := column(rows, heading):
        digits = 3 if heading.startswith("F") else 1
        return f"{geometric_mean(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"
    return None


def above(rows, heading, limit):
    values = column(rows, heading)
    return f"{sum(value > limit for value in values)} of {len(values)}" if values else None


def _by_penalty(rows, summarise):
    return every_row(
        [
            {"penalty": name, "cases": len(own), "ours, s": geometric_mean(column(own, "ours, s"))}
            | {"F ÷ the truth's": spread(own, "F ÷ the truth's")}
            | summarise(own)
            for name, own in grouped(rows, "_penalty").items()
        ]
    )


def sources(rows):
    return _by_penalty(
        rows,
        lambda own: {
            "sources found": f"{sum(column(own, 'found'))} of {sum(column(own, 'planted'))}",
            "by MNE": sum(column(own, "MNE found")) if "MNE found" in own[0] else None,
            "F ÷ MNE's": spread(own, "F ÷ MNE's"),
            "above MNE's": above(own, "F ÷ MNE's", 1 + MATCHED),
            "times faster": spread(own, "times faster"),
        },
    )


def reweighted(rows):
    return _by_penalty(
        rows,
        lambda own: {
            "F ÷ the reweighted lasso's": spread(own, "F ÷ reweighted"),
            "over 0.5% above it": above(own, "F ÷ reweighted", 1.005),
        },
    )


def recovery(rows):
    picture = "![The share recovered, by rows and nonzeros, for each method](figures/recovery.png)"
    return f"{picture}\n\n" + every_row(
        [
            {"rows": n} | {heading: sum(column(own, heading)) for heading in ("problems", *RECOVERERS)}
            for n, own in grouped(rows, "_rows").items()
        ]
    )


def _reached(rows, heading):
    values = column(rows, heading)
    return f"{sum(value <= 1 + MATCHED for value in values)} of {len(values)}" if values else None


def thorough(rows):
    small = [row for row in rows if "F ÷ lowest" in row]
    return every_row(
        [
            {
                "problems": label,
                "at the lowest F: default": _reached(own, "default F ÷ lowest"),
                "`pool_size=2`": _reached(own, "narrow F ÷ lowest"),
                "`search=False`": _reached(own, "plain F ÷ lowest"),
                "thorough": _reached(own, "F ÷ lowest"),
                "its F ÷ the default's": spread(own, "F ÷ the default's"),
                "time ÷ the default's": spread(own, "time ÷ the default's"),
            }
            for label, own in (("20 columns", small), ("public sets", rows[len(small) :]))
            if own
        ]
    )


def single_task(rows):
    lines = [
        {"data": name, "nonzeros": f"{min(column(own, 'nonzeros'))} to {max(column(own, 'nonzeros'))}"}
        | {f"{side}, ms": 1e3 * geometric_mean(column(own, f"{side}, s")) for side in ("ours", "skglm")}
        | {heading: spread(own, heading) for heading in ("times faster", "F ÷ skglm's")}
        for name, own in (grouped(rows, "_data") | {"all": rows}).items()
    ]
    slower = [row for row in rows if row["times faster"] < 1]
    excess = {row["case"]: row["F ÷ skglm's"] - 1 for row in rows}
    higher = [f"{case} ({share:.1%})" for case, share in excess.items() if share > 0.01]
    return (
        f"{every_row(lines)}\n\nOf {len(rows)} cases we are slower on {len(slower)}; "
        f"skglm takes over 20 ms on {sum(row['skglm, s'] > 0.02 for row in slower)} of those.\n"
        f"F is more than 1% lower on {sum(share < -0.01 for share in excess.values())}, "
        f"and more than 1% higher on: {'; '.join(higher) or 'none'}."
    )


def paths(rows):
    mean = geometric_mean(column(rows, "times faster"))
    return f"{every_row(rows)}\n\nThe geometric mean is {mean:.1f} times faster."


def _figure(height):
    from matplotlib.figure import Figure

    return Figure(figsize=(10, height), layout="constrained")


def draw_beside_skglm(rows):
    figure, names = _figure(4.2), list(grouped(rows, "_data"))
    left, right = figure.subplots(1, 2, sharey=True)
    for shift, marker, (penalty, own) in zip(
        (-0.2, 0, 0.2), "os^", grouped(rows, "_penalty").items(), strict=True
    ):
        heights = [names.index(row["_data"]) + shift for row in own]
        left.scatter(column(own, "times faster"), heights, 22, marker=marker, label=penalty)
        right.scatter(column(own, "F ÷ skglm's"), heights, 22, marker=marker)
    left.set(xscale="log", xlabel="times faster than skglm (right is better)")
    left.set_yticks(range(len(names)), names)
    left.xaxis.set_major_formatter("{x:g}")
    left.invert_yaxis()
    left.legend()
    right.set(xlabel="objective ÷ skglm's (left is better)")
    for axes in (left, right):
        axes.axvline(1, color="black", linewidth=0.8)
        axes.grid(alpha=0.3)
    figure.savefig(PAGE.parent / "figures" / "peers.png", dpi=90)


def draw_recovery(rows):
    figure, by_density = _figure(3.4), grouped(rows, "_density")
    panels = figure.subplots(1, len(RECOVERERS), sharey=True)
    for axes, name in zip(panels, RECOVERERS, strict=True):
        shares = [[row[name] / row["problems"] for row in own] for own in by_density.values()]
        mesh = axes.pcolormesh(list(grouped(rows, "_rows")), list(by_density), shares, vmin=0, vmax=1)
        axes.set(title=name, xlabel="rows", xticks=list(grouped(rows, "_rows")))
    panels[0].set(ylabel="nonzeros ÷ rows")
    figure.colorbar(mesh, label="share recovered exactly")
    figure.savefig(PAGE.parent / "figures" / "recovery.png", dpi=90)
