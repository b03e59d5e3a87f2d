"""The finished batches of a run, and the solutions that they add up to."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.methods.base import Solution
from bpiree_dist.methods.working_set.batch import Batch
from bpiree_dist.methods.working_set.fits import saturated_losses
from bpiree_dist.methods.working_set.plan import Plan
from bpiree_dist.methods.working_set.points import SEPARABLE, Points
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.by_task import TableRow
from bpiree_dist.model.problem import Problem
from bpiree_dist.model.response import Response
from bpiree_dist.model.sheets import Sheet, x_at_each
from bpiree_dist.model.spill import Kept, Spill
from bpiree_dist.model.status import STATUSES

SATURATION = "the fit explains 99.9% of the loss"
TABLES = ("objectives", "statuses", "optimalities", "intercepts", "held_out")
SUMMARY = np.dtype(
    [
        ("objective", "f8"),
        ("optimality", "f8"),
        ("status", "i8"),
        ("size", "i8"),  # the most features that any fit uses
        ("separable", "?"),  # in all fits
        ("saturated", "?"),  # in all fits
    ]
)


class Page(NamedTuple):
    """One batch, at the values of λ that all its fits have reached."""

    summary: Array
    """One row a λ."""
    objectives: Kept
    """(λ, fits of all rows). This and the next two are (λ, 0) where an older checkpoint lacked them."""
    statuses: Kept
    """Likewise. A task's status is the worst among its folds."""
    optimalities: Kept
    """Likewise, in a cross-validation; otherwise (λ, 0)."""
    intercepts: Kept
    """(λ, tasks); (λ, 0) in a model without them."""
    held_out: Kept
    """(λ, folds, tasks): the losses; any scores follow them along the axis of the folds."""
    sheet: Sheet

    def kept(self, spill: Spill) -> Page:
        tables = {name: spill.keep(getattr(self, name)) for name in TABLES}
        return self._replace(sheet=self.sheet.kept(spill), **tables)  # type: ignore[arg-type]


def summarise(points: Array, least_losses: Floats) -> Array:
    """Of points by λ and fit. Below its least loss, a fit is saturated."""
    summary = np.zeros(len(points), SUMMARY)
    for name in ("optimality", "status", "size"):
        summary[name] = points[name].max(axis=1)
    summary["objective"] = points["objective"].sum(axis=1)
    summary["separable"] = (points["status"] == SEPARABLE).all(axis=1)
    summary["saturated"] = (points["loss"] <= least_losses).all(axis=1)
    return summary


def _entries(plan: Plan, points: Points, length: int) -> tuple[Indices, Array, Floats]:
    """Of points by λ and then fit: the (λ, tasks) counts of nonzeros, and those by λ, task and row."""
    if plan.joint_tasks == 1 and plan.problem.grouping.members is None:
        return points.table["size"].reshape(length, -1), points.support.astype(np.int32), points.values[:, 0]
    entry, task = points.values.nonzero()
    column = points.owners[entry] * plan.joint_tasks + task
    order = np.lexsort((points.support[entry], column))
    counts = np.bincount(column, minlength=points.intercepts.size).reshape(length, -1)
    return counts, points.support[entry[order]].astype(np.int32), points.values[entry, task][order]


def current_columns(plan: Plan, batch: Batch) -> sp.csc_array:
    fitted = batch.now.take(np.arange(0, len(batch.fits), plan.fits_each))
    return Sheet.create(*_entries(plan, fitted, 1)).at(0, plan.problem.matrix.shape[1])


def write_page(plan: Plan, batch: Batch, length: int) -> Page:
    batch.accepted = [whole := Points.join(batch.accepted)]
    counts, each = batch.fits["count"], plan.fits_each
    order = whole.table["fit"].argsort(kind="stable")[counts.cumsum() - counts + np.arange(length)[:, None]]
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
    if plan.problem.n_covariates:
        points = points.copy()
        points["size"] = fitted.sizes_before(plan.problem.n_features).reshape(length, -1)
    held_out = (
        whole.held_out[folds].reshape(*folds.shape, plan.measures, plan.joint_tasks).transpose(0, 3, 2, 1, 4)
    )
    held_out = held_out.reshape(length, plan.measures * (each - 1), batch.datafits.shifts.size)
    least = saturated_losses(batch.fits[::each])
    intercepts = fitted.intercepts.reshape(length, -1) + batch.datafits.shifts.ravel()
    return Page(
        summarise(points, least),
        points["objective"],
        points["status"].astype(np.int8),
        points["optimality"][:, : None if each > 1 else 0],
        intercepts[:, : None if plan.problem.intercept else 0],
        held_out,
        Sheet.create(*_entries(plan, fitted, length)),
    )


