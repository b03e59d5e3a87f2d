"""Choose a point of a path by an information criterion."""

import warnings

import numpy as np

from bpiree_dist.data.wording import some
from bpiree_dist.errors import InputError
from bpiree_dist.fitting.mixing import mix_points
from bpiree_dist.model.arrays import Array, Indices
from bpiree_dist.model.criteria import EXACT
from bpiree_dist.model.path import PathRecord
from bpiree_dist.model.result import ResultRecord

_TIE = 1e-9  # of a criterion. Points with one support differ by rounding alone
_HUMP = 2.0  # the least rise of a criterion that counts as evidence
_CUT_SHORT = "A larger model may be better, so let the path go on."
_TOO_LARGE = "The model nears the number of rows, where a criterion cannot be trusted; give max_nonzeros."


def select_point[Point: ResultRecord](path: PathRecord[Point], criterion: str, gamma: float | None) -> Point:
    """Each task takes its first point with the least criterion. Warnings point at the caller's caller."""
    values = path.criterion(criterion, gamma).reshape(len(path), -1)
    if (is_hopeless := values.min(axis=0) == np.inf).any():
        raise InputError(
            f"no point of the path has a finite {criterion.upper()}{_whose(path[0], is_hopeless)}: each is "
            "separable, or has as many coefficients as rows"
        )
    sizes = path.sizes.reshape(values.shape)
    chosen = _first_least(values)
    is_crowded = _is_crowded(path, sizes, chosen)
    earlier = _before_hump(values, chosen) if criterion == "ebic" else chosen
    if (is_moved := is_crowded & (earlier < chosen)).any():
        chosen = np.where(is_moved, earlier, chosen)
        is_crowded &= ~is_moved
        warnings.warn(
            f"The EBIC{_whose(path[0], is_moved)} rises and then falls again as the model nears the number "
            "of rows, where it fits noise. The minimum before that rise was taken; `path.criterion()` has "
            "all the values. Give max_nonzeros to end the path sooner.",
            stacklevel=3,
        )
    if (is_doubtful := _is_at_end(path, values, sizes, chosen)).any():
        advice = _TOO_LARGE if (is_doubtful & is_crowded).any() else _CUT_SHORT
        subject = criterion.upper() + _whose(path[0], is_doubtful)
        warnings.warn(f"The {subject} is least at the end of the path. {advice}", stacklevel=3)
    point = path[int(chosen[0])] if len(chosen) == 1 else mix_points(path, chosen)
    name = criterion + f" with gamma={gamma:g}" if gamma is not None else criterion
    return point.changed(settings=point.settings | {"chosen_by": name})


def _first_least(values: Array) -> Indices:
    least = values.min(axis=0)
    return (values <= least + _TIE * np.maximum(np.abs(least), 1.0)).argmax(axis=0)


def _before_hump(values: Array, chosen: Indices) -> Indices:
    """The least point before the highest rise on the way to the chosen one; that one, if there is no rise."""
    points = np.arange(len(values))[:, None]
    is_on_the_way = (points < chosen) & (values < np.inf)
    rises = np.subtract(values, np.minimum.accumulate(values), np.zeros(values.shape), where=is_on_the_way)
    top = np.where(rises.max(axis=0) > _HUMP, rises.argmax(axis=0), chosen)
    return _first_least(np.where(points <= top, values, np.inf))


def _is_proved(path: PathRecord, size: Indices, chosen: Indices) -> Array:
    """An exact fit with fewer features than half the rows is no accident."""
    training = path[0].known_losses()[0]
    losses = path.losses.reshape(len(path), -1)[chosen, np.arange(len(chosen))]
    return (losses <= EXACT * np.asarray(training.null_losses)) & (2 * size < training.n_rows)


def _is_crowded(path: PathRecord, sizes: Array, chosen: Indices) -> Array:
    """Whether the chosen model is so large that a search among many features could fit it to noise."""
    training = path[0].known_losses()[0]
    size = sizes[chosen, np.arange(len(chosen))]
    has_many = 2 * training.n_choices.max() > training.n_rows
    return has_many & (5 * size > training.n_rows) & ~_is_proved(path, size, chosen)


def _is_at_end(path: PathRecord, values: Array, sizes: Array, chosen: Indices) -> Array:
    """Whether no larger model with a finite criterion was seen, though there could be a better one."""
    training = path[0].known_losses()[0]
    size = sizes[chosen, np.arange(len(chosen))]
    has_rival = ((sizes > size) & (values < np.inf)).any(axis=0)
    is_full = size >= training.n_choices.min() + training.n_unpenalised
    return ~has_rival & (size > sizes[0]) & ~is_full & ~_is_proved(path, size, chosen)


def _whose(point: ResultRecord, is_named: Array) -> str:
    if len(is_named) == 1:
        return ""
    tasks = np.flatnonzero(is_named).tolist()
    names = tasks if point.task_names is None else [point.task_names[task] for task in tasks]
    return f" of task{'s' * (len(tasks) > 1)} {some(names)}"
