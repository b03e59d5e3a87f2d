"""Jobs on threads of the calling process."""

import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from bpiree_dist.model.problem import Problem
from bpiree_dist.runtime.base import Runtime, Workspace
from bpiree_dist.runtime.blas import single_threaded_blas


class LocalRuntime(Runtime):
    is_one_process = True

    def __init__(self, problem: Problem, memory: int, threads: int) -> None:
        self.memory = memory
        self._threads = threads
        self._workspace = Workspace.create(problem, memory, threads)
        self._executor: ThreadPoolExecutor | None = None
        self._exits = ExitStack()

    @property
    def slots(self) -> int:
        return self._threads

    @property
    def slot_memory(self) -> int:
        return self._workspace.slot_memory

    def map[Shared, Job, Reply](
        self,
        function: Callable[[Workspace, Shared, Job], Reply],
        shared: Shared,
        jobs: Sequence[Job],
        homes: Sequence[float] | None = None,
    ) -> list[Reply]:
        return list(self._replies(function, shared, jobs))

    def reduce[Shared, Job, Reply](
        self,
        function: Callable[[Workspace, Shared, Job], Reply],
        shared: Shared,
        jobs: Sequence[Job],
        merge: Callable[[Reply, Reply], Reply],
        homes: Sequence[float] | None = None,
    ) -> Reply:
        return functools.reduce(merge, self._replies(function, shared, jobs))

    def _replies[Shared, Job, Reply](
        self, function: Callable[[Workspace, Shared, Job], Reply], shared: Shared, jobs: Sequence[Job]
    ) -> Iterator[Reply]:
        run = functools.partial(self._workspace.run, function, shared)
        if len(jobs) <= 1 or self._threads == 1:
            return (run(job) for job in jobs)
        if self._executor is None:  # small problems never pay for threads
            self._executor = ThreadPoolExecutor(self._threads, thread_name_prefix="bpiree")
            self._exits.callback(self._executor.shutdown, cancel_futures=True)
        return self._executor.map(run, jobs)

    def __enter__(self) -> LocalRuntime:
        self._exits.enter_context(single_threaded_blas())
        return self

    def __exit__(self, *error: object) -> None:
        self._workspace.is_closed = True
        self._exits.close()
        self._workspace.cache.clear()
