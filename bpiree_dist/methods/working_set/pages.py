"""The finished batches of a run, and the solutions that they add up to."""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.methods.base import FoldFit, Solution
from bpiree_dist.methods.working_set.batch import Batch
from bpiree_dist.methods.working_set.fits import saturated_losses
from bpiree_dist.methods.working_set.plan import Plan
from bpiree_dist.methods.working_set.points import SEPARABLE, Points
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.by_task import TableRow
from bpiree_dist.model.problem import Problem
from bpiree_dist.model.response import Response
from bpiree_dist.model.sheets import Pieces, Sheet, x_at_each
from bpiree_dist.model.spill import Kept, Spill
from bpiree_dist.model.status import STATUSES

SATURATION = "the fit explains 99.9% of the loss"
TABLES = (
    *("objectives", "statuses", "optimalities", "losses", "lams", "misses", "references"),
    *("intercepts", "held_out", "fold_intercepts"),
)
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
    """(λ, fits of all rows). Any of these tables has no columns where an older checkpoint lacked it."""
    statuses: Kept
    """Likewise. A task's status is the worst among its folds."""
    optimalities: Kept
    """Likewise, in a cross-validation; otherwise (λ, 0)."""
    losses: Kept
    lams: Kept
    misses: Kept
    """These two likewise, where there is a target."""
    references: Kept
    """(2, fits of all rows): the null loss, and the least that the loss could be."""
    intercepts: Kept
    """(λ, tasks); (λ, 0) in a model without them."""
    held_out: Kept
    """(λ, folds, tasks): the losses; any scores follow them along the axis of the folds."""
    sheet: Sheet
    fold_intercepts: Kept
    fold_sheet: Sheet | None
    """As `intercepts` and `sheet`, with a point for each fold at each λ."""

    def kept(self, spill: Spill) -> Page:
        tables = {name: spill.keep(getattr(self, name)) for name in TABLES}
        sheets = {
            "sheet": self.sheet.kept(spill),
            "fold_sheet": self.fold_sheet and self.fold_sheet.kept(spill),
        }
        return self._replace(**sheets, **tables)  # type: ignore[arg-type]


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


def write_page(plan: Plan, batch: Batch, length: int, with_folds: bool) -> Page:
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
    of_intercepts = slice(None if plan.problem.intercept else 0)
    of_targets = slice(None if plan.goal.target else 0)
    fold_sheet = None
    fold_intercepts = intercepts[:, :0]
    if with_folds and each > 1:
        in_folds = whole.take(folds.swapaxes(1, 2).ravel())
        fold_sheet = Sheet.create(*_entries(plan, in_folds, length * (each - 1)))
        fold_intercepts = in_folds.intercepts.reshape(length * (each - 1), -1) + batch.datafits.shifts.ravel()
    return Page(
        summary=summarise(points, least),
        objectives=points["objective"],
        statuses=points["status"].astype(np.int8),
        optimalities=points["optimality"][:, : None if each > 1 else 0],
        losses=points["loss"],
        lams=(points["lam"] * batch.lam_shares[::each])[:, of_targets],
        misses=points["miss"][:, of_targets],
        references=np.array([batch.fits["null_loss"][::each], batch.fits["floor"][::each]]),
        intercepts=intercepts[:, of_intercepts],
        held_out=held_out,
        sheet=Sheet.create(*_entries(plan, fitted, length)),
        fold_intercepts=fold_intercepts[:, of_intercepts],
        fold_sheet=fold_sheet,
    )


def _summaries(pages: Sequence[Page], length: int) -> Array:
    """By λ and page."""
    summaries = np.empty((length, len(pages)), SUMMARY)
    for place, page in enumerate(pages):
        summaries[:, place] = page.summary[:length]
    return summaries


def too_many(most: int) -> str:
    return f"the next λ has more than max_nonzeros={most} nonzeros"


def early_end(
    plan: Plan, pages: Sequence[Page], length: int, stops_saturated: bool
) -> tuple[int, str] | None:
    """Where and why a path ends, judging by the first values of λ. Only max_nonzeros needs no other task."""
    goal, ends = plan.goal, []
    summaries = _summaries(pages, length)
    if goal.max_nonzeros is not None and (over := (summaries["size"] > goal.max_nonzeros).any(axis=1)).any():
        ends.append((int(over.argmax()), too_many(goal.max_nonzeros)))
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


