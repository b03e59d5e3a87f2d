"""Share scans and refinements among the workers, and merge their replies in an order that never varies."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bpiree_dist.kernels.ranking import LAST_INDEX
from bpiree_dist.kernels.scan import PROBE
from bpiree_dist.methods.working_set.assignment import Assignment, Refined
from bpiree_dist.methods.working_set.lane import Lane
from bpiree_dist.methods.working_set.plan import Plan
from bpiree_dist.methods.working_set.refine import refine
from bpiree_dist.methods.working_set.scan import Probes, scan
from bpiree_dist.methods.working_set.trail import Trail, join_records
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.runtime.base import Runtime

_WORTH_SHARING = 1 << 24  # with fewer bytes of arithmetic, a second thread costs more than it saves
_COLUMN_BYTES = 64  # testing and ranking a column costs as much as multiplying this many


class Step(NamedTuple):
    """One entry of `result.steps`, for one task and fold (0 is the fit on all rows).

    A "scan" tries every entry: those at zero that stay have had their step. A "refine" tries each entry
    of `pool` at every stage, and `stepped` lists, in order, the columns that took a step on their own.
    """

    kind: str
    task: int
    fold: int
    pool: Indices | None = None
    stepped: Indices | None = None


class Found(NamedTuple):
    """What a scan says of one lane."""

    candidates: Indices
    movers: Indices
    """For each point, how many entries would leave zero."""
    lam_max: float


class Crew:
    def __init__(self, plan: Plan, runtime: Runtime) -> None:
        self._plan, self._runtime = plan, runtime
        self.bytes_read = 0
        self.steps: list[Step] | None = [] if plan.tuning.record_steps else None

    def refine(self, lanes: Sequence[Lane], jobs: Sequence[Assignment]) -> list[Refined]:
        slots = self._runtime.slots
        count = min(len(jobs), slots * (1 if slots == 1 or len(jobs) < 64 * slots else 4))
        groups = [jobs[k * len(jobs) // count : (k + 1) * len(jobs) // count] for k in range(count)]
        replies: list[Refined] = []
        for refined, bytes_read in self._runtime.map(refine, count, groups):
            replies += refined
            self.bytes_read += bytes_read
        if self.steps is not None:
            for lane, job, reply in zip(lanes, jobs, replies, strict=True):
                self.steps.append(Step("refine", lane.task, lane.fold, job.pool, reply.stepped))
        return replies

    def scan(
        self,
        lanes: Sequence[Lane],
        trails: Sequence[Trail],
        residuals: Sequence[Floats],
        opening: bool = False,
    ) -> list[Found]:
        """One pass over A. It also fills in the optimality of every point of the trails."""
        matrix = self._plan.problem.matrix
        probes = self._probes(lanes, trails, residuals, opening)
        reading = matrix.nbytes // (1 if matrix.location else 4)  # an array needs no mapping and no checksum
        work = (
            reading + matrix.nbytes * (probes.residuals[:, :, 0].size // 4) + _COLUMN_BYTES * matrix.shape[1]
        )
        slots = self._runtime.slots
        # A long scan is cut finer, so that a worker that is slow, lost or late costs less of it.
        per_slot = 4 if slots > 1 and matrix.nbytes > slots << 30 else 1
        count = min(slots * per_slot, matrix.n_blocks) if work > _WORTH_SHARING else 1
        findings = self._runtime.map(scan, probes, *self._runtime.spans(matrix.n_blocks, count))
        self.bytes_read += sum(part.bytes_read for part in findings)
        if self.steps is not None:
            self.steps += [Step("scan", lane.task, lane.fold) for lane in lanes]

        table, heaps = findings[0].table, np.array([part.heaps for part in findings])
        moves, movers, lam_max = table["largest_move"], table["movers"], table["lam_max"]
        for part in findings[1:]:
            moves, movers = np.maximum(moves, part.table["largest_move"]), movers + part.table["movers"]
            lam_max = np.maximum(lam_max, part.table["lam_max"])
        starts, sizes = table["heap_start"].tolist(), table["heap_size"].tolist()
        found, first = [], 0
        for trail in trails:
            own = slice(first, first + len(trail.points))
            trail.points["optimality"] = moves[own]
            keys = heaps[:, starts[first] : starts[first] + sizes[first]].flatten()
            keys.sort()
            keys = keys[: -sizes[first] - 1 : -1]
            found.append(Found(LAST_INDEX - (keys & LAST_INDEX), movers[own], float(lam_max[first])))
            first = own.stop
        return found

    def _intercept_moves(self, residual_sums: Floats, scales: Floats) -> Floats:
        """Infinite where a residual is not finite: a NaN fails every test, and would pass for rest."""
        problem, moves = self._plan.problem, np.zeros(len(scales))
        pulls = np.sqrt(np.square(residual_sums).sum(axis=1))
        if problem.intercept:  # every fold's weights have the same sum
            moves = pulls / scales / math.sqrt((problem.loss.curvature or 1.0) * problem.weights().sum())
        return np.where(pulls < np.inf, moves, np.inf)

    def _probes(
        self, lanes: Sequence[Lane], trails: Sequence[Trail], residuals: Sequence[Floats], opening: bool
    ) -> Probes:
        plan = self._plan
        points = join_records([trail.points for trail in trails])
        stacked, table = np.concatenate(residuals), np.zeros(len(points), PROBE)
        sizes, heap_length = points["size"].tolist(), 0
        by_probe: list[tuple[float, ...]] = []
        for lane, trail in zip(lanes, trails, strict=True):
            count = len(trail.points)
            intake = plan.intake(lane, sizes[len(by_probe) + count - 1])
            by_probe += [(lane.scale, lane.fold, tier, heap_length, intake) for tier in range(count, 0, -1)]
            heap_length += intake
        table["scale"], table["fold"], table["tier"], table["heap_start"], table["heap_size"] = np.array(
            by_probe
        ).T
        table["lam"], table["tolerance"], table["lam_max"] = (
            points["lam"],
            plan.tolerance,
            0.0 if opening else -1.0,
        )
        sums = stacked.sum(axis=2)
        table["largest_move"] = self._intercept_moves(sums, table["scale"])
        if plan.width == 1:
            table["residual_sum"] = sums[:, 0]
        table["support_stop"] = points["size"].cumsum()
        table["cursor"] = table["support_stop"] - points["size"]
        support = np.concatenate([trail.support for trail in trails])
        return Probes(
            table, stacked, support, np.concatenate([trail.values for trail in trails]), heap_length
        )
