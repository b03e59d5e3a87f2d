"""The panels of `.plot()`, each drawn on one pair of axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.model.path import CrossValidationRecord, PathRecord, features_per_task, standard_error
from bpiree_dist.model.result import ResultRecord, span

_NAMED = 8
_NAMED_TICKS = 25
_GREY_LINES = 2000
_SUPPORT_CELLS = 400
# Escaping $ keeps a name plain only under these settings, which a user's rcParams may change.
_PLAIN: dict[str, Any] = {"usetex": False, "parse_math": True}
NAME_STYLE: dict[str, Any] = _PLAIN | {"fontsize": "small"}


def convergence(result: ResultRecord, ax: Axes) -> None:
    """The objective and the nonzeros after each sweep."""
    passes, objective, nonzeros = (
        np.array([getattr(sweep, field) for sweep in result.history], dtype=float)
        for field in ("passes", "objective", "nonzeros")
    )
    marker = "." if len(passes) < 60 else None
    ax.plot(passes, objective, color="C0", marker=marker)
    _log_scale_if_wide(ax, objective)
    ax.set_xlabel("passes over A")
    ax.set_ylabel("objective, at the λ of the moment", color="C0")
    counts = ax.twinx()
    counts.plot(passes, nonzeros, color="C1", marker=marker, linewidth=1)
    counts.set_ylabel("nonzeros", color="C1")
    counts.set_ylim(bottom=0)
    counts.yaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_title(f"Convergence: {result.sweeps} sweeps, {result.status.value}")


def coefficients(result: ResultRecord, ax: Axes) -> None:
    """A stem for each nonzero, with the largest named."""
    entries = result.x_sparse.tocoo()
    width = entries.shape[0]
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.vlines(entries.row, 0, entries.data, color="0.7", linewidth=1)
    ax.plot(entries.row, entries.data, ".", color="0.55")
    leading = np.argsort(-np.abs(entries.data), kind="stable")[:_NAMED]
    for rank, entry in enumerate(leading):
        ax.plot(entries.row[entry], entries.data[entry], "o", color=_colour(rank))
    _legend(ax, [entry_name(result, entries.row[entry], entries.col[entry]) for entry in leading])
    ax.set(xlabel="feature", ylabel="coefficient", xlim=(-0.5 - 0.02 * width, 1.02 * width - 0.5))
    ax.xaxis.set_major_locator(MaxNLocator(nbins=5, integer=True))
    ax.set_title(f"{result.nonzeros:,} nonzeros at λ = {span(result.lam)}")


def support(result: ResultRecord, ax: Axes) -> None:
    """Which task uses which feature. Where they outnumber the cells, a cell shows its largest entry."""
    entries = result.x_sparse.tocoo()
    features, rows = np.unique(entries.row, return_inverse=True)
    height, width = max(len(features), 1), entries.shape[1]
    grid = np.zeros((min(height, _SUPPORT_CELLS), min(width, _SUPPORT_CELLS)))
    order = np.argsort(np.abs(entries.data))
    cells = (
        rows[order] * grid.shape[0] // height,
        entries.col[order].astype(np.int64) * grid.shape[1] // width,
    )
    grid[cells] = entries.data[order]
    limit = np.quantile(np.abs(entries.data), 0.98) if entries.nnz else 1.0
    image = ax.imshow(
        np.ma.masked_equal(grid, 0),
        cmap="coolwarm",  # its middle is grey, so the smallest nonzero still differs from white
        vmin=-limit,
        vmax=limit,
        aspect="auto",
        interpolation="nearest",
        extent=(-0.5, width - 0.5, height - 0.5, -0.5),
    )
    ax.figure.colorbar(image, ax=ax, label="coefficient", extend="both")
    ticks = _spread(len(features), _NAMED_TICKS if len(features) <= _NAMED_TICKS else 12)
    ax.set_yticks(ticks, [plain_name(result.feature_names, features[tick]) for tick in ticks], **NAME_STYLE)
    ticks = _spread(width, 8 if result.task_names is None else _NAMED_TICKS)
    labels = [plain_name(result.task_names, tick) for tick in ticks]
    crowded = len(labels) * max(map(len, labels)) > 45
    ax.set_xticks(ticks, labels, rotation=90 * crowded, **NAME_STYLE)
    ax.set(xlabel="task", ylabel="feature in use")
    ax.set_title(f"Support: {result.nonzeros:,} nonzeros in {len(features):,} features")


def coefficient_path(path: PathRecord, chosen: ResultRecord | None, ax: Axes) -> None:
    """Each feature's coefficient against λ (its norm over several tasks), with the leading ones named."""
    features = np.unique(np.concatenate([result.x_sparse.indices for result in path]))
    several = path[0].x_sparse.shape[1] > 1
    curves = np.zeros((len(features), len(path)))
    for point, result in enumerate(path):
        x = result.x_sparse
        sums = np.bincount(
            np.searchsorted(features, x.indices), x.data**2 if several else x.data, len(features)
        )
        curves[:, point] = np.sqrt(sums) if several else sums
    # The area under a curve favours features that enter early and stay, over late and noisy ones.
    keys = [-np.abs(curves).sum(axis=1)]
    if chosen is not None:  # its own features lead
        x = chosen.x_sparse
        keys.append(-np.bincount(np.searchsorted(features, x.indices), x.data**2, len(features)))
    order = np.lexsort(keys)
    lams = path.lams
    ax.set_xscale("log")
    others = [np.column_stack([lams, curves[row]]) for row in order[_NAMED : _NAMED + _GREY_LINES]]
    ax.add_collection(LineCollection(others, colors="0.8", linewidths=0.6, zorder=1))
    ax.plot(lams, np.zeros(len(lams)), color="0.3", linewidth=0.8, zorder=3)
    for rank, row in enumerate(order[:_NAMED]):
        ax.plot(lams, curves[row], color=_colour(rank), marker="." if len(path) < 15 else None)
    _legend(ax, [plain_name(path[0].feature_names, features[row], "feature ") for row in order[:_NAMED]])
    _mark_lams(ax, None if chosen is None else chosen.lam)
    ax.set(ylabel="norm over the tasks" if several else "coefficient", title="Coefficient path")


