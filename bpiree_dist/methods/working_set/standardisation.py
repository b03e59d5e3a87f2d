"""The centre, scale and norm of columns, under each weighting of the rows. A itself is never changed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bpiree_dist.core.columns import Columns
from bpiree_dist.core.designs.design import Design
from bpiree_dist.core.runner import Runner
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.block import Block
from bpiree_dist.model.matrix import Matrix
from bpiree_dist.model.problem import Problem
from bpiree_dist.runtime.base import Workspace

_EMPTY_NORM = 1e-100
COLUMN_BYTES = 48  # of a `Standardisation`


class Standardisation(NamedTuple):
    """The method's columns are (a − centre)·unit. A unit of 0 keeps a column out of the fit."""

    centre: Floats
    unit: Floats
    column_norm: Floats
    """The sum of each one's squared entries, under the row weights."""
    starts: Indices
    """Group g has the columns starts[g]:starts[g + 1]."""
    norm: Floats
    factor: Floats
    """These two are each group's."""

    @classmethod
    def create(
        cls, problem: Problem, groups: Indices, mean: Floats, spread: Floats, weighting: int
    ) -> Standardisation:
        centre, scale, norm = problem.standardisation(mean, spread, problem.total_of(weighting))
        if problem.sum_to is not None:  # an empty column can still take a part of the sum
            is_feature = problem.grouping.columns_of(groups) < problem.n_features
            norm = np.maximum(norm, _EMPTY_NORM * is_feature)
        if problem.excluded is not None:
            norm = norm * ~problem.excluded[problem.grouping.columns_of(groups)]
        if problem.redundant and weighting in problem.redundant:
            norm = norm * ~np.isin(problem.grouping.columns_of(groups), problem.redundant[weighting])
        starts = problem.grouping.starts_of(groups)
        norms = norm if len(groups) == len(norm) else np.add.reduceat(norm, starts[:-1])
        return cls(
            np.ascontiguousarray(centre), (norm > 0) / scale, norm, starts, norms, problem.factors(groups)
        )

    def with_ones(self, total_weight: float) -> Standardisation:
        """With the intercept's column last, as a group without a penalty."""
        added = 0.0, 1.0, total_weight, self.starts[-1] + 1, total_weight, 0.0
        return Standardisation(
            *(np.concatenate([own, [last]]) for own, last in zip(self, added, strict=True))
        )

    def columns(self, design: Design, places: Indices, runner: Runner) -> Columns:
        """As the core multiplies them. They lie at these places of the design."""
        return Columns(design, places, self.centre, self.unit, self.column_norm, runner)


def recorded_moments(matrix: Matrix, columns: Indices, weights: Floats) -> tuple[Floats, Floats] | None:
    known = matrix.moments_of(columns)
    return None if known is None or weights.min() < weights.max() else (known[0], known[1] * weights[0])


def refuse_nonfinite(block: Block, columns: Indices) -> None:
    if bad := block.first_nonfinite():
        raise InputError(f"A holds {bad[2]} at row {bad[0]}, column {columns[bad[1]]} (counting from 0)")


def standardise_for_scan(
    workspace: Workspace,
    block: Block,
    places: Indices,
    groups: Indices,
    weightings: Sequence[int],
    vector: Floats,
) -> tuple[dict[int, Standardisation], Floats | None]:
    """Of some consecutive groups, whose columns lie at these places of the block.

    Where that takes a survey of the columns, their products with the vector come too. What is found is kept
    for later scans while the workspace's cache has room.
    """
    problem = workspace.problem
    cache = workspace.cache.setdefault("standardisations", {})
    span = int(groups[0]), len(groups)
    known = {weighting: cache.get((*span, weighting)) for weighting in weightings}
    missing = [weighting for weighting, found in known.items() if found is None]
    if not missing:
        return known, None
    mean, spread, products = _survey(problem, block, places, problem.grouping.columns_of(groups), vector)
    for weighting, moments in _moments(problem, block, places, mean, spread, missing).items():
        known[weighting] = Standardisation.create(problem, groups, *moments, weighting)
    with workspace.locked("standardisations"):
        held = workspace.cache.get("standardised columns", 0) + len(places) * len(missing)
        if COLUMN_BYTES * held <= workspace.cache_memory:
            workspace.cache["standardised columns"] = held
            cache.update({(*span, weighting): known[weighting] for weighting in missing})
    return known, products


