"""The fits of one batch: the loss that each minimises, and how far each has come."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from bpiree_dist.errors import InputError
from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set.job import SparseResponses
from bpiree_dist.methods.working_set.plan import Plan
from bpiree_dist.methods.working_set.points import Points
from bpiree_dist.methods.working_set.probes import Probes
from bpiree_dist.model.arrays import Array, Floats, Indices

_LEAST_LOSS = 1e-280
SATURATED = 1e-3  # the share of the loss at which an automatic path ends
_EXACT = 1e-14  # the share at which a fit counts as exact, so that no further block should enter

FIT = np.dtype(
    [
        ("floor", "f8"),  # the least that the loss could be; NaN if that is not known
        ("excess", "f8"),  # of the loss over that, once all that has no penalty is fitted
        ("scale", "f8"),  # moves are measured against this
        ("null_loss", "f8"),  # the loss there
        ("lam_max", "f8"),
        ("count", "i8"),  # how many values of λ are done
        ("least_candidates", "i8"),  # the least number of candidates that the next working set must take
        ("idle_scans", "i8"),
        ("attempts", "i8"),  # scans that found the next λ unfinished; the search tapers off with them
        ("rivals_lam", "f8"),  # the lowest λ at which a scan has sought the support's rivals
        ("careful", "?"),  # whether scans check the stages on the way to its one λ too
    ]
)


def saturated_losses(fits: Array) -> Floats:
    return fits["floor"] + SATURATED * fits["excess"]


def exact_losses(fits: Array) -> Floats:
    return fits["floor"] + _EXACT * fits["excess"]


class Datafits:
    """Of the tasks start:stop, task by task, each task's folds after its fit on all rows."""

    def __init__(self, plan: Plan, start: int, stop: int) -> None:
        self._problem = problem = plan.problem
        self._each = plan.fits_each
        self._datafit = plan.response.datafit(
            problem.loss_of, problem.weights(), start, stop, plan.joint_tasks
        )
        loss, b = self._datafit.loss, self._datafit.responses
        self.shifts = np.zeros((len(b), plan.joint_tasks))
        """Taken out of the responses and added to the intercepts, so that a large mean costs no digits."""
        if problem.intercept and loss.of_residual:
            self.shifts = loss.intercept_guess(b, problem.weights(), None)
            b -= self.shifts[:, :, None]
        self.weightings = problem.weightings(range(start, stop, plan.joint_tasks)).ravel()
        self.nulls = np.zeros((len(self.weightings), plan.joint_tasks))
        """The intercepts where X is zero."""
        for weighting, own, datafit in self._by_weighting() if problem.intercept else ():
            if weighting or not loss.of_residual:
                self.nulls[own] = loss.intercept_guess(datafit.responses, datafit.weights, datafit.offset)
        self._given = None
        if problem.score is not None and loss.of_residual:
            taken = self.shifts[:, :, None]
            if (offset := plan.response.offset) is not None:
                taken = taken + (offset[start:stop].reshape(b.shape) if len(offset) > 1 else offset)
            given = plan.response.tasks(start, stop).reshape(b.shape)
            self._given = Datafit(loss, given, taken, problem.weights())

    def of(self, stack: Indices) -> tuple[Datafit, Datafit | None]:
        """For a subproblem of fits under one weighting. The second is what `Problem.validate` is `given`."""
        problem, weighting, tasks = self._problem, int(self.weightings[stack[0]]), stack // self._each
        datafit = self._datafit.take(tasks).under(problem.weights(weighting))
        given = self._given.take(tasks) if self._given and problem.fold_of(weighting) else None
        if weighting and problem.intercept and datafit.loss.quadratic:  # the columns are centred likewise
            datafit = datafit.less(self.nulls[stack])
            if given and given.offset is not None:
                given = replace(given, offset=given.offset + self.nulls[stack, :, None])
        return datafit, given

    def measure_nulls(self, fits: Array, points: Points) -> Probes:
        """Fill in the fits' scales, and the losses of their points at X = 0. Probes go by weighting."""
        problem, parts = self._problem, []
        for weighting, own, datafit in self._by_weighting():
            z = self.nulls[own, :, None].repeat(len(datafit.weights), axis=2)
            losses, excess = _checked_losses(datafit, z)
            fits["floor"][own], fits["excess"][own] = datafit.floor, excess
            points.table["loss"][own] = points.table["objective"][own] = losses
            given = self._given and self._given.take(own // self._each)
            points.held_out[own] = problem.validate(weighting, datafit, z, given)
            parts.append(Probes.opening(problem, weighting, datafit, z))
        fits["scale"] = _scales(fits["excess"])
        return Probes.join(parts)

    def _by_weighting(self) -> Iterator[tuple[int, Indices, Datafit]]:
        for weighting in sorted(set(self.weightings.tolist())):
            own = (self.weightings == weighting).nonzero()[0]
            datafit = self._datafit if self._problem.gaps is None else self._datafit.take(own // self._each)
            yield weighting, own, datafit.under(self._problem.weights(weighting))


class SparseDatafits:
    """As `Datafits`, for sparse responses under least squares, with no folds. They are never made dense."""

    def __init__(self, plan: Plan, start: int, stop: int) -> None:
        weights = plan.problem.weights()
        self._values = plan.response.sparse_tasks(start, stop)
        self.weightings = np.zeros(stop - start, np.int64)
        self.nulls = np.zeros((stop - start, 1))
        self.shifts = np.zeros((stop - start, 1))
        if plan.problem.intercept:
            self.shifts[:, 0] = weights @ self._values / plan.problem.total_weight
        self._losses = _sparse_losses(self._values, self.shifts[:, 0], weights)

    def of(self, stack: Indices) -> tuple[SparseResponses, None]:
        return SparseResponses(self._values[:, stack], self.shifts[stack, 0], self._losses[stack]), None

    def measure_nulls(self, fits: Array, points: Points) -> None:
        fits["excess"] = points.table["loss"] = points.table["objective"] = self._losses
        fits["scale"] = _scales(self._losses)


def _sparse_losses(values: sp.csc_array, shifts: Floats, weights: Floats) -> Floats:
    """Half the weighted sum of the squares of each column, less its shift."""
    counts = np.diff(values.indptr)
    tasks = np.arange(len(shifts)).repeat(counts)
    own = weights[values.indices]
    of_zeros = np.maximum(weights.sum() - np.bincount(tasks, own, len(shifts)), 0.0) * (counts < len(weights))
    with np.errstate(over="ignore", invalid="ignore"):
        squares = np.bincount(tasks, own * (values.data - shifts[tasks]) ** 2, len(shifts))
        losses = 0.5 * (squares + of_zeros * shifts**2)
        refuse_overflow(losses)
    refuse_underflow(values.data[(losses < _LEAST_LOSS)[tasks]])
    return losses


def _scales(excess: Floats) -> Floats:
    return np.where(excess > 0, np.sqrt(2.0 * excess), 1.0)


def _checked_losses(datafit: Datafit, z: Floats) -> tuple[Floats, Floats]:
    """The losses, and their excess over the floor."""
    datafit.loss.probe(z if datafit.offset is None else z + datafit.offset, datafit.responses)
    with np.errstate(over="ignore", invalid="ignore"):
        losses = datafit.value(z)
        refuse_overflow(losses, "" if datafit.offset is None else ", or the offset")
    excess = datafit.excess(z, losses)
    refuse_underflow(datafit.responses[excess < _LEAST_LOSS])
    return losses, excess


def refuse_overflow(losses: Floats, other_cause: str = "") -> None:
    if not math.isfinite(losses.sum()):
        raise InputError(f"the loss of B overflows; rescale B{other_cause}")


def refuse_underflow(responses: Floats) -> None:
    """Those of the tasks that have all but no loss."""
    if 0 < np.abs(responses).max(initial=0.0) < math.sqrt(_LEAST_LOSS):
        raise InputError("the loss of B underflows; rescale B")