def cross_validation(cv: CrossValidationRecord, ax: Axes) -> None:
    """The held-out loss or score against λ, with one standard error and the choice."""
    by_fold, folds = _judged(cv).mean(axis=2), cv.losses.shape[1]
    mean, error = by_fold.mean(axis=1), standard_error(by_fold)
    ax.set_xscale("log")
    if folds > 1:
        ax.fill_between(
            cv.lams, mean - error, mean + error, alpha=0.2, linewidth=0, label="± 1 standard error"
        )
    ax.plot(
        cv.lams, mean, marker=".", markersize=4, label=f"mean of {folds} folds" if folds > 1 else "validation"
    )
    _label_held_out(ax, cv, mean - error)
    _mark_lams(ax, cv.best.lam, f"{cv.rule} rule: λ = {span(cv.best.lam)}")
    ax.legend(fontsize="small")
    under = f" under {_penalty_name(cv)}" if cv.compared else ""
    ax.set_title(f"Cross-validation: {cv.best.nonzeros:,} nonzeros chosen{under}", **_PLAIN)


def against_features(cv: CrossValidationRecord, ax: Axes) -> None:
    """For each penalty, the held-out loss or score against the number of features, with its chosen fit."""
    each, means = cv.compared or [cv], []
    for rank, one in enumerate(each):
        chosen = one.at_best(_judged(one))
        point = features_per_task(one.best), chosen.mean(), standard_error(chosen[None])
        ax.errorbar(*point, fmt="o", color=_colour(rank), markeredgecolor="black", capsize=3, zorder=3)
    for rank, one in enumerate(each):
        means.append(_judged(one).mean(axis=(1, 2)))
        ax.plot(one.features, means[-1], marker=".", markersize=4, color=_colour(rank))
    _legend(ax, [_penalty_name(one) for one in each], beside=False)
    ax.set_xscale("symlog", linthresh=1, linscale=0.3)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    _label_held_out(ax, cv, np.concatenate(means))
    per_task = " per task" if cv.best.x_sparse.shape[1] > 1 else ""
    ax.set(xlabel=f"features{per_task}", title="Accuracy against size; a circle is the chosen λ")
    ax.set_xlim(left=-0.2)


def _judged(cv: CrossValidationRecord) -> Floats:
    return cv.losses if cv.scores is None else cv.scores


def _label_held_out(ax: Axes, cv: CrossValidationRecord, values: Floats) -> None:
    ax.set_ylabel(f"held-out {plain_name([cv.score_name or 'loss'], 0)}", **_PLAIN)
    if cv.scores is None:
        _log_scale_if_wide(ax, values)


def _penalty_name(cv: CrossValidationRecord) -> str:
    return plain_name([cv.best.settings.get("penalty", "")], 0)


def _log_scale_if_wide(ax: Axes, values: Floats) -> None:
    if len(values) and 0 < 10 * values.min() < values.max():
        ax.set_yscale("log")


def _mark_lams(ax: Axes, chosen: float | Floats | None, label: str | None = None) -> None:
    """Make λ fall from left to right, the way that a path runs, and mark the chosen values."""
    for index, lam in enumerate(() if chosen is None else np.unique(chosen)):
        ax.axvline(lam, color="0.25", linestyle="--", linewidth=0.9, label=None if index else label)
    ax.xaxis.set_inverted(True)
    ax.tick_params(axis="x", which="minor", labelsize="x-small")
    ax.set_xlabel("λ")


def _legend(ax: Axes, names: list[str], beside: bool = True) -> None:
    """Name the last lines drawn. Left to itself, Matplotlib hides names that start with an underscore."""
    if names:
        lines, blanks = list(ax.lines)[-len(names) :], [" "] * len(names)
        place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if beside else {}
        legend = ax.legend(lines, blanks, fontsize="small", **place)
        for text, line, name in zip(legend.get_texts(), lines, names, strict=True):
            line.set_label(name)
            text.set(text=name, **NAME_STYLE)
        legend.set_frame_on(False)


def _colour(rank: int) -> str:
    return f"C{rank + (rank >= 7)}"  # C7 is the grey of the unnamed


def _spread(length: int, most: int) -> Array:
    return np.arange(0, length, max(1, -(-length // most)))


def entry_name(result: ResultRecord, feature: int, task: int) -> str:
    name = plain_name(result.feature_names, feature, "feature ")
    return (
        name if result.x_sparse.shape[1] == 1 else f"{name}, {plain_name(result.task_names, task, 'task ')}"
    )


def plain_name(names: Sequence[str] | None, position: int, prefix: str = "") -> str:
    """A name as plain text: Matplotlib would set $x$ as a formula, and XML forbids control characters."""
    name = f"{prefix}{position}" if names is None else " ".join(str(names[position]).split())
    name = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in name[:25])
    return (name if len(name) <= 24 else name[:23] + "…").replace("$", r"\$")