def _survey(
    problem: Problem, block: Block, places: Indices, columns: Indices, vector: Floats
) -> tuple[Floats, Floats, Floats | None]:
    """Find the moments on all rows, and refuse columns that cannot be used."""
    weights = problem.weights()
    recorded = recorded_moments(problem.matrix, columns, weights)
    mean, spread, products = (
        (*recorded, None) if recorded else block.design.py_survey(places, weights, vector)
    )
    if not np.isfinite(spread).all():
        refuse_nonfinite(block.take(places), columns)
    refuse_out_of_range(problem, mean, spread, columns)
    return mean, spread, products


def refuse_out_of_range(problem: Problem, mean: Floats, spread: Floats, columns: Indices) -> None:
    """Columns whose squares float64 cannot hold."""
    with np.errstate(over="ignore"):
        squares = spread.sum() + problem.total_weight * (mean @ mean)
    if not squares < np.inf:
        raise InputError(
            f"the squares of A overflow in columns {columns.min()} to {columns.max()}; rescale them"
        )
    if problem.standardize or squares < 1e-280:
        tiny = (spread < 1e-280) & (mean != 0) & (np.abs(mean) < 1e-140)
        if tiny.any():
            raise InputError(f"the squares of A underflow in column {columns[tiny.argmax()]}; rescale it")


def _moments(
    problem: Problem,
    block: Block,
    places: Indices,
    whole_mean: Floats,
    whole_spread: Floats,
    weightings: list[int],
) -> dict[int, tuple[Floats, Floats]]:
    """Under each weighting. All but the first come from one reading."""
    moments = {0: (whole_mean, whole_spread)} if 0 in weightings else {}
    if not (others := [weighting for weighting in weightings if weighting]):
        return moments
    weights = np.array([problem.weights(weighting) for weighting in others])
    firsts, seconds = block.design.py_power_sums(places, whole_mean, weights, 2)
    for weighting, own, first, second in zip(others, weights, firsts, seconds, strict=True):
        shift = first / problem.total_of(weighting)
        mean = whole_mean + shift
        spread = second - problem.total_of(weighting) * shift**2
        # Where a column is all but constant on these rows, that difference has lost its digits.
        if len(lost := ((spread < 1e-6 * second) & (second > 0)).nonzero()[0]):
            mean[lost], spread[lost] = block.moments_at(places[lost], own)
        moments[weighting] = mean, spread
    return moments


def room_beside_standardisations(workspace: Workspace) -> int:
    """What is left of the cache once it holds them all."""
    problem = workspace.problem
    weightings = (problem.n_folds + 1) * problem.n_patterns
    return workspace.cache_memory - COLUMN_BYTES * problem.matrix.shape[1] * weightings


def forget_other_batches(workspace: Workspace, first_task: int) -> None:
    """Under gaps each batch of tasks has weightings of its own."""
    if workspace.problem.gaps is not None and workspace.cache.get("first task") != first_task:
        workspace.cache.update({"first task": first_task, "standardisations": {}, "standardised columns": 0})


def left_by_scans(workspace: Workspace, weighting: int) -> Standardisation | None:
    """That of all of A, if this worker's scans have left every part of it."""
    problem = workspace.problem
    cache = dict(workspace.cache.get("standardisations", {}))
    by_first = {first: part for (first, _, own), part in cache.items() if own == weighting}
    parts, count = [], 0
    while count in by_first:
        parts.append(by_first[count])
        count += len(parts[-1].norm)
    if count < problem.grouping.count:
        return None
    if len(parts) == 1:
        return parts[0]
    whole = Standardisation(*map(np.concatenate, zip(*parts, strict=True)))
    return whole._replace(starts=problem.grouping.starts_of(np.arange(count)))
