"""Share scans and subproblems among the workers."""

from collections.abc import Callable, Generator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from bpiree_dist.methods.working_set import sizes
from bpiree_dist.methods.working_set.job import Assignment, Reached, Settings
from bpiree_dist.methods.working_set.penalty_views import under_penalty
from bpiree_dist.methods.working_set.plan import Plan
from bpiree_dist.methods.working_set.points import Points
from bpiree_dist.methods.working_set.probes import Probes
from bpiree_dist.methods.working_set.scan import Findings, Request, merge, scan
from bpiree_dist.methods.working_set.subproblem import solve_subproblems
from bpiree_dist.methods.working_set.supports import Support
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.runtime.base import Workspace

_WORTH_SHARING = 1 << 24  # with fewer bytes of arithmetic, a second thread costs more than it saves
_COLUMN_BYTES = 64  # testing and ranking a column costs as much as multiplying this many

type Scanning[Value] = Generator[Request, Findings, Value]
"""Work that yields a request wherever it needs a scan, and is sent the findings."""
Names = Callable[[int], tuple[int, int]]
"""Gives a fit's task and fold."""


class Step(NamedTuple):
    """One entry of `result.steps`, for one task and fold (0 is the fit on all rows).

    A "scan" tries every entry: those at zero that stay have had their step. A "refine" tries each entry
    of the working set `pool` at every stage, and `stepped` lists, in order, the columns that took a step
    on their own. Under `Groups` both hold groups, numbered in the order of their first columns.
    """

    kind: str
    task: int
    fold: int
    pool: Indices | None = None
    stepped: Indices | None = None


class Solved(NamedTuple):
    """The replies to some jobs, joined."""

    points: Points
    probes: Probes | None
    """None where no point needs a scan, as when the working sets were all of A."""
    supports: dict[int, Support]
    leaders: Floats


class Workers:
    """Sends out one run's jobs, and counts their reading and their steps."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._runtime = plan.runtime
        self.bytes_read = 0
        self.memory_for_search: int | None = None
        self.steps: list[Step] | None = [] if plan.settings.records else None

    def solve(self, jobs: Sequence[Assignment], names: Names) -> Solved:
        shares = self._share_out(jobs)
        room = sizes.share_of(self._plan, min(len(shares), self._runtime.slots))
        settings = self._plan.settings._replace(room=room)
        replies: list[Reached] = []
        bytes_read = 0
        for reached, count in self._runtime.map(_solve, settings, shares):
            replies += reached
            bytes_read += count
        self._record_subproblems(jobs, replies, names)
        self._note_cramped_searches(jobs, replies)
        points = Points.join([reply.points for reply in replies])
        leaders = np.concatenate([reply.leaders for reply in replies])
        if jobs[0].groups is None:
            # Examining points on all of A counts as a pass, also where the columns were already at hand.
            bytes_read = max(bytes_read, self._plan.problem.matrix.nbytes)
        self.bytes_read += bytes_read
        if jobs[0].is_whole:
            self.record_scan(points, names)
            return Solved(points, None, {}, leaders)
        probes = [reply.probes for reply in replies if reply.probes]
        firsts = accumulate((len(reply.points.table) for reply in replies), initial=0)
        supports = {
            first + place: support
            for first, reply in zip(firsts, replies, strict=False)
            for place, support in reply.supports.items()
        }
        return Solved(points, Probes.join(probes) if probes else None, supports, leaders)

    def _share_out(self, jobs: Sequence[Assignment]) -> list[Sequence[Assignment]]:
        """Cut the jobs into runs, each of which goes to a worker as one."""
        slots = self._runtime.slots
        is_free_to_send = (
            self._runtime.is_one_process and self._plan.takes_all and not self._plan.takes_allowed
        )
        if is_free_to_send or self._plan.keeps_sparse:  # sparse tasks are small, and differ greatly in cost
            count = len(jobs)
        elif slots > 1 and len(jobs) >= 8 * slots * self._plan.fits_each:
            # So that a slow share holds up less. With few tasks, their folds do better to share columns.
            count = 4 * slots
        else:
            count = min(len(jobs), slots)
        return [jobs[k * len(jobs) // count : (k + 1) * len(jobs) // count] for k in range(count)]

    def _note_cramped_searches(self, jobs: Sequence[Assignment], replies: list[Reached]) -> None:
        for job, reply in zip(jobs, replies, strict=True):
            if reply.search_room is not None:
                size = max(points.table["size"].max(initial=0) for points in (job.start, reply.points))
                needed = sizes.memory_for_search(self._plan, int(size), reply.search_room)
                self.memory_for_search = max(self.memory_for_search or 0, needed)

    def _record_subproblems(self, jobs: Sequence[Assignment], replies: list[Reached], names: Names) -> None:
        if self.steps is None:
            return
        for job, reply in zip(jobs, replies, strict=True):
            task, fold = names(int(job.start.table["fit"][0]))
            groups = np.arange(self._plan.problem.grouping.count) if job.groups is None else job.groups
            self.steps.append(Step("refine", task, fold, groups, reply.stepped))

    def scan(self, requests: Sequence[Request]) -> list[Findings]:
        """One pass over A serves them all."""
        if not requests:
            return []
        matrix = self._plan.problem.matrix
        slots = self._runtime.slots
        residuals = sum(request.probes.residuals[:, :, 0].size for request in requests)
        reading = matrix.nbytes // (1 if matrix.location else 4)  # an array needs no mapping and no checksum
        work = reading + matrix.nbytes * (residuals // 4) + _COLUMN_BYTES * matrix.shape[1]
        # A long scan is cut finer, so that a worker that is slow, lost or late costs less of it.
        is_long = slots > 1 and matrix.nbytes > slots << 30
        count = 1 if work <= _WORTH_SHARING else 4 * slots if is_long else slots
        spans, homes = self._runtime.spans(matrix.n_blocks, count)
        found, bytes_read = self._runtime.reduce(scan, requests, spans, merge, homes)
        self.bytes_read += bytes_read
        return found

    def record_scan(self, points: Points, names: Names) -> None:
        if self.steps is not None:
            self.steps += [Step("scan", *names(fit)) for fit in np.unique(points.table["fit"]).tolist()]


def _solve(workspace: Workspace, settings: Settings, jobs: Sequence[Assignment]) -> tuple[list[Reached], int]:
    return solve_subproblems(under_penalty(workspace, settings.penalty), settings, jobs)