def _summaries(pages: Sequence[Page], length: int) -> Array:
    """By λ and page."""
    summaries = np.empty((length, len(pages)), SUMMARY)
    for place, page in enumerate(pages):
        summaries[:, place] = page.summary[:length]
    return summaries


def early_end(
    plan: Plan, pages: Sequence[Page], length: int, stops_saturated: bool
) -> tuple[int, str] | None:
    """Where and why a path ends, judging by the first values of λ. Only max_nonzeros needs no other task."""
    goal, ends = plan.goal, []
    summaries = _summaries(pages, length)
    if goal.max_nonzeros is not None and (over := (summaries["size"] > goal.max_nonzeros).any(axis=1)).any():
        ends.append(
            (int(over.argmax()), f"the next λ has more than max_nonzeros={goal.max_nonzeros} nonzeros")
        )
    has_all_tasks = sum(page.sheet.tasks for page in pages) == plan.response.n_tasks
    if goal.ends_itself and has_all_tasks and (over := summaries["separable"].all(axis=1)).any():
        ends.append((int(over.argmax()), "the classes are separable at the next λ"))
    if stops_saturated and (over := summaries["saturated"].all(axis=1)).any():
        ends.append((int(over.argmax()) + 1, SATURATION))
    return min(ends, default=None)


def penalty_of_zero(problem: Problem, response: Response, lam: float) -> float:
    """Lp with eps charges for blocks at zero too. Subproblems leave that constant out."""
    if not (level := problem.compiled_penalty.at_zero(lam)):
        return 0.0
    copies = 1 if problem.joins_tasks else response.n_tasks
    if response.lams is not None:
        level *= response.lam_shares(0, copies).mean()
    return level * float(problem.factors(np.arange(problem.grouping.count)).sum()) * copies


def held_out(plan: Plan, legs: Sequence[tuple[Sequence[Page], int]]) -> tuple[Floats, Floats | None]:
    """The (λ, folds, tasks) losses and scores, from the pages and the length of each leg."""
    parts = [_side_by_side([page.held_out for page in pages], length) for pages, length in legs]
    both, folds = parts[0] if len(parts) == 1 else np.concatenate(parts), plan.problem.n_folds
    return both[:, :folds], None if plan.problem.score is None else both[:, folds:]


def _side_by_side(tables: Sequence[Kept], length: int) -> Floats:
    edges = [0, *accumulate(table.shape[-1] for table in tables)]
    whole = np.empty((length, *tables[0].shape[1:-1], edges[-1]))
    for table, (start, stop) in zip(tables, pairwise(edges), strict=True):
        whole[..., start:stop] = table[:length]
    return whole


def read_solutions(plan: Plan, pages: Sequence[Page], lams: Floats) -> list[Solution]:
    problem = plan.problem
    length = len(lams)
    constant = penalty_of_zero(problem, plan.response, 1.0)

    summaries = _summaries(pages, length)
    totals = (summaries["objective"].sum(axis=1) + lams * constant).tolist()
    optimality, status = (summaries[name].max(axis=1).tolist() for name in ("optimality", "status"))
    intercepts = np.zeros((length, plan.response.n_tasks))  # takes no memory until it is written to
    if problem.intercept:
        intercepts = _side_by_side([page.intercepts for page in pages], length)
    losses, scores = held_out(plan, [(pages, length)]) if problem.n_folds else (None, None)
    xs = x_at_each([page.sheet for page in pages], length, problem.matrix.shape[1])
    objectives = _of_every_task(plan, [page.objectives for page in pages])
    statuses = _of_every_task(plan, [page.statuses for page in pages])
    optimalities = _of_every_task(plan, [page.optimalities for page in pages])
    constant_of_task: float | Floats = constant / plan.response.n_tasks
    if plan.response.lams is not None:
        shares = plan.response.lam_shares(0, plan.response.n_tasks)
        constant_of_task = constant * shares / shares.sum()
    return [
        Solution(
            xs[k],
            intercepts[k],
            lam,
            totals[k],
            STATUSES[status[k]],
            optimality[k],
            held_out_loss=None if losses is None else losses[k],
            held_out_score=None if scores is None else scores[k],
            task_objectives=TableRow(objectives, k, lam * constant_of_task) if objectives else None,
            task_statuses=TableRow(statuses, k) if statuses else None,
            task_optimalities=TableRow(optimalities, k) if optimalities else None,
        )
        for k, lam in enumerate(lams.tolist())
    ]


def _of_every_task(plan: Plan, tables: list[Kept]) -> list[Kept] | None:
    """These tables, unless they lack a column for some task, as where one fit joins the tasks."""
    return tables if sum(table.shape[1] for table in tables) == plan.response.n_tasks else None
