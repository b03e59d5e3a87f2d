"""From the core's points to the coordinator's: in the units of A, with held-out losses and probes."""

from typing import NamedTuple

import numpy as np

from bpiree_dist.core.columns import Columns
from bpiree_dist.data.matrices.pieces import cut
from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set.feasibility import onto_bounds
from bpiree_dist.methods.working_set.job import Assignment
from bpiree_dist.methods.working_set.points import POINT, SEPARABLE, Points
from bpiree_dist.methods.working_set.probes import Probes
from bpiree_dist.methods.working_set.separation import diverges
from bpiree_dist.methods.working_set.standardisation import Standardisation
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.problem import Problem

_COPIES = 8  # of each point's predictions, while it is measured


class Entries(NamedTuple):
    """Of some points on a working set, standardised, one point after another."""

    sizes: Indices
    positions: Indices
    values: Floats
    """(positions, tasks)."""


def measure_points(
    problem: Problem,
    job: Assignment,
    datafits: Datafit,
    points: Points,
    reached: Array,
    entries: Entries,
    tilts: Floats,
    columns: Columns,
    standardisation: Standardisation,
    ids: Indices,
    room: int,
) -> Probes | None:
    """Fill in the points' held-out losses, and flag those with no minimum. Gives probes, if a scan is due.

    `ids` are the numbers in A of the working set's columns, after which the intercept's may come.
    """
    lams = reached["lam"] * np.where(reached["lam"] < np.inf, job.lam_shares[reached["fit"]], 1.0)
    may_diverge = ((lams == 0) | (not problem.compiled_penalty.is_convex)) & (lams < np.inf)
    may_diverge &= datafits.loss.can_diverge and not problem.l2
    if job.is_whole and not may_diverge.any() and not problem.fold_of(job.weighting):
        return None

    n_tasks = entries.values.shape[1]
    at_once = room // (_COPIES * 8 * n_tasks * columns.n_rows) if job.is_whole else len(reached)
    owners = np.arange(len(reached)).repeat(entries.sizes)
    for part in cut(len(reached), at_once):
        own = slice(*owners.searchsorted([part.start, part.stop]))
        used, places = np.unique(entries.positions[own], return_inverse=True)
        x = np.zeros((part.stop - part.start, n_tasks, len(used)))
        x[owners[own] - part.start, :, places] = entries.values[own]
        z = columns.predict(used, x.reshape(len(x) * n_tasks, len(used))).reshape(len(x), n_tasks, -1)
        fits = reached["fit"][part] if len(job.start.table) > 1 else np.zeros(1, np.int64)
        datafit = datafits.take(fits)
        points.held_out[part] = problem.validate(
            job.weighting, datafit, z, job.given and job.given.take(fits)
        )
        for k in np.flatnonzero(may_diverge[part]).tolist():
            point = x[k], z[k], lams[part.start + k]
            if diverges(problem, datafit.take(0), columns, standardisation, ids, used, *point, room):
                points.table["status"][part.start + k] = SEPARABLE
    return None if job.is_whole else Probes.at(problem, job.weighting, reached, tilts, datafit, z)


def in_units_of_a(
    problem: Problem,
    job: Assignment,
    reached: Array,
    entries: Entries,
    standardisation: Standardisation,
    ids: Indices,
) -> Points:
    table = np.zeros(len(reached), POINT)
    for name in (
        "lam",
        "wanted",
        "on_target",
        "miss",
        "is_capped",
        "loss",
        "objective",
        "optimality",
        "size",
    ):
        table[name] = reached[name]
    table["fit"] = job.start.table["fit"][reached["fit"]]
    positions = entries.positions
    values = entries.values * standardisation.unit[positions, None]
    if problem.bounds is not None:
        own = np.flatnonzero(positions < len(ids))
        values[own] = onto_bounds(problem, values[own], ids[positions[own]])
    intercepts = job.start.intercepts[reached["fit"]]
    if problem.intercept:
        owners = np.arange(len(table)).repeat(entries.sizes)
        is_feature = positions < len(ids)
        if len(ids) < len(standardisation.unit):  # the ones carry the whole intercept
            intercepts[:] = 0.0
        shares = np.where(is_feature, -standardisation.centre[positions], 1.0)[:, None] * values
        for task, own in enumerate(shares.T):
            intercepts[:, task] += np.bincount(owners, own, len(table))
        if not is_feature.all():
            table["size"][owners[~is_feature]] -= 1
            positions, values = positions[is_feature], values[is_feature]
    held_out = np.zeros((len(table), job.start.held_out.shape[1]))
    return Points(table, intercepts, held_out, ids[positions], values)
