"""How a method has work done, on threads or on a cluster."""

import functools
import itertools
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from bpiree_dist.model.problem import Problem
from bpiree_dist.runtime.allowance import Allowance
from bpiree_dist.runtime.threads import Threads


@dataclass
class Workspace:
    """What one worker process holds during one run. It may be lost and made anew at any time."""

    problem: Problem
    slot_memory: int
    """The bytes that one job may use, unless it has `reserved` more."""
    cache_memory: int
    """The bytes that a method may keep in `cache`."""
    _allowance: Allowance
    cache: dict[Any, Any] = field(default_factory=dict)
    is_closed: bool = False
    _locks: dict[Any, threading.Lock] = field(default_factory=dict)
    _threads: Threads = field(default_factory=lambda: Threads(1))

    @classmethod
    def create(cls, problem: Problem, memory: int, threads: int) -> Workspace:
        """Share out a process's budget: half to its jobs, an eighth each to the two caches.

        The last quarter is the coordinator's, which on local threads is the same process.
        """
        problem = replace(problem, matrix=problem.matrix.for_run(memory // 8))
        shares = memory // (2 * threads), memory // 8, Allowance(memory // 2)
        return cls(problem, *shares, _threads=Threads(threads))

    @property
    def threads(self) -> int:
        """How many threads this process has for all its jobs."""
        return self._threads.count

    def run[Shared, Job, Reply](
        self, function: Callable[[Workspace, Shared, Job], Reply], shared: Shared, job: Job
    ) -> Reply:
        """How a runtime calls a job, so that its thread counts as busy."""
        self.stop_if_closed()
        with self._threads.occupied():
            return function(self, shared, job)

    def parallel[Job, Reply](self, function: Callable[[Job], Reply], items: Iterable[Job]) -> list[Reply]:
        """[function(item) for item in items], on the calling job's thread and any idle ones of its process.

        Closures will do, and so will nested calls. The items share the job's memory.
        """

        def do(item: Job) -> Reply:
            self.stop_if_closed()
            return function(item)

        return self._threads.spread(do, items)

    @contextmanager
    def locked(self, key: Any) -> Iterator[None]:
        """For making what goes under this key of the cache. Jobs that wait lend their threads."""
        lock = self._locks.setdefault(key, threading.Lock())
        if not lock.acquire(blocking=False):
            with self._threads.occupied(-1):
                lock.acquire()
        try:
            yield
        finally:
            lock.release()

    @contextmanager
    def reserved(self, count: int) -> Iterator[None]:
        """Hold so many bytes of the jobs' memory, once they are free. Jobs that wait lend their threads."""
        count = min(count, self._allowance.total)
        if not self._allowance.take(count, wait=False):
            with self._threads.occupied(-1):
                self._allowance.take(count, wait=True)
        try:
            self.stop_if_closed()
            yield
        finally:
            self._allowance.give_back(count)

    def stop_if_closed(self) -> None:
        """A long job calls this between its parts, so that an interrupted run need not wait for its end."""
        if self.is_closed:
            raise CancelledError


class Runtime(ABC):
    """Runs pure functions for one problem. A context manager: it works only inside its `with`."""

    memory: int
    """The budget of each process, in bytes."""
    is_one_process = False

    @property
    @abstractmethod
    def slots(self) -> int:
        """How many jobs can run at once just now; at least 1."""

    @property
    @abstractmethod
    def slot_memory(self) -> int:
        """The least `Workspace.slot_memory` of any worker."""

    @property
    def jobs_memory(self) -> int:
        """The least that all the jobs of any worker have between them. It does not depend on the threads."""
        return self.memory // 2

    @abstractmethod
    def map[Shared, Job, Reply](
        self,
        function: Callable[[Workspace, Shared, Job], Reply],
        shared: Shared,
        jobs: Sequence[Job],
        homes: Sequence[float] | None = None,
    ) -> list[Reply]:
        """Call function(workspace, shared, job) for each job, and return the replies in the jobs' order.

        `shared` is sent once for all jobs. A job may run twice, so the function must not change its
        arguments. Jobs with the same home, a number in [0, 1), go to the same worker for as long as the
        workers stay the same, unless another runs idle. Homes spread evenly over the slots; where A is
        persisted on the workers, the home h is with the block that lies a share h of the way through A.
        """

    def reduce[Shared, Job, Reply](
        self,
        function: Callable[[Workspace, Shared, Job], Reply],
        shared: Shared,
        jobs: Sequence[Job],
        merge: Callable[[Reply, Reply], Reply],
        homes: Sequence[float] | None = None,
    ) -> Reply:
        """As `map`, for one job or more, but merge the replies where they arise, and return the one left.

        `merge` must be associative and must not change its arguments. The jobs' order is kept, but the
        bracketing varies with the workers.
        """
        return functools.reduce(merge, self.map(function, shared, jobs, homes))

    def spans(self, n_blocks: int, count: int) -> tuple[list[range], list[float]]:
        """Cut A's blocks into consecutive runs, as the jobs of a scan, and give the home of each.

        There are `count` runs, or as many as blocks if that is less. A cluster may cut finer.
        """
        count = min(count, n_blocks)
        cuts = [k * n_blocks // count for k in range(count + 1)]
        return [range(*ends) for ends in itertools.pairwise(cuts)], [(k + 0.5) / count for k in range(count)]

    @abstractmethod
    def __enter__(self) -> Runtime: ...

    @abstractmethod
    def __exit__(self, *error: object) -> None: ...
