"""Share scans and refinements among the workers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bpiree_dist.methods.working_set.examine import Probes
from bpiree_dist.methods.working_set.plan import Plan
from bpiree_dist.methods.working_set.points import Points
from bpiree_dist.methods.working_set.refine import Assignment, refine
from bpiree_dist.methods.working_set.scan import Findings, Request, merge, scan
from bpiree_dist.model.arrays import Floats, Indices

_WORTH_SHARING = 1 << 24  # with fewer bytes of arithmetic, a second thread costs more than it saves
_COLUMN_BYTES = 64  # testing and ranking a column costs as much as multiplying this many

Names = Callable[[int], tuple[int, int]]
"""Gives a lane's task and fold."""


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


class Workers:
    def __init__(self, plan: Plan) -> None:
        self._plan, self._runtime, self.bytes_read = plan, plan.runtime, 0
        self.steps: list[Step] | None = [] if plan.shape.records else None

    def refine(self, jobs: Sequence[Assignment], names: Names) -> tuple[Points, Probes | None]:
        """There are no probes where the working sets were all of A, since the points are then examined."""
        slots, matrix = self._runtime.slots, self._plan.problem.matrix
        count = min(len(jobs), slots * (1 if slots == 1 or len(jobs) < 8 * slots else 4))
        shares = [jobs[k * len(jobs) // count : (k + 1) * len(jobs) // count] for k in range(count)]
        answers = self._runtime.map(
            refine, self._plan.shape._replace(room=self._plan.job_memory(count)), shares
        )
        replies = [reply for answer in answers for reply in answer[0]]
        self.bytes_read += sum(answer[1] for answer in answers)
        points = Points.join([reply.points for reply in replies])
        for job, reply in zip(jobs, replies, strict=True) if self.steps is not None else ():
            groups = np.arange(self._plan.problem.grouping.count) if job.groups is None else job.groups
            self.steps.append(Step("refine", *names(int(job.start.table["lane"][0])), groups, reply.stepped))  # type: ignore[union-attr]
        if jobs[0].groups is None:
            self.bytes_read += matrix.nbytes
            self._record_scan(points, names)
            return points, None
        return points, Probes.join([reply.probes for reply in replies if reply.probes])

    def scan(
        self,
        points: Points,
        probes: Probes,
        rows: Indices,
        urgency: Floats,
        tolerances: Floats,
        intake: int,
        names: Names,
    ) -> Findings:
        matrix, slots = self._plan.problem.matrix, self._runtime.slots
        entries = points.owners, points.support, points.values
        request = Request(probes, self._plan.shape, rows, urgency, tolerances, intake, *entries)
        reading = matrix.nbytes // (1 if matrix.location else 4)  # an array needs no mapping and no checksum
        work = (
            reading + matrix.nbytes * (probes.residuals[:, :, 0].size // 4) + _COLUMN_BYTES * matrix.shape[1]
        )
        # A long scan is cut finer, so that a worker that is slow, lost or late costs less of it.
        count = (
            slots * (4 if slots > 1 and matrix.nbytes > slots << 30 else 1) if work > _WORTH_SHARING else 1
        )
        spans, homes = self._runtime.spans(matrix.n_blocks, count)
        found = self._runtime.reduce(scan, request, spans, merge, homes)
        self.bytes_read += found.bytes_read
        self._record_scan(points, names)
        return found

    def _record_scan(self, points: Points, names: Names) -> None:
        if self.steps is not None:
            self.steps += [Step("scan", *names(lane)) for lane in np.unique(points.table["lane"]).tolist()]
