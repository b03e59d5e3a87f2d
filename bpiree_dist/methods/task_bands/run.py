"""A run under `Rows` that never holds more than a band of the residual. Its state is the sizes of X's rows.

open: fit what has no penalty, and scan for λ_max and the first candidates
for each λ
    propose sizes: run the default method, with its search, on all of A and a sketch of B
    repeat
        bring the sizes to rest on a working set, for all the tasks
        scan all of A, band by band, and accept the point if it is at rest
make X from the sizes, band by band
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.core.search import Effort
from bpiree_dist.errors import InputError
from bpiree_dist.methods.base import Report, Run, Snapshot, Solution
from bpiree_dist.methods.task_bands import budget
from bpiree_dist.methods.task_bands.moves import Tolerance, find_leader
from bpiree_dist.methods.task_bands.points import NO_SIZES, Point, Sizes, load_points, save_points
from bpiree_dist.methods.task_bands.steps import Steps
from bpiree_dist.methods.working_set.fits import SATURATED
from bpiree_dist.methods.working_set.pages import SATURATION, penalty_of_zero, too_many
from bpiree_dist.methods.working_set.plan import DEFAULT_TOLERANCE, memory_for_residuals
from bpiree_dist.methods.working_set.points import STALLED
from bpiree_dist.methods.working_set.run import DEFAULT_MAX_SWEEPS
from bpiree_dist.methods.working_set.scan import Leader
from bpiree_dist.methods.working_set.stages import relative_grid, rung
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.memory import format_bytes
from bpiree_dist.model.problem import Goal, Problem
from bpiree_dist.model.response import Response
from bpiree_dist.model.sheets import Pieces, x_at_each
from bpiree_dist.model.spill import Spill
from bpiree_dist.model.status import STATUSES, Status
from bpiree_dist.runtime.base import Runtime
from bpiree_dist.runtime.notices import log

_PATIENCE = 2  # scans in a row that may pass without F falling
_FEWEST_SKETCHED = 32  # tasks, below which a search on the sketch says little of B


class BandRun(Run):
    def __init__(
        self,
        problem: Problem,
        response: Response,
        goal: Goal,
        runtime: Runtime,
        pool_size: int | None,
        effort: int,
    ) -> None:
        self._problem = problem
        self._response = response
        self._goal = goal
        self._memory = runtime.memory
        self._n_tasks = response.n_tasks
        self._effort = Effort.PLAIN if problem.is_convex else effort
        self._steps = Steps(problem, response, goal, runtime, pool_size)
        self._searches_roughly = self._effort > Effort.PLAIN and not self._steps.tasks.is_sketch_exact
        self._tolerance = Tolerance(DEFAULT_TOLERANCE if goal.tol is None else goal.tol, 1.0, 0.0)
        self._lams: Floats = np.empty(0)
        self._opening = Point(NO_SIZES, 0.0, 0.0, 0.0, np.inf, 0)
        self._now = self._opening
        self._accepted: list[Point] = []
        self._candidates: Indices = NO_SIZES.groups
        self._attempts = 0  # scans at the next λ
        self._idle_scans = 0
        self._ended_by = Status.STOPPED

    @property
    def bytes_read(self) -> int:
        return self._steps.bytes_read

    @bytes_read.setter
    def bytes_read(self, count: int) -> None:
        self._steps.bytes_read = count

    @property
    def memory_for_search(self) -> int | None:
        needed = self._steps.memory_for_search
        if self._searches_roughly and self._steps.tasks.sketch_size < _FEWEST_SKETCHED:
            for_sketch = budget.memory_for_sketch(self._problem, _FEWEST_SKETCHED)
            needed = max(needed, min(for_sketch, memory_for_residuals(self._problem, self._n_tasks)))
        return needed or None

    def advance(self) -> Iterator[Report]:
        if not len(self._lams):
            self._open()
            yield self._report("start", self._lams[0])
        while len(self._accepted) < len(self._lams):
            if self._attempts >= (self._goal.max_sweeps or DEFAULT_MAX_SWEEPS):
                self._ended_by = Status.MAX_SWEEPS
                return
            self._sweep(float(self._lams[len(self._accepted)]))
            yield self._report("descend", self._now.lam or self._lams[0])

    def _open(self) -> None:
        steps = self._steps
        groups = steps.working_set()
        if len(groups) < len(steps.free_groups):
            raise InputError(self._lack_of_room("the columns that have no penalty"))
        steps.tasks.check_range()
        with steps.gathered(groups) as columns:
            found = steps.scan(columns, NO_SIZES, 0.0)
            whole = math.sqrt(2.0 * found.null_loss) or 1.0
            scale = max(math.sqrt(2.0 * found.loss), 1e-5 * whole)
            self._tolerance = self._tolerance._replace(scale=scale, rounding=1e-14 * whole)
            self._opening, self._candidates, _ = steps.judge(columns, found, NO_SIZES, 0.0, self._tolerance)
        self._now = self._opening
        self.sweeps += 1
        leader = Leader()
        if found.loss > 1e-26 * found.null_loss:  # otherwise the gradient is rounding error
            leader = find_leader(self._problem, found.inside).beside(
                find_leader(self._problem, found.outside)
            )
        self.lam_max = leader.lam
        goal = self._goal
        self._lams = relative_grid(self._problem, goal, leader) if goal.relative else np.array(goal.lams)
        if goal.relative and not leader.lam:
            self._shorten(1, "λ_max is 0: no penalised entry enters at any λ")

    def _sweep(self, lam: float) -> None:
        """One turn of the loop: solve a subproblem, scan, and accept."""
        steps = self._steps
        starts = [self._start(lam)]
        if not self._attempts and not len(starts[0].groups) and lam >= (self.lam_max or 0.0):
            self._now = self._opening._replace(lam=lam)
            self._accept()
            return
        if not self._attempts:
            starts.insert(0, steps.propose(starts[0], self._now.lam or lam, lam, self._effort_at(lam)))
        groups = steps.working_set(*(start.largest_first() for start in starts), self._candidates)
        with steps.gathered(groups) as columns:
            sizes = steps.settle(columns, starts, lam, self._tolerance, self._searches_roughly)
            found = steps.scan(columns, sizes, lam)
            point, self._candidates, n_violators = steps.judge(columns, found, sizes, lam, self._tolerance)
        is_idle = self._attempts and not point.objective < self._now.objective
        self._idle_scans = self._idle_scans + 1 if is_idle else 0
        self._attempts += 1
        self.sweeps += 1
        self._now = point
        if point.optimality <= self._tolerance.tol:
            self._accept()
        elif n_violators and self._candidates[0] not in steps.working_set(sizes.groups, self._candidates[:1]):
            self._end_for_lack_of_room(lam)
        elif self._idle_scans >= _PATIENCE:
            self._accept()

    def _start(self, lam: float) -> Sizes:
        is_first = not (self._accepted or self._attempts)
        if is_first and lam and self._goal.x0 is not None:
            return self._steps.sizes_of(self._goal.x0)
        return self._now.sizes

    def _effort_at(self, lam: float) -> int:
        if self._effort != Effort.STARTS or not self._accepted:
            return self._effort
        is_same_rung = rung(self._problem, lam) == rung(self._problem, self._now.lam)
        return Effort.SWAPS if is_same_rung else Effort.STARTS

    def _accept(self, failure: int = STALLED) -> None:
        """Keep the present point, with this status unless it is at rest. The path may end there."""
        point = self._now._replace(status=0 if self._now.optimality <= self._tolerance.tol else failure)
        self._accepted.append(point)
        self._attempts = 0
        self._idle_scans = 0
        most = self._goal.max_nonzeros
        if most is not None and point.n_features > most:
            self._shorten(len(self._accepted) - 1, too_many(most))
        elif self._goal.ends_itself and point.loss <= SATURATED * self._opening.loss:
            self._shorten(len(self._accepted), SATURATION)

    def _shorten(self, length: int, reason: str) -> None:
        """Keep so many values of λ, and at least one."""
        length = max(length, 1)
        if length < len(self._lams):
            self._lams = self._lams[:length]
            self.early_stop = reason
            del self._accepted[length:]

    def _end_for_lack_of_room(self, lam: float) -> None:
        """A path keeps the points that it has."""
        reason = self._lack_of_room(f"the support at lam={lam:.6g}")
        if not self._accepted:
            raise InputError(reason)
        self._shorten(len(self._accepted), reason)
        log.warning("The path ends early: %s", reason)

    def _lack_of_room(self, what: str) -> str:
        most = budget.most_columns(self._memory)
        ample = memory_for_residuals(self._problem, self._n_tasks)
        advice = f"{format_bytes(ample, round_up=True)} would do"
        if (doubled := budget.memory_for_columns(2 * most)) < ample:
            advice = (
                f"{format_bytes(doubled, round_up=True)} holds twice as many, and {advice} for any number"
            )
        return (
            f"memory={format_bytes(self._memory)} holds {most} columns where Rows takes its tasks in bands, "
            f"too few for {what}; {advice}"
        )

    def _report(self, stage: str, lam: float) -> Report:
        """Every task is taken to use every feature of the support."""
        objective = self._now.objective + penalty_of_zero(self._problem, self._response, lam)
        return Report(stage, self.sweeps, float(lam), objective, self._now.n_features * self._n_tasks)

    def current_x(self) -> sp.csc_array:
        sheets, _ = self._steps.answer(self._now, Spill())
        return Pieces(sheets, 0, (self._problem.matrix.shape[1], self._n_tasks), {}).whole()

    def solutions(self) -> list[Solution]:
        if len(self._accepted) < len(self._lams):
            self._abandon(float(self._lams[len(self._accepted)]))
        solutions = []
        latest: dict[Any, Any] = {}
        null_losses = np.array([self._opening.loss])
        for point in self._accepted:
            sheets, intercepts = self._steps.answer(point, self.spill)
            if not self._problem.intercept:
                intercepts = np.zeros(self._n_tasks)  # takes no memory until it is written to
            [x] = x_at_each(sheets, 1, self._problem.matrix.shape[1], latest)
            objective = point.objective + penalty_of_zero(self._problem, self._response, point.lam)
            solution = Solution(
                x,
                intercepts,
                point.lam,
                objective,
                STATUSES[point.status],
                point.optimality,
                losses=np.array([point.loss]),
                null_losses=null_losses,
                least_losses=np.zeros(1),
            )
            solutions.append(solution)
        return solutions

    def _abandon(self, lam: float) -> None:
        """End the path at this λ, with the sizes as they stand."""
        steps = self._steps
        if not self._attempts:
            sizes = self._start(lam)
            with steps.gathered(steps.working_set(sizes.groups)) as columns:
                found = steps.scan(columns, sizes, lam)
                self._now = steps.judge(columns, found, sizes, lam, self._tolerance).point
        self._shorten(len(self._accepted) + 1, self._ended_by.message)
        self._accept(STATUSES.index(self._ended_by))

    def snapshot(self) -> Snapshot:
        """Under an ample budget, the default method reads it as a run that has yet to begin."""
        unbegun = {
            "pages": np.array(0),
            "lams": np.empty(0) if self._goal.relative else np.array(self._goal.lams),
            "lam_max": np.array(self.lam_max),
            "early_stop": np.array(""),
            "sweeps": np.array([self.sweeps, 0]),
        }
        return {
            **unbegun,
            **save_points([self._opening, self._now, *self._accepted]),
            "bands.lams": self._lams,
            "bands.early_stop": np.array(self.early_stop or ""),
            "bands.candidates": self._candidates,
            "bands.scans": np.array([self._attempts, self._idle_scans]),
            "bands.tolerance": np.array(self._tolerance),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self.sweeps = int(snapshot["sweeps"][0])
        if "bands.points" not in snapshot:
            log.warning("The checkpoint was made under a budget that held all the residuals: starting again")
            return
        self._opening, self._now, *self._accepted = points = load_points(snapshot)
        for point in points:
            if not np.isin(point.sizes.groups, self._steps.working_set(point.sizes.groups)).all():
                raise InputError(self._lack_of_room("the checkpoint's supports"))
        self.lam_max = float(snapshot["lam_max"])
        self._lams = snapshot["bands.lams"]
        self.early_stop = str(snapshot["bands.early_stop"]) or None
        self._candidates = snapshot["bands.candidates"]
        self._attempts, self._idle_scans = snapshot["bands.scans"].tolist()
        self._tolerance = Tolerance(*snapshot["bands.tolerance"].tolist())
