"""Choose the panels of a picture, lay them out and save it."""

import io
from collections.abc import Callable
from functools import partial
from pathlib import PurePath
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from bpiree_dist.errors import InputError
from bpiree_dist.model.criteria import CRITERIA
from bpiree_dist.model.path import CrossValidationRecord, PathRecord
from bpiree_dist.model.result import ResultRecord
from bpiree_dist.model.stability import StabilityRecord
from bpiree_dist.reports import choice_panels, panels
from bpiree_dist.reports.destination import PathLike, check_destination, new_file

Outcome = ResultRecord | PathRecord | CrossValidationRecord | StabilityRecord
Panels = dict[str, Callable[[Axes], None]]


def plot(
    outcome: Outcome,
    path: PathLike | None,
    kind: str | None,
    ax: Any,
) -> Figure:
    offered = _panels(outcome)
    if kind is not None and kind not in offered:
        raise InputError(
            f"kind must be one of {', '.join(offered)} for a {type(outcome).__name__}, not {kind!r}"
        )
    if path is not None:
        picture_format(path)
        check_destination(path)
    kinds = [kind] if kind else list(offered)[: 2 if ax is None else 1]
    axes = [ax] if ax is not None else _new_axes(len(kinds), shown=path is None)
    for name, place in zip(kinds, axes, strict=True):
        offered[name](place)
    figure = axes[0].figure.figure
    if path is not None:
        save_figure(figure, path)
    return figure


def picture_format(path: PathLike) -> str:
    suffix = PurePath(path).suffix.lower().removeprefix(".")
    if suffix == "pgf" or suffix not in FigureCanvasBase.get_supported_filetypes():  # LaTeX would run names
        raise InputError(
            f"cannot write a picture to {path}: its name must end in .png, .svg, .pdf or the like"
        )
    return suffix


def save_figure(figure: Figure, path: PathLike) -> None:
    picture = io.BytesIO()  # Matplotlib's PDF writer hides a failed write behind an error of its own
    figure.savefig(picture, format=picture_format(path), dpi=130)
    with new_file(path) as file:
        file.write(picture.getbuffer())


def _new_axes(count: int, shown: bool) -> list[Any]:
    make: Any = Figure  # a figure that is only saved needs no screen, and leaves nothing in pyplot
    if shown:
        from matplotlib.pyplot import figure as make
    return list(make(figsize=(6.2 * count, 4.4), layout="constrained").subplots(1, count, squeeze=False)[0])


def _panels(outcome: Outcome) -> Panels:
    """The first two make the overview."""
    if isinstance(outcome, CrossValidationRecord):
        curve: Panels = {"cv": partial(panels.cross_validation, outcome)}
        path: Panels = {"path": partial(panels.coefficient_path, outcome.path, outcome.best)}
        features: Panels = {"features": partial(panels.against_features, outcome)}
        return (features | curve | path if outcome.compared else curve | path | features) | _panels(
            outcome.best
        )
    if isinstance(outcome, PathRecord):
        return {
            "path": partial(panels.coefficient_path, outcome, None),
            "convergence": partial(panels.convergence, outcome[-1]),
        } | {name: partial(choice_panels.criterion, outcome, name) for name in CRITERIA}
    if isinstance(outcome, StabilityRecord):
        return {"frequency": partial(choice_panels.frequencies, outcome)}
    draws = [panels.coefficients, panels.convergence, panels.support]
    ordered = draws if outcome.x_sparse.shape[1] == 1 else draws[::-1]
    return {draw.__name__: partial(draw, outcome) for draw in ordered}
