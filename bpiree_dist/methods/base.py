"""What the driver asks of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import scipy.sparse as sp

from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.model.by_task import ByTask
from bpiree_dist.model.problem import Goal, Problem
from bpiree_dist.model.response import Response
from bpiree_dist.model.result import TasksDone
from bpiree_dist.model.sheets import Pieces, Sheet, assembled
from bpiree_dist.model.spill import Spill
from bpiree_dist.model.status import Status
from bpiree_dist.runtime.base import Runtime

Snapshot = Mapping[str, Array]
"""A run's whole state, as arrays of numbers or text."""


@dataclass(frozen=True)
class Report:
    """Where a run stands after a sweep. A sweep steps, or tries to step, every entry."""

    stage: str
    sweeps: int
    lam: float
    objective: float
    nonzeros: int
    finished: Sheet | None = None
    """Columns of X that became final since the last report, where a method works in batches."""


class FoldFit(NamedTuple):
    """The answer on one fold's training rows."""

    x: Pieces
    intercept: ByTask | None
    """None in a model without one."""


@assembled("x")
@dataclass(frozen=True)
class Solution:
    """The answer at one λ, in the units of A."""

    x: sp.csc_array
    intercept: Floats
    lam: float
    objective: float
    status: Status
    optimality: float
    held_out_loss: Floats | None = None
    """In cross-validation, the (folds, t) mean losses on the rows that each fold left out."""
    held_out_score: Floats | None = None
    """Like `held_out_loss`, where the problem has a score."""
    task_objectives: ByTask | None = None
    """Each task's part of the objective, where the tasks are independent and the method keeps them apart."""
    task_statuses: ByTask | None = None
    """Likewise, as positions in STATUSES."""
    task_optimalities: ByTask | None = None
    """Likewise, in cross-validation, where each task may be taken from a λ of its own."""
    task_lams: ByTask | None = None
    """Where there is a target: the λ at which each fit met it. `lam` is then the largest."""
    misses: ByTask | None = None
    """Likewise, under `noise`: the log of the residual's mean square, over the one that was asked for."""
    losses: ByTask | None = None
    """Without any ridge term: one for each task, or for all where they are joined or were fitted as one."""
    null_losses: ByTask | None = None
    """Likewise, with only what has no penalty."""
    least_losses: ByTask | None = None
    """Likewise, those of a perfect fit; NaN where that is not known."""
    fold_fit: Callable[[int], FoldFit] | None = None
    """That of each fold, counting from 0. None without folds, or where an older checkpoint lacked them."""


WantsMore = Callable[[list[Solution]], bool]
"""Whether an automatic grid that has given these should go on to lower values of λ."""


class Run(ABC):
    """One method at work on one problem. It owns the state; the driver stops, reports and saves."""

    bytes_read: int = 0
    """Of A, by all workers."""
    sweeps: int = 0
    lam_max: float | None = None
    early_stop: str | None = None
    """Why a path has fewer points than were asked for."""
    steps: Sequence[Any] | None = None
    """The order of the steps, where the method keeps it."""
    spill: Spill
    """Where a method that works in batches keeps the finished ones."""

    @property
    def memory_for_search(self) -> int | None:
        """The budget that would do, if this one has cut short a search for lower minima."""
        return None

    @property
    def tasks_done(self) -> TasksDone | None:
        """Where the method takes the tasks in several batches."""
        return None

    @abstractmethod
    def advance(self) -> Iterator[Report]:
        """Work to the end. At each yield the state is whole: it can be saved, or the run abandoned."""

    @abstractmethod
    def current_x(self) -> sp.csc_array:
        """The (q, t) iterate, for a callback that asks."""

    @abstractmethod
    def solutions(self) -> list[Solution]:
        """One for each λ reached. If `advance` did not end, the last has the status STOPPED."""

    @abstractmethod
    def snapshot(self) -> Snapshot: ...

    @abstractmethod
    def restore(self, snapshot: Snapshot) -> None:
        """Before `advance`: go on exactly as the saved run would have, whatever the workers now are."""


class Method(ABC):
    """A method's options. Its `repr` gives all that affect the answer, and checkpoints compare it."""

    follows_paths = False
    """Whether it takes several λ values, folds and shares of λ_max. Others get one λ, as a number."""

    @abstractmethod
    def start(self, problem: Problem, response: Response, goal: Goal, runtime: Runtime) -> Run:
        """Refuse, with an InputError, what this method cannot honour. Do no heavy work yet."""

    def advance(self, runs: Sequence[Run], wants_more: WantsMore | None) -> Iterator[tuple[int, Report]]:
        """Work on runs that differ in their penalty alone. Each report comes with its run's position."""
        return ((position, report) for position, run in enumerate(runs) for report in run.advance())


def constraints_asked(problem: Problem, response: Response, goal: Goal) -> list[str]:
    """By their keywords: what only the default method's own loops honour."""
    asked = {
        "allowed or exclude": response.allowed is not None,
        "bounds": problem.bounds is not None,
        "sum_to": problem.sum_to is not None,
        "l2": problem.l2 is not None,
        "a lam for each task": response.lams is not None,
        "lam=0": not goal.lams[-1],
    }
    if goal.target is not None:
        asked[goal.target.keyword] = True
    return [name for name, is_asked in asked.items() if is_asked]
