"""What a run in bands does with A and B. The run keeps the state, and decides what comes next."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.matrices.adapters import as_matrix
from bpiree_dist.methods.task_bands import budget
from bpiree_dist.methods.task_bands.columns import WorkingColumns
from bpiree_dist.methods.task_bands.moves import Tolerance, best_moves, charges, nearness
from bpiree_dist.methods.task_bands.points import Point, Sizes
from bpiree_dist.methods.task_bands.reweighting import Subproblem
from bpiree_dist.methods.task_bands.ridge import Ridge
from bpiree_dist.methods.task_bands.scan import Findings, scan
from bpiree_dist.methods.task_bands.search import mend
from bpiree_dist.methods.task_bands.tasks import Tasks
from bpiree_dist.methods.working_set.plan import Plan
from bpiree_dist.methods.working_set.run import WorkingSetRun
from bpiree_dist.model.arrays import Floats, Indices, in_order_once
from bpiree_dist.model.problem import Goal, Problem
from bpiree_dist.model.response import Response
from bpiree_dist.model.sheets import Sheet
from bpiree_dist.model.spill import Spill
from bpiree_dist.runtime.base import Runtime, Workspace

_FEWEST_CANDIDATES = 256  # as in the default method; with far fewer, `mend` lacks the rivals that it needs


class Measured(NamedTuple):
    point: Point
    candidates: Indices
    """Violators and then runners-up, best first."""
    n_violators: int


class Steps:
    def __init__(
        self, problem: Problem, response: Response, goal: Goal, runtime: Runtime, pool_size: int | None
    ) -> None:
        self._problem = problem
        self._goal = goal
        self._runtime = runtime
        self._pool_size = pool_size
        self.tasks = Tasks(problem, response, runtime.memory, goal.seed)
        self.free_groups = np.flatnonzero(problem.factors(np.arange(problem.grouping.count)) == 0)
        self.bytes_read = 0
        self.memory_for_search = 0

    @cached_property
    def _workspace(self) -> Workspace:
        """The coordinator's own, through which it reads working sets."""
        return Workspace.create(self._problem, self._runtime.memory // 4, 1)

    def working_set(self, *rankings: Indices) -> Indices:
        """The groups without a penalty, and as many of these, in their order, as the budget holds."""
        groups = in_order_once(np.concatenate([self.free_groups, *rankings]))
        ends = self._problem.grouping.starts_of(groups)[1:]
        return np.sort(groups[ends <= budget.most_columns(self._runtime.memory)])

    @contextmanager
    def gathered(self, groups: Indices) -> Iterator[WorkingColumns]:
        if not len(groups):
            groups = np.zeros(1, np.int64)  # a working set needs a column
        columns = WorkingColumns(self._workspace, groups, self._runtime.memory // 8)
        yield columns
        self.bytes_read += columns.bytes_read

    def sizes_of(self, x: sp.csc_array) -> Sizes:
        """Of the penalised groups of an X in the units of A; the largest, if the budget cannot hold all."""
        grouping = self._problem.grouping
        squares = np.bincount(x.indices, np.square(x.data), x.shape[0])
        used = np.flatnonzero(squares)
        ranking = grouping.groups_of(used[np.argsort(-squares[used], kind="stable")])
        with self.gathered(self.working_set(ranking)) as columns:
            own = columns.standardisation
            scaled = squares[columns.ids] / np.where(own.unit > 0, own.unit, np.inf) ** 2
            return Sizes.nonzero(columns.groups, np.sqrt(columns.by_group(scaled)) * (own.factor > 0))

    def propose(self, start: Sizes, start_lam: float, lam: float, effort: int) -> Sizes:
        """The sizes at which the default method ends, on all of A and the sketch of B."""
        sketch = self.tasks.sketch
        x0 = None
        if len(start.groups):
            with self._regression(start, start_lam) as (columns, coefficients):
                x0 = _as_sheet(columns.ids, coefficients(sketch)).at(0, self._problem.matrix.shape[1])
        goal = Goal((lam,), tol=self._goal.tol, x0=x0, seed=self._goal.seed)
        pool_size = self._pool_size
        memory = self._runtime.memory
        if budget.memory_for_sketch(self._problem, len(sketch), takes_all=True) > memory:
            pool_size = pool_size or budget.POOL_SIZE
        response = Response(as_matrix(sketch.T, "B"))
        run = WorkingSetRun(Plan(self._problem, response, goal, self._runtime, pool_size, effort, False))
        run.spill = Spill()
        for report in run.advance():
            if report.nonzeros > len(sketch) * budget.largest_proposal(self._problem, memory):
                break
        self.bytes_read += run.bytes_read
        self.memory_for_search = max(self.memory_for_search, run.memory_for_search or 0)
        return self.sizes_of(run.current_x())

    def settle(
        self, columns: WorkingColumns, starts: list[Sizes], lam: float, tolerance: Tolerance, mends: bool
    ) -> Sizes:
        """Descend from the first start, and from any other that lies below where that ends."""
        subproblem = Subproblem(columns, self.tasks, lam, tolerance, Spill(self._runtime.memory // 8))
        best = None
        for start in starts:
            trial = subproblem.evaluate(start.on(columns.groups))
            if best is None or trial.objective < best.objective - best.rounding:
                best = subproblem.settle(trial)
        assert best is not None
        if mends:
            best = mend(subproblem, best, tolerance.tol * tolerance.scale**2)
        is_used = (best.standing.squares > 0) & (best.standing.factor > 0)
        return Sizes.nonzero(columns.groups, best.sizes * is_used)

    def scan(self, columns: WorkingColumns, sizes: Sizes, lam: float) -> Findings:
        found = scan(self._runtime, self.tasks, columns, Ridge(columns, sizes.on(columns.groups), lam))
        self.bytes_read += found.bytes_read
        return found

    def judge(
        self, columns: WorkingColumns, found: Findings, sizes: Sizes, lam: float, tolerance: Tolerance
    ) -> Measured:
        """The point that a scan has examined, and the candidates for the next working set."""
        problem = self._problem
        inside = best_moves(problem, lam, found.inside, tolerance.scale)
        outside = best_moves(problem, lam, found.outside, tolerance.scale)
        optimality = max(
            tolerance.optimality(problem, lam, found.inside, inside.lengths),
            tolerance.optimality(problem, lam, found.outside, outside.lengths),
        )
        objective = found.loss + float(charges(problem, lam, found.inside.factor, found.inside.sizes).sum())
        is_used = columns.by_column(found.inside.squares) * columns.standardisation.unit > 0
        n_features = int(np.count_nonzero(is_used & (columns.ids < problem.n_features)))
        point = Point(sizes, lam, found.loss, objective, optimality, n_features)

        pulls = np.sqrt(found.outside.imbalances)
        pulls[columns.groups] = np.sqrt(found.inside.imbalances)
        lengths = outside.lengths
        lengths[columns.groups] = inside.lengths * (found.inside.squares == 0)
        scores = nearness(problem, found.outside.factor, pulls, found.outside.curvature)
        n_violators = int(np.count_nonzero(lengths))
        usual = max(self._pool_size or _FEWEST_CANDIDATES, len(sizes.groups))
        ranking = np.lexsort((-scores, -lengths))
        return Measured(point, ranking[: usual + min(n_violators, 8 * usual)].copy(), n_violators)

    def answer(self, point: Point, spill: Spill) -> tuple[list[Sheet], Floats]:
        """X in the units of A, band by band, and the intercepts."""
        sheets = []
        intercepts = []
        with self._regression(point.sizes, point.lam) as (columns, coefficients):
            for band, means in self.tasks.bands_with_means(len(columns)):
                x = coefficients(band)
                sheets.append(_as_sheet(columns.ids, x).kept(spill))
                intercepts.append(means - x @ columns.standardisation.centre)
        return sheets, np.concatenate(intercepts)

    @contextmanager
    def _regression(
        self, sizes: Sizes, lam: float
    ) -> Iterator[tuple[WorkingColumns, Callable[[Floats], Floats]]]:
        """The support's columns, and what gives any tasks' coefficients on them, in the units of A."""
        with self.gathered(self.working_set(sizes.groups)) as columns:
            ridge = Ridge(columns, sizes.on(columns.groups), lam)
            yield columns, lambda band: ridge.solve(columns.correlate(band)) * columns.standardisation.unit


def _as_sheet(ids: Indices, x: Floats) -> Sheet:
    """From coefficients on these columns of A, one task a row."""
    order = ids.argsort()
    x = x[:, order]
    is_nonzero = x != 0
    rows = np.broadcast_to(ids[order].astype(np.int32), x.shape)[is_nonzero]
    return Sheet.create(is_nonzero.sum(axis=1, dtype=np.int32)[None], rows, x[is_nonzero])
