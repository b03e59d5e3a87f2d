"""How hard one fit is penalised: by λ itself, by its share of λ_max, or by a target that settles it."""

from collections.abc import Mapping, Sized
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from bpiree_dist.data.inputs.request import has_index
from bpiree_dist.errors import InputError
from bpiree_dist.fitting.arguments import order_of_tasks, real_array
from bpiree_dist.fitting.driver import make_goal
from bpiree_dist.fitting.preparation import Prepared
from bpiree_dist.fitting.ranges import LARGEST_FACTOR, LARGEST_LAM, LARGEST_RATIO, check_scalar
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.checks import check_count, check_number, check_size
from bpiree_dist.model.problem import Goal, Target

_LEAST_THRESHOLD = 1e-9  # as a share of that at λ_max: the least gradient at which a target lets a block in


@dataclass(frozen=True)
class Strength:
    """One of these was given. A single number is checked before any data are read."""

    lam: Any
    lam_ratio: float | None
    nonzeros: Any
    noise: Any

    def __post_init__(self) -> None:
        if sum(getattr(self, field.name) is not None for field in fields(self)) != 1:
            raise InputError(
                "give either lam or lam_ratio (a share of λ_max), and not both; or in their place only one "
                "of noise and nonzeros"
            )
        if self.lam_ratio is not None:
            check_scalar("lam_ratio", check_number("lam_ratio", self.lam_ratio, above=0), LARGEST_RATIO)
        if _is_single(self.lam):
            check_scalar("lam", check_number("lam", self.lam, at_least=0), LARGEST_LAM)
        if _is_single(self.noise):
            check_scalar("noise", check_number("noise", self.noise, above=0), LARGEST_FACTOR)
        if _is_single(self.nonzeros):
            check_count("nonzeros", self.nonzeros, at_least=0)

    def goal(self, prepared: Prepared) -> tuple[Prepared, Goal]:
        """Also gives the tasks their own λ, where they have any."""
        if self.lam_ratio is not None:
            return prepared, make_goal(prepared, (float(self.lam_ratio),), relative=True)
        if _is_single(self.lam):
            return prepared, make_goal(prepared, (float(self.lam) + 0.0,), relative=False)
        if self.lam is not None:
            lams = _of_each_task("lam", self.lam, prepared)
            check_size("lam", lams, LARGEST_LAM)
            prepared = replace(prepared, response=replace(prepared.response, lams=lams))
            return prepared, make_goal(prepared, (float(lams.max()),), relative=False)

        target = _noise(self.noise, prepared) if self.nonzeros is None else _size(self.nonzeros, prepared)
        if prepared.x0 is not None or prepared.problem.sum_to is not None:
            other = "sum_to" if prepared.x0 is None else "x0"
            raise InputError(f"{target.keyword} follows λ down from X = 0, so it cannot go with {other}")
        # The λ of some penalties goes with the square of their threshold.
        least_share = _LEAST_THRESHOLD ** (1 if prepared.problem.compiled_penalty.is_convex else 2)
        return prepared, make_goal(prepared, (least_share,), relative=False, target=target)


def _is_single(value: Any) -> bool:
    is_many = isinstance(value, Sized) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0
    return value is not None and not is_many


def _of_each_task(name: str, given: Any, prepared: Prepared) -> Floats:
    """Numbers that are finite and not negative, in the order of B's tasks."""
    problem = prepared.problem
    response = prepared.response
    if problem.joins_tasks or problem.loss_of.joins_tasks:
        joining = "Rows(...)" if problem.joins_tasks else repr(problem.loss)
        raise InputError(f"a {name} for each task cannot be honoured under {joining}, where all share one λ")
    names = None
    if isinstance(given, Mapping) or has_index(given):
        names = [str(task) for task, _ in given.items()]
        given = [value for _, value in given.items()]
    values = real_array(name, given)
    if values.shape != (response.n_tasks,):
        raise InputError(
            f"{name} must be a number, or one for each of the {response.n_tasks:,} tasks, "
            f"not of shape {values.shape}"
        )
    values = values[order_of_tasks(name, names, response.names)]
    for task in np.flatnonzero(~(np.isfinite(values) & (values >= 0)))[:1].tolist():
        raise InputError(f"{name} must be finite and not negative, but that of task {task} is {values[task]}")
    return values


def _noise(given: Any, prepared: Prepared) -> Target:
    if not prepared.problem.loss_of.of_residual:
        raise InputError(
            f"noise is the size of the residual, and has no meaning under {prepared.problem.loss!r}; "
            "give nonzeros or lam"
        )
    levels = np.array([float(given)]) if _is_single(given) else _of_each_task("noise", given, prepared)
    for task in np.flatnonzero(levels == 0)[:1].tolist():
        raise InputError(f"noise must be above 0, but that of task {task} is 0")
    check_size("noise", levels, LARGEST_FACTOR)
    return Target("noise", levels)


def _size(given: Any, prepared: Prepared) -> Target:
    """Features that have no penalty are always in, and so use up some of the count."""
    counts = np.array([given]) if _is_single(given) else _of_each_task("nonzeros", given, prepared)
    counts = np.minimum(counts, prepared.problem.grouping.count).astype(float)
    for task in np.flatnonzero(counts % 1)[:1].tolist():
        raise InputError(f"nonzeros must be whole numbers, but that of task {task} is {counts[task]}")
    if (n_unpenalised := prepared.problem.n_unpenalised) > counts.min():
        kind = "columns" if prepared.problem.groups is None else "groups"
        raise InputError(
            f"nonzeros={counts.min():.0f} is fewer than the {n_unpenalised:,} {kind} that have no penalty; "
            "raise it, or give those as covariates, which do not count"
        )
    return Target("nonzeros", counts - n_unpenalised)
