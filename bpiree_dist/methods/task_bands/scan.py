"""A scan: one pass over A for each band of tasks, which sums every column's squared pull.

for each band
    solve its tasks' regressions on the working set, and form their residuals
    on the workers, multiply all of A by those residuals
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bpiree_dist.core.runner import Runner
from bpiree_dist.methods.task_bands.columns import WorkingColumns
from bpiree_dist.methods.task_bands.jumps import Spectra, principal_axes
from bpiree_dist.methods.task_bands.moves import Standing
from bpiree_dist.methods.task_bands.ridge import Ridge
from bpiree_dist.methods.task_bands.tasks import Tasks
from bpiree_dist.methods.working_set.scan import Loans
from bpiree_dist.methods.working_set.standardisation import standardise_for_scan
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.runtime.base import Runtime, Workspace

_PRODUCT_BYTES = 4 << 20  # of one matrix product, which is then still in the cache when it is summed


class Findings(NamedTuple):
    loss: float
    null_loss: float
    """At X = 0."""
    inside: Standing
    """Of the working set's groups."""
    outside: Standing
    """Of all the groups of A, with no pull on those of the working set."""
    bytes_read: int


def scan(runtime: Runtime, tasks: Tasks, columns: WorkingColumns, ridge: Ridge) -> Findings:
    problem = columns.problem
    weights = problem.weights()
    inside = Standing.before_any_task(columns, ridge.weights)
    squares = np.zeros(problem.matrix.shape[1])
    loss = null_loss = 0.0
    bytes_read = 0
    for band in tasks.bands(len(columns)):
        x = ridge.solve(columns.correlate(band))
        residuals = band - columns.predict(x)
        inside.add(columns, x, columns.correlate(residuals))
        null_loss += 0.5 * float(np.square(band).sum(axis=0) @ weights)
        loss += 0.5 * float(np.square(residuals).sum(axis=0) @ weights)
        residuals *= weights
        spans, homes = runtime.spans(problem.matrix.n_blocks, runtime.slots)
        replies = runtime.map(_sum_pulls, residuals, spans, homes)
        curvatures, band_squares = np.hstack([sums for sums, _ in replies])
        squares += band_squares
        bytes_read += sum(count for _, count in replies)
    return Findings(loss, null_loss, inside, _outside(columns, curvatures, squares), bytes_read)


def _outside(columns: WorkingColumns, curvatures: Floats, squares: Floats) -> Standing:
    """From a number for each column, group after group."""
    problem = columns.problem
    groups = np.arange(problem.grouping.count)
    starts = problem.grouping.starts_of(groups)
    squares[problem.grouping.places_of(columns.ids)] = 0.0
    spectra = Spectra(starts, curvatures, squares) if problem.hides_jumps else None
    norms = np.add.reduceat(curvatures, starts[:-1])
    pulls = np.add.reduceat(squares, starts[:-1])
    zeros = np.zeros(len(groups))
    return Standing(problem.factors(groups), norms, zeros, zeros, zeros, pulls, spectra)


def _sum_pulls(workspace: Workspace, residuals: Floats, blocks: range) -> tuple[Floats, int]:
    """For the groups that begin in these blocks: what `_sums` gives, and the bytes of A that were read."""
    matrix = workspace.problem.matrix
    step = max(64, min(_PRODUCT_BYTES, workspace.slot_memory // 4) // (8 * len(residuals)))
    parts = [np.empty((2, 0))]
    bytes_read = 0
    for index in blocks:
        if index + 1 < blocks.stop:
            matrix.prefetch(index + 1)
        start, stop = matrix.edges[index : index + 2].tolist()
        with Loans(matrix, index) as loans:
            for begin in range(start, stop, step):
                workspace.stop_if_closed()
                groups, _ = workspace.problem.grouping.span(begin, min(begin + step, stop))
                if len(groups):
                    parts.append(_sums(workspace, loans, groups, residuals))
            bytes_read += loans.bytes_read
    return np.hstack(parts), bytes_read


def _sums(workspace: Workspace, loans: Loans, groups: Indices, residuals: Floats) -> Floats:
    """Two rows: the curvature and the squared pull along each column, or each principal axis of a group."""
    problem = workspace.problem
    runner = Runner(workspace.parallel, workspace.stop_if_closed)
    block, places = loans.of(problem.grouping.columns_of(groups))
    own = standardise_for_scan(workspace, block, places, groups, [0], residuals[0])[0][0]
    pulls = block.design.py_correlate(places, own.centre, residuals, runner=runner)
    pulls *= own.unit
    curvatures = own.column_norm.copy()
    if problem.positive:
        np.maximum(pulls, 0.0, out=pulls)
    if problem.hides_jumps:
        view = own.columns(block.design, places, runner)
        weights = problem.weights()
        for start, stop in pairwise(own.starts.tolist()):
            curvatures[start:stop], axes = principal_axes(view.gram(weights, np.arange(start, stop)))
            pulls[:, start:stop] = pulls[:, start:stop] @ axes
    return np.array([curvatures, np.einsum("ij,ij->j", pulls, pulls)])
