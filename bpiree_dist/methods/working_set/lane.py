"""One independent problem on its way down the values of λ: a task under one fold's weights."""

import math
from dataclasses import dataclass, field

import numpy as np

from bpiree_dist.methods.working_set.trail import STATUSES, Trail
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.status import Status

_SEPARABLE, _STALLED = STATUSES.index(Status.SEPARABLE), STATUSES.index(Status.STALLED)
_CAREFUL_STAGES = 8
_PATIENCE = 2  # scans in a row that may pass without F falling


@dataclass
class Lane:
    """Under `Rows` the tasks are not independent, and a lane is all of them."""

    task: int
    fold: int
    null_loss: float
    now: Trail
    """The point from which the next refinement starts."""
    lam_max: float = math.nan
    candidates: Indices = field(default_factory=lambda: np.empty(0, np.int64))
    """The last scan's movers and runners-up, best first."""
    accepted: list[Trail] = field(default_factory=list)
    count: int = 0
    """How many values of λ are done."""
    admitted_movers: int = 0
    """The least number of candidates that the next pool must take."""
    idle_scans: int = 0
    careful: bool = False
    """Whether scans check the stages on the way to its one λ too, as they do along a path."""
    attempts: int = 0
    """How many scans have found the next λ unfinished. The search for lower minima tapers off with them."""

    @property
    def scale(self) -> float:
        return math.sqrt(2.0 * self.null_loss) or 1.0

    def stages(self, targets: Floats, ratio: float, tolerance: float) -> tuple[Floats, Array]:
        """The targets, with stages wherever λ would fall by more than the ratio; and which a scan checks."""
        level = float(self.now.points["lam"][0])
        lams = (
            [level]
            if self.careful and level > targets[0] and self.now.points["optimality"][0] > tolerance
            else []
        )
        wanted = [False] * len(lams)
        for target in targets.tolist():
            if 0.0 < target < level * ratio:
                count = min(math.ceil((math.log(target) - math.log(level)) / math.log(ratio)), 60)
                lams += [level ** (1 - k / count) * target ** (k / count) for k in range(1, count)]
                wanted += [False] * (count - 1)
            lams.append(target)
            wanted.append(True)
            level = target
        if self.careful:
            return np.array(lams[:_CAREFUL_STAGES]), np.ones(min(len(lams), _CAREFUL_STAGES), bool)
        return np.array(lams), np.array(wanted)

    def accept(self, trail: Trail) -> None:
        self.accepted.append(trail.without_entries() if self.fold else trail)
        self.count += len(trail.points)

    def judge(self, trail: Trail, movers: Indices, tolerance: float, target: float) -> None:
        """Accept the leading points that the scan found at rest, and go on from the first that it did not."""
        points = trail.points
        done = points["wanted"] & ((points["optimality"] <= tolerance) | (points["status"] == _SEPARABLE))
        if not done[0]:
            before, first = self.now.points[0], points[0]
            repeated = before["wanted"] and before["lam"] == first["lam"]
            self.idle_scans = (
                self.idle_scans + 1 if repeated and not first["objective"] < before["objective"] else 0
            )
            if self.idle_scans >= _PATIENCE:
                first["status"], done[0] = _STALLED, True
        leading = len(done) if done.all() else int(done.argmin())
        if leading:
            self.idle_scans = 0
            if not self.careful:
                self.accept(trail.part(0, leading))
            elif points["lam"][leading - 1] == target:
                self.accept(trail.part(leading - 1, leading))
        self.attempts = 0 if leading else self.attempts + bool(points["wanted"][0])
        # The T rule: while movers are left waiting, the pool's intake doubles, so none waits for long.
        left_waiting = not leading and movers[0] > len(self.candidates)
        self.admitted_movers = (
            min(max(2 * self.admitted_movers, len(self.candidates)), movers[0]) if left_waiting else 0
        )
        resume = min(leading, len(done) - 1)
        self.now = trail.part(resume, resume + 1)
        if resume < len(done) - 1:
            self.keep_in_pool(trail.part(resume + 1, len(done)))

    def keep_in_pool(self, trail: Trail) -> None:
        """What points that are given up have used is likely to be wanted again."""
        merged = np.concatenate([np.unique(trail.support), self.candidates])
        self.candidates = merged[np.sort(np.unique(merged, return_index=True)[1])]
