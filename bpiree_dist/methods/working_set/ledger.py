"""The finished tasks of a run, and the fits that they add up to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.methods.base import Fit
from bpiree_dist.methods.working_set.lane import Lane
from bpiree_dist.methods.working_set.plan import SATURATED, Plan
from bpiree_dist.methods.working_set.trail import STATUSES, Trail, join_records, join_trails
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.status import Status

_SEPARABLE = STATUSES.index(Status.SEPARABLE)
_TEMPLATE = sp.csc_array((1, 1))


class Page(NamedTuple):
    """One finished batch."""

    points: Array
    """(λ, lanes of all rows), with the status and optimality of each lane's folds merged in."""
    null_losses: Floats
    intercepts: Floats
    """(λ, tasks)."""
    held_out: Floats
    """(λ, folds, tasks)."""
    counts: Indices
    """(λ, tasks): the nonzeros of each column of X."""
    rows: Indices
    values: Floats

    def xs(self, q: int) -> list[sp.csc_array]:
        """X at each λ."""
        return _csc_each(q, self.counts, self.rows, self.values)


def _csc_each(q: int, counts: Indices, rows: Indices, values: Floats) -> list[sp.csc_array]:
    """One matrix for each row of counts. SciPy's constructor would take longer than a small fit does."""
    pointers = np.zeros((len(counts), counts.shape[1] + 1), np.int32 if len(rows) < 2**31 else np.int64)
    pointers[:, 1:] = counts.cumsum(axis=1)
    rows, matrices, start = rows.astype(pointers.dtype), [], 0
    for indptr, stop in zip(pointers, pointers[:, -1].cumsum().tolist(), strict=True):
        x = object.__new__(sp.csc_array)
        vars(x).update(vars(_TEMPLATE), _shape=(q, counts.shape[1]))
        x.indptr, x.indices, x.data, start = indptr, rows[start:stop], values[start:stop], stop
        matrices.append(x)
    return matrices


def _entries(trails: Sequence[Trail]) -> tuple[Indices, Indices, Floats]:
    """The nonzeros of equally long trails, by λ, then task, then row; and their (λ, tasks) counts."""
    length, width = trails[0].intercepts.shape
    tasks, whole = width * len(trails), join_trails(trails)
    point = np.arange(len(whole.points)).repeat(whole.points["size"])
    entry, task = whole.values.nonzero()
    column = (point % length * tasks + point // length * width)[entry] + task
    order = column.argsort(kind="stable")
    counts = np.bincount(column, minlength=length * tasks).reshape(length, tasks)
    return counts, whole.support[entry[order]], whole.values[entry, task][order]


def current_columns(lanes: Sequence[Lane], q: int) -> sp.csc_array:
    return _csc_each(q, *_entries([lane.now for lane in lanes if not lane.fold]))[0]


def write_page(lanes: Sequence[Lane], offsets: Floats, length: int, n_folds: int) -> Page:
    trails = [join_trails(lane.accepted).part(0, length) for lane in lanes]
    fitted = trails[:: n_folds + 1]
    every = join_records([trail.points for trail in trails]).reshape(-1, n_folds + 1, length)
    points = every[:, 0].T.copy()
    held_out = np.empty((length, n_folds, len(offsets)))
    for fold in range(1, n_folds + 1):
        held_out[:, fold - 1] = np.concatenate(
            [trail.held_out for trail in trails[fold :: n_folds + 1]], axis=1
        )
        # A separable fold is scored as it stands: its poor held-out loss speaks against that λ.
        counted = np.where(every["status"][:, fold] == _SEPARABLE, 0, 1).T
        points["status"] = np.maximum(points["status"], every["status"][:, fold].T * counted)
        points["optimality"] = np.maximum(points["optimality"], every["optimality"][:, fold].T * counted)
    null_losses = np.array([lane.null_loss for lane in lanes[:: n_folds + 1]])
    intercepts = np.concatenate([trail.intercepts for trail in fitted], axis=1) + offsets
    return Page(points, null_losses, intercepts, held_out, *_entries(fitted))


def early_end(plan: Plan, points: Array, null_losses: Floats, whole: bool) -> tuple[int, str] | None:
    """Where and why a path ends, judging by these (λ, lanes) points. `whole`: they cover all tasks."""
    goal, ends = plan.goal, []
    if goal.max_nonzeros is not None and (over := (points["size"] > goal.max_nonzeros).any(axis=1)).any():
        ends.append(
            (int(over.argmax()), f"the next λ has more than max_nonzeros={goal.max_nonzeros} nonzeros")
        )
    if goal.stop_saturated and (over := (points["status"] == _SEPARABLE).any(axis=1)).any():
        ends.append((int(over.argmax()), "the classes are separable at the next λ"))
    if (
        goal.stop_saturated
        and whole
        and (over := (points["loss"] <= SATURATED * null_losses).all(axis=1)).any()
    ):
        ends.append((int(over.argmax()) + 1, "the fit explains 99.9% of the loss"))
    length, reason = min(ends, default=(len(goal.lams), ""))
    return (max(length, 1), reason) if max(length, 1) < len(goal.lams) else None


def penalty_of_zero(plan: Plan, lam: float) -> float:
    """Lp with eps charges for entries at zero too. Refinements leave that constant out."""
    problem = plan.problem
    factors = problem.matrix.shape[1] if problem.penalty_factor is None else problem.penalty_factor.sum()
    return lam * plan.zero_level * float(factors) * (plan.response.n_tasks // plan.width)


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
    intercepts, held_out = (
        side_by_side([p.intercepts for p in pages]),
        side_by_side([p.held_out for p in pages]),
    )
    fits, parts = [], [page.xs(q) for page in pages]
    for k, lam in enumerate(lams.tolist()):
        x = parts[0][k] if len(pages) == 1 else sp.hstack([part[k] for part in parts], format="csc")
        scores = held_out[k] if plan.problem.n_folds else None
        fits.append(
            Fit(x, intercepts[k], lam, totals[k], STATUSES[status[k]], optimality[k], scores, objectives[k])
        )
    return fits
