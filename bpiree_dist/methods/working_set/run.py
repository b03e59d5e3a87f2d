"""A run of the default method: one batch of tasks after another."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from bpiree_dist.methods.base import Fit, Report, Run, Snapshot
from bpiree_dist.methods.working_set import ledger, saving
from bpiree_dist.methods.working_set.batch import Batch
from bpiree_dist.methods.working_set.crew import Crew
from bpiree_dist.methods.working_set.lane import Lane
from bpiree_dist.methods.working_set.plan import Plan
from bpiree_dist.methods.working_set.trail import join_records
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.status import Status
from bpiree_dist.runtime.base import Runtime

DEFAULT_MAX_SWEEPS = 1000


class WorkingSetRun(Run):
    def __init__(self, plan: Plan, runtime: Runtime) -> None:
        self._plan, self._crew = plan, Crew(plan, runtime)
        self.steps = self._crew.steps
        self._n_tasks = plan.response.n_tasks
        self._lams: Floats | None = None if plan.goal.relative else np.array(plan.goal.lams)
        self._pages: list[ledger.Page] = []
        self._batch: Batch | None = None
        self._opened: dict[int, list[Lane]] = {}  # by the search for λ_max, for batches still to come
        self._batch_sweeps = 0
        self._ended_by = Status.STOPPED

    @property
    def bytes_read(self) -> int:
        return self._crew.bytes_read

    @bytes_read.setter
    def bytes_read(self, count: int) -> None:
        self._crew.bytes_read = count

    def advance(self) -> Iterator[Report]:
        limit = self._plan.goal.max_sweeps or DEFAULT_MAX_SWEEPS
        while self._tasks_done < self._n_tasks:
            if self._batch is None:
                if self._lams is None and self._plan.batch_size < self._n_tasks:
                    self._set_lams(self.measure_lam_max())
                stage = "start"
                self._batch = self._open_batch()
            elif self._batch_sweeps < limit:
                assert self._lams is not None
                stage = "descend"
                self._batch.sweep(self._lams)
                self._batch_sweeps += 1
                self.sweeps += 1
            elif self._batch.stop == self._n_tasks:
                self._ended_by = Status.MAX_SWEEPS  # left as it is, so that a checkpoint can go on from here
                return
            else:
                stage = "descend"
                self._abandon(self._batch, Status.MAX_SWEEPS)
            yield self._report(stage, self._batch)

    def measure_lam_max(self) -> float:
        lam_max = 0.0
        for start in range(0, self._n_tasks, self._plan.batch_size):
            batch = self._scanned_batch(start)
            lam_max = max(lam_max, self._largest_lam(batch))
            if self._plan.keeps_openings:
                self._opened[start] = batch.lanes
        return lam_max

    @property
    def _tasks_done(self) -> int:
        return sum(page.intercepts.shape[1] for page in self._pages)

    def _scanned_batch(self, start: int) -> Batch:
        batch = Batch(self._plan, self._crew, start, min(start + self._plan.batch_size, self._n_tasks))
        if start in self._opened:
            batch.lanes = self._opened.pop(start)
        else:
            batch.open()
            self.sweeps += 1
        return batch

    @staticmethod
    def _largest_lam(batch: Batch) -> float:
        return max(lane.lam_max for lane in batch.lanes if not lane.fold)

    def _set_lams(self, lam_max: float) -> None:
        self.lam_max, self._lams = lam_max, lam_max * np.array(self._plan.goal.lams)
        if lam_max == 0.0 and len(self._lams) > 1:
            self._lams, self.early_stop = self._lams[:1], "λ_max is 0: no penalised entry enters at any λ"

    def _open_batch(self) -> Batch:
        batch, self._batch_sweeps = self._scanned_batch(self._tasks_done), 1
        if self._lams is None:
            self._set_lams(self._largest_lam(batch))
        assert self._lams is not None
        self.lam_max = max(self.lam_max or 0.0, self._largest_lam(batch))
        batch.begin(self._lams)
        return batch

    def _abandon(self, batch: Batch, status: Status) -> None:
        assert self._lams is not None
        reached = min(lane.count for lane in batch.lanes) + 1
        if reached < len(self._lams):
            self._lams, self.early_stop = self._lams[:reached], status.message
        batch.abandon(self._lams, status)

    def _report(self, stage: str, batch: Batch) -> Report:
        """Also ends the path early, and closes the batch, where the last sweep calls for that."""
        plan, fitted = self._plan, batch.lanes[:: self._plan.problem.n_folds + 1]
        assert self._lams is not None
        reached = min(lane.count for lane in batch.lanes)
        if reached and len(self._lams) > 1:
            by_lane = [join_records([trail.points for trail in lane.accepted])[:reached] for lane in fitted]
            points = join_records(by_lane).reshape(-1, reached).T
            null_losses = np.array([lane.null_loss for lane in fitted])
            self._shorten(ledger.early_end(plan, points, null_losses, plan.batch_size >= self._n_tasks))
        lam = float(self._lams[min(reached, len(self._lams) - 1)])
        now = join_records([lane.now.points for lane in fitted])
        objective = float(
            now["objective"].sum() + sum(page.points["objective"][-1].sum() for page in self._pages)
        )
        nonzeros = int(now["size"].sum() * plan.width + sum(page.counts[-1].sum() for page in self._pages))
        if plan.batch_size < self._n_tasks:
            stage += f", tasks {batch.start + 1}-{batch.stop} of {self._n_tasks}"
        finished = None
        if reached >= len(self._lams):
            self._close(batch)
            if len(plan.goal.lams) == 1 and plan.batch_size < self._n_tasks:
                finished = self._pages[-1].xs(plan.problem.matrix.shape[1])[0]
        return Report(
            stage, self.sweeps, lam, objective + ledger.penalty_of_zero(plan, lam), nonzeros, finished
        )

    def _shorten(self, end: tuple[int, str] | None) -> None:
        assert self._lams is not None
        if end and end[0] < len(self._lams):
            self._lams, self.early_stop = self._lams[: end[0]], end[1]

    def _close(self, batch: Batch) -> None:
        assert self._lams is not None
        self._pages.append(
            ledger.write_page(batch.lanes, batch.offsets, len(self._lams), self._plan.problem.n_folds)
        )
        self._batch = None

    def current_x(self) -> sp.csc_array:
        q = self._plan.problem.matrix.shape[1]
        parts = [page.xs(q)[-1] for page in self._pages]
        parts += [ledger.current_columns(self._batch.lanes, q)] if self._batch else []
        parts.append(sp.csc_array((q, self._n_tasks - sum(part.shape[1] for part in parts))))
        return sp.hstack(parts, format="csc")

    def fits(self) -> list[Fit]:
        while self._tasks_done < self._n_tasks:
            batch = self._batch or self._open_batch()
            assert self._lams is not None
            if batch.unfinished(len(self._lams)):
                self._abandon(batch, self._ended_by)
            self._close(batch)
        assert self._lams is not None
        if len(self._pages) > 1:
            points = np.concatenate([page.points[: len(self._lams)] for page in self._pages], axis=1)
            null_losses = np.concatenate([page.null_losses for page in self._pages])
            self._shorten(ledger.early_end(self._plan, points, null_losses, True))
        return ledger.read_fits(self._plan, self._pages, self._lams)

    def snapshot(self) -> Snapshot:
        snapshot = saving.save_pages(self._pages) | {
            "lams": np.empty(0) if self._lams is None else self._lams,
            "lam_max": np.array(self.lam_max or 0.0),
            "early_stop": np.array(self.early_stop or ""),
            "sweeps": np.array([self.sweeps, self._batch_sweeps]),
        }
        if self._batch:
            snapshot |= saving.save_lanes(self._batch.lanes) | {
                "batch": np.array([self._batch.start, self._batch.stop])
            }
        return snapshot

    def restore(self, snapshot: Snapshot) -> None:
        self._pages = saving.load_pages(snapshot)
        self._lams = snapshot["lams"] if len(snapshot["lams"]) else None
        self.lam_max, self.early_stop = float(snapshot["lam_max"]), str(snapshot["early_stop"]) or None
        self.sweeps, self._batch_sweeps = snapshot["sweeps"].tolist()
        if "batch" in snapshot:
            self._batch = Batch(self._plan, self._crew, *snapshot["batch"].tolist())
            saving.load_lanes(self._batch.lanes, snapshot)
