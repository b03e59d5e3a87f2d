"""Some columns of A as the method sees them: centred and scaled under one set of row weights, by group."""

from copy import copy
from typing import Any, NamedTuple

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.methods.working_set.shelf import Shelf
from bpiree_dist.model.arrays import Floats, Indices, ragged
from bpiree_dist.model.block import Block, Parallel
from bpiree_dist.model.matrix import Matrix
from bpiree_dist.model.problem import Problem


class Frame(NamedTuple):
    """The method's columns are (a − centre)·unit. A unit of 0 keeps a column out of the fit."""

    centre: Floats
    unit: Floats
    starts: Indices
    """Group g has the columns starts[g]:starts[g + 1]."""
    norm: Floats
    """The sum of each group's squared entries, under the row weights."""
    factor: Floats

    @classmethod
    def create(
        cls, problem: Problem, groups: Indices, mean: Floats, spread: Floats, total: float, weighting: int
    ) -> "Frame":
        centre, scale, norm = problem.column_frame(mean, spread, total)
        if problem.redundant and weighting in problem.redundant:
            norm = norm * ~np.isin(problem.grouping.columns_of(groups), problem.redundant[weighting])
        starts = problem.grouping.starts_of(groups)
        norms = norm if len(groups) == len(norm) else np.add.reduceat(norm, starts[:-1])
        return cls(centre, (norm > 0) / scale, starts, norms, problem.factors(groups))


def recorded_moments(matrix: Matrix, columns: Indices, weights: Floats) -> tuple[Floats, Floats] | None:
    known = matrix.moments_of(columns)
    return None if known is None or weights.min() < weights.max() else (known[0], known[1] * weights[0])


def refuse_nonfinite(block: Block, columns: Indices) -> None:
    if bad := block.first_nonfinite():
        raise InputError(f"A holds {bad[2]} at row {bad[0]}, column {columns[bad[1]]} (counting from 0)")


