"""A run of the default method: one batch of tasks after another, down a grid of λ that may be extended."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp

from bpiree_dist.methods.base import Report, Run, Snapshot, Solution, WantsMore
from bpiree_dist.methods.working_set import lockstep, pages, saving
from bpiree_dist.methods.working_set.batch import Batch, Opening
from bpiree_dist.methods.working_set.plan import Plan
from bpiree_dist.methods.working_set.scan import Leader
from bpiree_dist.methods.working_set.stages import relative_grid
from bpiree_dist.methods.working_set.workers import Scanning, Workers
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.memory import format_bytes
from bpiree_dist.model.result import TasksDone
from bpiree_dist.model.status import Status
from bpiree_dist.runtime.notices import log

DEFAULT_MAX_SWEEPS = 1000
_LEAST_SHARE = 1e-16  # of λ_max, to which a grid is extended


class WorkingSetRun(Run):
    """Opens a batch, sweeps it until its fits are done, keeps it as a page, and takes the next.

    A leg takes every batch down some values of λ. There is one, unless the grid is extended.
    """

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._workers = Workers(plan)
        self.steps = self._workers.steps
        self._n_tasks = plan.response.n_tasks
        self._lams: Floats = np.empty(0) if plan.goal.relative else np.array(plan.goal.lams)
        self._pages: list[pages.Page] = []
        self._earlier_legs: list[tuple[Floats, list[pages.Page]]] = []
        self._batch: Batch | None = None
        self._opened: dict[int, Opening] = {}  # by the search for λ_max, for batches still to come
        self._batch_sweeps = 0
        self._ended_by = Status.STOPPED

    @property
    def bytes_read(self) -> int:
        return self._workers.bytes_read

    @bytes_read.setter
    def bytes_read(self, count: int) -> None:
        self._workers.bytes_read = count

    @property
    def memory_for_search(self) -> int | None:
        return self._workers.memory_for_search

    @property
    def tasks_done(self) -> TasksDone | None:
        return TasksDone(self._tasks_done, self._n_tasks) if self._plan.batch_size < self._n_tasks else None

    def advance(self) -> Iterator[Report]:
        return (report for _, report in self.advance_with([], None))

    def advance_with(
        self, others: Sequence[WorkingSetRun], wants_more: WantsMore | None
    ) -> Iterator[tuple[int, Report]]:
        """The runs of other penalties share this one's scans. Reports come with their run's position."""
        return lockstep.together([run._work(wants_more) for run in (self, *others)], self._workers)

    def _work(self, wants_more: WantsMore | None) -> lockstep.Work:
        """The whole run, with a report after each opening and each sweep."""
        limit = self._plan.goal.max_sweeps or DEFAULT_MAX_SWEEPS
        while self._tasks_done < self._n_tasks or (wants_more and self._extend(wants_more)):
            stage = "start" if self._batch is None else "descend"
            if self._batch is None:
                self._batch = yield from self._open_batch()
            elif self._batch_sweeps < limit:
                yield from self._batch.sweep(self._lams, self._stops_saturated)
                self._batch_sweeps += 1
                self.sweeps += 1
            elif self._batch.stop == self._n_tasks:
                self._ended_by = Status.MAX_SWEEPS  # left as it is, so that a checkpoint can go on from here
                return
            else:
                yield from self._abandon(self._batch, Status.MAX_SWEEPS)
            yield self._report(stage, self._batch)

    def _extend(self, wants_more: WantsMore) -> bool:
        """Begin a leg of lower values of λ, if they are wanted and could help. Tells whether it did."""
        if not self.lam_max or not wants_more(self.solutions()):
            return False
        lams = np.concatenate([*(lams for lams, _ in self._earlier_legs), self._lams])
        goes_on = self.early_stop in (None, pages.SATURATION) and not self._interpolates()
        if not goes_on or len(lams) < 2 or lams[-1] < _LEAST_SHARE * self.lam_max:
            return False
        count = max(len(self._plan.goal.lams) // 4, len(lams) - len(self._plan.goal.lams), 2)
        if (needed := self._plan.memory_for_answer(len(lams) + count)) > self._plan.runtime.memory:
            self.early_stop = f"lower values of λ may be better, but need memory={format_bytes(needed, True)}"
            log.warning("The path ends early: %s", self.early_stop)
            return False
        self._earlier_legs.append((self._lams, self._pages))
        self._lams = lams[-1] * (lams[1] / lams[0]) ** np.arange(1, count + 1)
        self._pages = []
        self.early_stop = None
        return True

    def _interpolates(self) -> bool:
        """A few strong features may saturate the fit and hide weak ones. Separated classes or many do not."""
        problem = self._plan.problem
        end = len(self._lams) - 1
        last = np.array([page.summary[end] for page in self._pages])
        n, q = problem.matrix.shape
        is_many = problem.loss_of.labels or (n < 2 * q and 4 * last["size"].min() > min(n, q))
        return bool(is_many and last["saturated"].all())

    def find_leader(self) -> Leader:
        """Only find λ_max."""
        return lockstep.alone(self._open_all(), self._workers)

    def _open_all(self) -> Scanning[Leader]:
        """Open every batch, to find the first block of all to enter."""
        leader = Leader()
        for start in range(0, self._n_tasks, self._plan.batch_size):
            opening = yield from self._new_batch(start).open()
            leader = leader.beside(opening.leader)
            self.sweeps += 1
            if self._plan.keeps_openings or self._plan.batch_size >= self._n_tasks:
                self._opened[start] = opening
        return leader

    @property
    def _tasks_done(self) -> int:
        return sum(page.sheet.tasks for page in self._pages)

    @property
    def _finished_nonzeros(self) -> int:
        """Of the finished batches, at their last λ. Covariates are taken to be nonzero."""
        nonzeros = sum(int(page.sheet.sizes[-1]) for page in self._pages)
        return max(0, nonzeros - self._tasks_done * self._plan.problem.n_covariates)

    @property
    def _stops_saturated(self) -> bool:
        """Whether the path ends where little of the loss is left. An extension goes past that on purpose."""
        return self._plan.goal.ends_itself and not self._earlier_legs

    def _new_batch(self, start: int) -> Batch:
        return Batch(self._plan, self._workers, start, min(start + self._plan.batch_size, self._n_tasks))

    def _set_lams(self, leader: Leader) -> None:
        if self._plan.problem.sum_to is not None and not leader.lam:  # X = 0 is no answer all the same
            leader = Leader(1.0, 1.0, 1.0, 1.0)
        self.lam_max = leader.lam
        self._lams = relative_grid(self._plan.problem, self._plan.goal, leader)
        if leader.lam == 0.0 and len(self._lams) > 1:
            self._shorten(1, "λ_max is 0: no penalised entry enters at any λ")

    def _open_batch(self) -> Scanning[Batch]:
        """The next batch, ready for its first sweep."""
        if not len(self._lams):
            self._set_lams((yield from self._open_all()))
        batch = self._new_batch(self._tasks_done)
        self._batch_sweeps = 1
        if opening := self._opened.pop(batch.start, None):
            batch.now = opening.now
            batch.fits[:] = opening.fits
            batch.candidates = opening.candidates
            batch.leader = opening.leader
        else:
            yield from batch.open()
            self.sweeps += 1
        self.lam_max = max(self.lam_max or 0.0, batch.leader.lam)
        batch.begin(self._lams)
        return batch

    def _abandon(self, batch: Batch, status: Status) -> Scanning[None]:
        """Finish the batch with its fits as they stand.

        A stop ends the path at once. A task that fails ends it only where no other task has gone further.
        """
        reached = batch.fits["count"].reshape(-1, self._plan.fits_each).min(axis=1)  # by task
        if status is Status.STOPPED:
            self._shorten(int(reached.min()) + 1, status.message)
        elif batch.stop - batch.start == self._n_tasks:
            self._shorten(int(reached.max()) + 1, status.message)
        yield from batch.abandon(self._lams, status)

    def _report(self, stage: str, batch: Batch) -> Report:
        """Also ends the path early, and closes the batch, where the last sweep calls for that."""
        plan = self._plan
        if (most := plan.goal.max_nonzeros) is not None and batch.accepted:  # the folds need not get there
            self._shorten(int((self._lams > batch.highest_oversize_lam(most)).sum()), pages.too_many(most))
        reached = int(batch.fits["count"].min())
        if reached and (len(self._lams) > 1 or self._earlier_legs):
            self._end_early([pages.write_page(plan, batch, reached, with_folds=False)], reached)
        lam = float(self._lams[min(reached, len(self._lams) - 1)])
        now = batch.now.table[:: plan.fits_each]  # of the fits on all rows
        if plan.goal.target is not None:
            lam = float((np.minimum(now["lam"], 1.0) * batch.lam_shares[:: plan.fits_each]).max())
        objective = now["objective"].sum() + sum(page.summary["objective"][-1] for page in self._pages)
        sizes = now["size"]
        if plan.problem.n_covariates:
            sizes = batch.now.sizes_before(plan.problem.n_features)[:: plan.fits_each]
        nonzeros = int(sizes.sum()) * plan.joint_tasks + self._finished_nonzeros
        if plan.batch_size < self._n_tasks:
            stage += f", tasks {batch.start + 1}-{batch.stop} of {self._n_tasks}"
        finished = None
        if reached >= len(self._lams):
            self._close(batch)
            if plan.batch_size < self._n_tasks:
                finished = self._pages[-1].sheet
        constant = pages.penalty_of_zero(plan.problem, plan.response, lam)
        return Report(stage, self.sweeps, lam, float(objective) + constant, nonzeros, finished)

    def _end_early(self, judged: list[pages.Page], length: int) -> None:
        """Shorten the grid, if the first `length` values of λ on these pages call for that."""
        whole = sum(page.sheet.tasks for page in judged) == self._n_tasks
        if end := pages.early_end(self._plan, judged, length, self._stops_saturated and whole):
            self._shorten(*end)
        if whole and (patience := self._plan.goal.held_out_rule):
            earlier = [(own, len(lams)) for lams, own in self._earlier_legs]
            legs = [*earlier, (judged, min(length, len(self._lams)))]
            losses, scores = pages.held_out(self._plan, legs)
            if kept := patience.length(losses - pages.least_loss_of_each_task(self._plan, judged), scores):
                self._shorten(kept - sum(count for _, count in earlier), patience.reason)

    def _shorten(self, length: int, reason: str) -> None:
        """Keep so many of this leg's values of λ, and at least one."""
        if max(length, 1) < len(self._lams):
            self._lams = self._lams[: max(length, 1)]
            self.early_stop = reason

    def _close(self, batch: Batch) -> None:
        """Keep the finished batch as a page."""
        page = pages.write_page(self._plan, batch, len(self._lams), with_folds=batch.keeps_folds)
        self._pages.append(page.kept(self.spill))
        self._batch = None

    def current_x(self) -> sp.csc_array:
        q = self._plan.problem.matrix.shape[1]
        parts = [page.sheet.at(-1, q) for page in self._pages]
        parts += [pages.current_columns(self._plan, self._batch)] if self._batch else []
        parts.append(sp.csc_array((q, self._n_tasks - sum(part.shape[1] for part in parts))))
        return sp.hstack(parts, format="csc")

    def solutions(self) -> list[Solution]:
        """One for each λ. Batches that a stop left unfinished are measured as they stand."""
        while self._tasks_done < self._n_tasks:
            batch = self._batch or lockstep.alone(self._open_batch(), self._workers)
            if len(batch.unfinished(len(self._lams))):
                lockstep.alone(self._abandon(batch, self._ended_by), self._workers)
            self._close(batch)
        if self._plan.joint_tasks < self._n_tasks:  # not every λ has yet been judged with all the tasks
            self._end_early(self._pages, len(self._lams))
        legs = [*self._earlier_legs, (self._lams, self._pages)]
        if self._earlier_legs and (end := pages.early_end(self._plan, self._pages, 1, False)):
            legs = legs[:-1]
            self.early_stop = end[1]
        return [one for lams, own in legs for one in pages.read_solutions(self._plan, own, lams)]

    def snapshot(self) -> Snapshot:
        legs = [*self._earlier_legs, (self._lams, self._pages)]
        snapshot = saving.save_pages([page for _, own in legs for page in own]) | {
            "lams": np.concatenate([lams for lams, _ in legs]),
            "legs": np.array([(len(lams), len(own)) for lams, own in self._earlier_legs], np.int64),
            "lam_max": np.array(self.lam_max or 0.0),
            "early_stop": np.array(self.early_stop or ""),
            "sweeps": np.array([self.sweeps, self._batch_sweeps]),
        }
        return snapshot | saving.save_batch(self._batch) if self._batch else snapshot

    def restore(self, snapshot: Snapshot) -> None:
        self._lams = snapshot["lams"]
        self._pages = saving.load_pages(snapshot, self.spill)
        for length, count in snapshot.get("legs", ()):
            self._earlier_legs.append((self._lams[:length], self._pages[:count]))
            self._lams = self._lams[length:]
            self._pages = self._pages[count:]
        self.lam_max = float(snapshot["lam_max"])
        self.early_stop = str(snapshot["early_stop"]) or None
        self.sweeps, self._batch_sweeps = snapshot["sweeps"].tolist()
        if "batch" in snapshot:
            self._batch = Batch(self._plan, self._workers, *snapshot["batch"].tolist())
            saving.load_batch(self._batch, snapshot)
