"""Jobs on threads of the calling process."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from bpiree_dist.model.problem import Problem
from bpiree_dist.runtime.base import Job, Reply, Runtime, Shared, Workspace
from bpiree_dist.runtime.blas import single_threaded_blas


class LocalRuntime(Runtime):
    def __init__(self, problem: Problem, memory: int, threads: int) -> None:
        self.memory = memory
        self._threads = threads
        self._workspace = Workspace.create(problem, memory, threads)
        self._pool: ThreadPoolExecutor | None = None
        self._exits = ExitStack()

    @property
    def slots(self) -> int:
        return self._threads

    @property
    def slot_memory(self) -> int:
        return self._workspace.slot_memory

    def map(
        self,
        function: Callable[[Workspace, Shared, Job], Reply],
        shared: Shared,
        jobs: Sequence[Job],
        homes: Sequence[float] | None = None,
    ) -> list[Reply]:
        workspace, replies = self._workspace, {}
        waiting = iter(enumerate(jobs))

        def work() -> None:
            try:
                for index, job in waiting:
                    replies[index] = function(workspace, shared, job)
            except BaseException:
                deque(waiting, maxlen=0)  # the other threads start nothing more
                raise

        # The caller works too, so a short map does not wait for a thread to wake.
        others = [self._executor().submit(work) for _ in range(min(len(jobs), self._threads) - 1)]
        work()
        for other in others:
            if not other.cancel():
                other.result()
        return [replies[index] for index in range(len(jobs))]

    def _executor(self) -> ThreadPoolExecutor:
        if self._pool is None:  # small problems never pay for threads
            self._pool = ThreadPoolExecutor(self._threads - 1, thread_name_prefix="bpiree")
            self._exits.callback(self._pool.shutdown, cancel_futures=True)
        return self._pool

    def __enter__(self) -> "LocalRuntime":
        self._exits.enter_context(single_threaded_blas())
        return self

    def __exit__(self, *error: object) -> None:
        self._workspace.is_closed = True
        self._exits.close()
