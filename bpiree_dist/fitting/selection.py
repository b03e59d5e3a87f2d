"""Choose a point of a path by an information criterion."""

import warnings
from dataclasses import replace

import numpy as np

from bpiree_dist.data.wording import some
from bpiree_dist.errors import InputError
from bpiree_dist.fitting.mixing import mix_points
from bpiree_dist.model.arrays import Array
from bpiree_dist.model.criteria import EXACT
from bpiree_dist.model.path import PathRecord
from bpiree_dist.model.result import ResultRecord
from bpiree_dist.model.sheets import unassembled

_TIE = 1e-9  # of a criterion. Points with one support differ by rounding alone


def select_point[Point: ResultRecord](path: PathRecord[Point], criterion: str, gamma: float | None) -> Point:
    """Each task takes its first point with the least criterion. Warnings point at the caller's caller."""
    values = path.criterion(criterion, gamma).reshape(len(path), -1)
    least = values.min(axis=0)
    if (is_hopeless := least == np.inf).any():
        raise InputError(
            f"no point of the path has a finite {criterion.upper()}{_whose(path[0], is_hopeless)}: each is "
            "separable, or has as many coefficients as rows"
        )
    chosen = (values <= least + _TIE * np.maximum(np.abs(least), 1.0)).argmax(axis=0)
    if (may_fall := _may_fall_further(path, values, chosen)).any():
        warnings.warn(
            f"The {criterion.upper()}{_whose(path[0], may_fall)} is least at the end of the path. If that "
            "was cut short, a larger model may be better. If it nearly interpolates the rows, the criterion "
            "cannot be trusted there: use 'ebic', or give max_nonzeros.",
            stacklevel=3,
        )
    point = path[int(chosen[0])] if len(chosen) == 1 else mix_points(path, chosen)
    name = criterion + f" with gamma={gamma:g}" if gamma is not None else criterion
    settings = point.settings | {"chosen_by": name}
    return replace(point, x_sparse=unassembled(point, "x_sparse"), settings=settings)


def _may_fall_further(path: PathRecord, values: Array, chosen: Array) -> Array:
    """Whether no larger model with a finite criterion was seen, though there could be one."""
    training, losses = path[-1].known_losses()
    sizes = path.sizes.reshape(len(path), -1)
    own = sizes[chosen, np.arange(len(chosen))]
    has_rival = ((sizes > own) & (values < np.inf)).any(axis=0)
    n_choices = training.n_choices + training.n_unpenalised
    is_exact = losses <= EXACT * np.asarray(training.null_losses)
    is_sparse_and_exact = is_exact & (2 * own < training.n_rows)
    return ~has_rival & (own > sizes[0]) & (own < n_choices.min()) & ~is_sparse_and_exact


def _whose(point: ResultRecord, is_named: Array) -> str:
    if len(is_named) == 1:
        return ""
    tasks = np.flatnonzero(is_named).tolist()
    names = tasks if point.task_names is None else [point.task_names[task] for task in tasks]
    return f" of task{'s' * (len(tasks) > 1)} {some(names)}"