class Columns:
    """Where the intercept is a variable, its column of ones comes first, as a group without a penalty."""

    def __init__(self, shelf: Shelf, places: Indices, frame: Frame, lead: int, parallel: Parallel) -> None:
        self._shelf, self._places, self.parallel = shelf, places, parallel
        self.frame, self.lead, self.size = frame, lead, len(places)
        self.group_grams: dict[int, Floats] = {}
        """Under the frame's row weights, of the groups that have been asked for."""

    @classmethod
    def measure(
        cls,
        problem: Problem,
        shelf: Shelf,
        groups: Indices,
        weights: Floats,
        weighting: int,
        parallel: Parallel,
    ) -> "Columns":
        columns = problem.grouping.columns_of(groups)
        places, moments = shelf.places(columns), recorded_moments(problem.matrix, columns, weights)
        if moments is None:
            mean, spread = moments = np.empty(len(places)), np.empty(len(places))
            for part, block, positions in shelf.pieces(places):
                mean[part], spread[part] = block.moments_at(positions, weights)
                if not np.isfinite(spread[part]).all():
                    refuse_nonfinite(block.take(positions), columns[part])
        frame = Frame.create(problem, groups, *moments, weights.sum(), weighting)
        return cls(shelf, places, frame, 0, parallel)

    def with_intercept(self, total_weight: float) -> "Columns":
        centre, unit, starts, norm, factor = self.frame
        leads = zip((0.0, 0.0, 0, total_weight, 0.0), (centre, unit, starts + 1, norm, factor), strict=True)
        frame = Frame(*(np.concatenate([[lead], rest]) for lead, rest in leads))
        return Columns(self._shelf, np.concatenate([self._places[:1], self._places]), frame, 1, self.parallel)

    def members(self, groups: Indices) -> tuple[Indices, Indices]:
        """The positions of these groups' columns, and where each group starts among them."""
        if len(self.frame.norm) == self.size:
            return groups, np.arange(len(groups) + 1)
        return ragged(self.frame.starts, groups)

    def subset(self, groups: Indices) -> "Columns":
        """Some groups, ascending, among them any intercept."""
        (positions, starts), part, frame = self.members(groups), copy(self), self.frame
        part._places, part.size, part.group_grams = self._places[positions], len(positions), {}
        part.frame = Frame(
            frame.centre[positions], frame.unit[positions], starts, frame.norm[groups], frame.factor[groups]
        )
        return part

    def correlate(self, vectors: Floats, positions: Indices | slice = slice(None)) -> Floats:
        """From (m, n) to (m, positions)."""
        places, centre = self._places[positions], self.frame.centre[positions]
        out = np.empty((len(vectors), len(places)))
        for part, block, inside in self._shelf.pieces(places):
            out[:, part] = block.correlate_at(inside, centre[part], vectors, self.parallel)
        out *= self.frame.unit[positions]
        if self.lead:
            ones = slice(1) if isinstance(positions, slice) else positions == 0
            out[:, ones] = vectors.sum(axis=1, keepdims=True)
        return out

    def combine(self, x: Floats) -> Floats:
        """From (m, size) to (m, n). Only the columns that x uses are read."""
        used = np.flatnonzero(x.any(axis=0))
        used = used if len(used) else np.zeros(1, np.int64)
        places, centre, raw = self._places[used], self.frame.centre[used], x[:, used] * self.frame.unit[used]
        out: Any = None
        for part, block, inside in self._shelf.pieces(places):
            image = block.combine_at(inside, centre[part], np.ascontiguousarray(raw[:, part]), self.parallel)
            out = image if out is None else out + image
        return out + x[:, :1] if self.lead else out

    def cross(self, positions: Indices, weights: Floats, out: Floats, start: int, exact: bool) -> None:
        """Fill the rows and columns `start:` of the Gram matrix of these columns."""
        centre, unit = self.frame.centre[positions], self.frame.unit[positions]
        self._shelf.cross(self._places[positions], centre, weights, out, start, exact, self.parallel)
        if (unit != 1.0).any():
            out[start:] *= unit
            out[start:] *= unit[start:, None]
            out[:start, start:] = out[start:, :start].T
        if self.lead and (ones := positions == 0).any():
            sums = self.correlate(weights[None], positions[start:])
            out[ones, start:], out[start:, ones] = sums, sums.T

    def dense(self, positions: Indices) -> Floats:
        """(positions, n)."""
        block, inside = self._shelf.lend(self._places[positions])
        values = (block.take(inside).dense() - self.frame.centre[positions]) * self.frame.unit[positions]
        values[:, positions < self.lead] = 1.0
        return values.T

    def lines(self) -> tuple[Floats, Indices]:
        """The columns as A has them, in rows of float64 that may be A's own; and the place of each."""
        block, inside = self._shelf.lend(self._places)
        values = getattr(block, "values", None)
        if isinstance(values, np.ndarray) and values.dtype == np.float64 and values.flags.f_contiguous:
            return values.T, inside
        return np.ascontiguousarray(block.take(inside).dense().T), np.arange(self.size)

    def power_sums(self, vectors: Floats) -> Floats:
        """(3, m, size): the sums over rows of v·a, v·a² and v·|a|³."""
        sums, whole = np.empty((3, len(vectors), self.size)), self._shelf.block
        if whole is not None and np.array_equal(self._places, np.arange(whole.shape[1])):
            sums[:] = whole.power_sums(vectors, self.frame.centre)
        else:
            step = max(1, (1 << 18) // vectors.shape[1])
            for part in (slice(start, start + step) for start in range(0, self.size, step)):
                block, inside = self._shelf.lend(self._places[part])
                sums[:, :, part] = block.take(inside).power_sums(vectors, self.frame.centre[part])
        return sums * self.frame.unit ** np.arange(1, 4)[:, None, None]