def least_loss_of_each_task(plan: Plan, pages: Sequence[Page]) -> Floats | float:
    """0 where it is not known. It is not 0 only under losses that are means, as held-out losses are."""
    floors = _side_by_side([page.references for page in pages], 2)[1] if pages[0].references.shape[1] else 0.0
    return np.nan_to_num(floors) / plan.joint_tasks


def _side_by_side(tables: Sequence[Kept], length: int) -> Floats:
    edges = [0, *accumulate(table.shape[-1] for table in tables)]
    whole = np.empty((length, *tables[0].shape[1:-1], edges[-1]))
    for table, (start, stop) in zip(tables, pairwise(edges), strict=True):
        whole[..., start:stop] = table[:length]
    return whole


def read_solutions(plan: Plan, pages: Sequence[Page], lams: Floats) -> list[Solution]:
    problem = plan.problem
    n_tasks = plan.response.n_tasks
    length = len(lams)
    tables = {name: [getattr(page, name) for page in pages] for name in TABLES}
    n_fits = n_tasks // plan.joint_tasks

    def rows(name: str, width: int, constants: Sequence[Any] = (0,) * length) -> Sequence[TableRow | None]:
        """Unless the tables lack a column of so many, as where one fit joins the tasks."""
        if sum(table.shape[1] for table in tables[name]) != width:
            return [None] * len(constants)
        return [TableRow(tables[name], k, constant) for k, constant in enumerate(constants)]

    task_lams = rows("lams", n_fits)
    shares = plan.response.lam_shares(0, n_tasks)
    if task_lams[0] is not None:
        shares = np.asarray(task_lams[0])
        lams = shares.max(keepdims=True)
        shares = shares / lams[0] if lams[0] else np.ones(n_fits)
    level = penalty_of_zero(problem, plan.response, 1.0)
    if plan.goal.target is not None:
        level *= shares.mean()
    constants = [lam * level and lam * level * shares / shares.sum() for lam in lams.tolist()]

    summaries = _summaries(pages, length)
    totals = (summaries["objective"].sum(axis=1) + lams * level).tolist()
    optimality, status = (summaries[name].max(axis=1).tolist() for name in ("optimality", "status"))
    intercepts = np.zeros((length, n_tasks))  # takes no memory until it is written to
    if problem.intercept:
        intercepts = _side_by_side(tables["intercepts"], length)
    held_out_losses, scores = held_out(plan, [(pages, length)]) if problem.n_folds else (None, None)
    xs = x_at_each([page.sheet for page in pages], length, problem.matrix.shape[1])
    objectives = rows("objectives", n_tasks, constants)
    statuses = rows("statuses", n_tasks)
    optimalities = rows("optimalities", n_tasks)
    misses = rows("misses", n_fits)
    losses = rows("losses", n_fits)
    null_losses, least_losses = rows("references", n_fits, (0, 0))
    has_folds = all(page.fold_sheet is not None for page in pages)
    return [
        Solution(
            xs[k],
            intercepts[k],
            lam,
            totals[k],
            STATUSES[status[k]],
            optimality[k],
            held_out_loss=None if held_out_losses is None else held_out_losses[k],
            held_out_score=None if scores is None else scores[k],
            task_objectives=objectives[k],
            task_statuses=statuses[k],
            task_optimalities=optimalities[k],
            task_lams=task_lams[k],
            misses=misses[k],
            losses=losses[k],
            null_losses=null_losses,
            least_losses=least_losses,
            fold_fit=partial(_fold_fit, plan, pages, k) if has_folds else None,
        )
        for k, lam in enumerate(lams.tolist())
    ]


def _fold_fit(plan: Plan, pages: Sequence[Page], index: int, fold: int) -> FoldFit:
    """At the λ of this index."""
    problem = plan.problem
    point = index * problem.n_folds + fold
    sheets = [page.fold_sheet for page in pages if page.fold_sheet is not None]
    x = Pieces(sheets, point, (problem.matrix.shape[1], plan.response.n_tasks), {})
    return FoldFit(
        x, TableRow([page.fold_intercepts for page in pages], point) if problem.intercept else None
    )
