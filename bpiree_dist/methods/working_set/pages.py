"""The finished batches of a run, and the fits that they add up to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.methods.base import Fit
from bpiree_dist.methods.working_set.batch import SATURATED, Batch
from bpiree_dist.methods.working_set.plan import Plan
from bpiree_dist.methods.working_set.points import SEPARABLE, STATUSES, Points
from bpiree_dist.model.arrays import Array, Floats, Indices

_TEMPLATE = sp.csc_array((1, 1))
SATURATION = "the fit explains 99.9% of the loss"


class Page(NamedTuple):
    """One batch, at the values of λ that all its lanes have reached."""

    points: Array
    """(λ, lanes of all rows), with the status and optimality of each lane's folds merged in."""
    least_losses: Floats
    """Of each such lane: below this its fit is saturated."""
    intercepts: Floats
    """(λ, tasks)."""
    held_out: Floats
    """(λ, folds, tasks)."""
    counts: Indices
    """(λ, tasks): the nonzeros of each column of X."""
    rows: Array
    values: Floats

    def xs(self, q: int) -> list[sp.csc_array]:
        """X at each λ."""
        return _csc_each(q, self.counts, self.rows, self.values)


def _csc_each(q: int, counts: Indices, rows: Array, values: Floats) -> list[sp.csc_array]:
    """One matrix for each row of counts. SciPy's constructor would take longer than a small fit does."""
    pointers = np.zeros((len(counts), counts.shape[1] + 1), np.int32 if len(rows) < 2**31 else np.int64)
    pointers[:, 1:] = counts.cumsum(axis=1)
    rows, matrices, start = rows.astype(pointers.dtype, copy=False), [], 0
    for indptr, stop in zip(pointers, pointers[:, -1].cumsum().tolist(), strict=True):
        x = object.__new__(sp.csc_array)
        vars(x).update(vars(_TEMPLATE), _shape=(q, counts.shape[1]))
        x.indptr, x.indices, x.data, start = indptr, rows[start:stop], values[start:stop], stop
        matrices.append(x)
    return matrices


def _entries(plan: Plan, points: Points, length: int) -> tuple[Indices, Array, Floats]:
    """Of points by λ and then lane: the (λ, tasks) counts of nonzeros, and those by λ, task and row."""
    if plan.width == 1 and plan.problem.grouping.members is None:
        return points.table["size"].reshape(length, -1), points.support.astype(np.int32), points.values[:, 0]
    entry, task = points.values.nonzero()
    column = points.owners[entry] * plan.width + task
    order = np.lexsort((points.support[entry], column))
    counts = np.bincount(column, minlength=points.intercepts.size).reshape(length, -1)
    return counts, points.support[entry[order]].astype(np.int32), points.values[entry, task][order]


def current_columns(plan: Plan, batch: Batch) -> sp.csc_array:
    fitted = batch.now.take(np.arange(0, len(batch.lanes), plan.lanes_each))
    return _csc_each(plan.problem.matrix.shape[1], *_entries(plan, fitted, 1))[0]


def write_page(plan: Plan, batch: Batch, length: int) -> Page:
    batch.accepted = [whole := Points.join(batch.accepted)]
    counts, each = batch.lanes["count"], plan.lanes_each
    order = whole.table["lane"].argsort(kind="stable")[counts.cumsum() - counts + np.arange(length)[:, None]]
    order = order.reshape(length, -1, each)
    fitted = whole.take(order[:, :, 0].ravel())
    points, folds = fitted.table.reshape(length, -1), order[:, :, 1:]
    if each > 1:
        # A separable fold is scored as it stands: its poor held-out loss speaks against that λ.
        points, counted = points.copy(), whole.table["status"][folds] != SEPARABLE
        for name in ("status", "optimality"):
            points[name] = np.maximum(
                points[name], np.where(counted, whole.table[name][folds], 0).max(axis=2)
            )
    held_out = whole.held_out[folds].swapaxes(1, 2).reshape(length, each - 1, batch.shifts.size)
    least = (batch.lanes["floor"] + SATURATED * batch.lanes["excess"])[::each]
    intercepts = fitted.intercepts.reshape(length, -1) + batch.shifts.ravel()
    return Page(points, least, intercepts, held_out, *_entries(plan, fitted, length))


def early_end(
    plan: Plan, pages: Sequence[Page], length: int, stops_saturated: bool
) -> tuple[int, str] | None:
    """Where and why a path ends, judging by the first values of λ. Saturation needs all tasks."""
    goal, ends = plan.goal, []
    points = np.concatenate([page.points[:length] for page in pages], axis=1)
    if goal.max_nonzeros is not None:
        sizes = points["size"]
        if (over := (sizes > goal.max_nonzeros).any(axis=1)).any():
            ends.append(
                (int(over.argmax()), f"the next λ has more than max_nonzeros={goal.max_nonzeros} nonzeros")
            )
    if goal.stop_saturated and (over := (points["status"] == SEPARABLE).any(axis=1)).any():
        ends.append((int(over.argmax()), "the classes are separable at the next λ"))
    least = np.concatenate([page.least_losses for page in pages])
    if stops_saturated and (over := (points["loss"] <= least).all(axis=1)).any():
        ends.append((int(over.argmax()) + 1, SATURATION))
    return min(ends, default=None)


def penalty_of_zero(plan: Plan, lam: float) -> float:
    """Lp with eps charges for blocks at zero too. Refinements leave that constant out."""
    problem = plan.problem
    if not (level := problem.compiled_penalty.at_zero(lam)):
        return 0.0
    copies = 1 if problem.joins_tasks else plan.response.n_tasks
    return level * float(problem.factors(np.arange(problem.grouping.count)).sum()) * copies


def read_fits(plan: Plan, pages: Sequence[Page], lams: Floats) -> list[Fit]:
    length, q = len(lams), plan.problem.matrix.shape[1]

    def side_by_side(arrays: Sequence[Array]) -> Array:
        return (
            arrays[0][:length]
            if len(arrays) == 1
            else np.concatenate([array[:length] for array in arrays], axis=-1)
        )

    objectives = side_by_side([page.points["objective"] for page in pages])
    objectives = objectives + lams[:, None] * (penalty_of_zero(plan, 1.0) / objectives.shape[1])
    totals = objectives.sum(axis=1).tolist()
    optimality = side_by_side([page.points["optimality"] for page in pages]).max(axis=1).tolist()
    status = side_by_side([page.points["status"] for page in pages]).max(axis=1).tolist()
    intercepts = side_by_side([page.intercepts for page in pages])
    held_out = side_by_side([page.held_out for page in pages])
    fits, parts = [], [page.xs(q) for page in pages]
    for k, lam in enumerate(lams.tolist()):
        x = parts[0][k] if len(pages) == 1 else sp.hstack([part[k] for part in parts], format="csc")
        scores = held_out[k] if plan.problem.n_folds else None
        fits.append(
            Fit(x, intercepts[k], lam, totals[k], STATUSES[status[k]], optimality[k], scores, objectives[k])
        )
    return fits
