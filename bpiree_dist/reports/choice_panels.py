"""The panels that show a choice of model without held-out rows: a criterion, and selection frequencies."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bpiree_dist.model.path import PathRecord
from bpiree_dist.model.result import span
from bpiree_dist.model.stability import USUAL_THRESHOLD, StabilityRecord
from bpiree_dist.reports.panels import NAME_STYLE, entry_name

_MOST_CURVES = 50
_MOST_BARS = 25


def criterion(path: PathRecord, name: str, ax: Axes) -> None:
    """The criterion against the size of the model, with its least value marked. Each task has a curve."""
    values = path.criterion(name).reshape(len(path), -1)
    sizes = path.sizes.reshape(len(path), -1)
    n_curves = values.shape[1]
    for own_values, own_sizes in zip(values.T[:_MOST_CURVES], sizes.T, strict=False):
        is_finite = np.isfinite(own_values)
        [line] = ax.plot(own_sizes[is_finite], own_values[is_finite], marker=".", linewidth=1)
        best = own_values.argmin()
        ax.plot(own_sizes[best], own_values[best], "o", color=line.get_color(), markeredgecolor="black")
    title = f"{name.upper()} is least at a size of {sizes[values.argmin(axis=0)[0], 0]}"
    if n_curves > 1:
        title = (
            f"{name.upper()} of {min(n_curves, _MOST_CURVES)} of {n_curves:,} tasks; a circle is the least"
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="features, rows or groups in use", ylabel=name.upper(), title=title)


def frequencies(stable: StabilityRecord, ax: Axes) -> None:
    """A bar for each of the entries that were selected most often, and the usual threshold."""
    entries = stable.frequency_sparse.tocoo()
    leading = np.argsort(-entries.data, kind="stable")[:_MOST_BARS]
    shares = entries.data[leading]
    ax.barh(
        range(len(leading)), shares, color=np.where(shares >= USUAL_THRESHOLD, "C0", "0.75").tolist() or None
    )
    names = [entry_name(stable.fit, entries.row[k], entries.col[k]) for k in leading]
    ax.set_yticks(range(len(leading)), names, **NAME_STYLE)
    ax.invert_yaxis()
    bound = span(stable.false_selections(), 2)
    ax.axvline(USUAL_THRESHOLD, color="0.25", linestyle="--", linewidth=0.9)
    ax.set(xlim=(0, 1), xlabel=f"share of {stable.resamples} resamples")
    ax.set_title(f"Selection frequency; at most {bound} false expected past the line", fontsize="medium")
