"""The runtime that methods see when their jobs run on Dask workers."""

import asyncio
import concurrent.futures
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from typing import Any

from bpiree_dist.errors import ClusterError, InputError
from bpiree_dist.model.problem import Problem
from bpiree_dist.runtime.base import Job, Reply, Runtime, Shared, Workspace
from bpiree_dist.runtime.blas import single_threaded_blas
from bpiree_dist.runtime.notices import log
from bpiree_dist.runtime.remote.admission import Admission, UnreadableStore
from bpiree_dist.runtime.remote.connection import Connection
from bpiree_dist.runtime.remote.dispatch import Dispatch
from bpiree_dist.runtime.remote.roster import Roster
from bpiree_dist.runtime.remote.wire import Parcel, Traffic


class DaskRuntime(Runtime):
    """One thread at a time may call `map`."""

    def __init__(
        self,
        problem: Problem,
        memory: int,
        threads: int | None,
        connection: AbstractContextManager[Connection],
        memory_is_default: bool,
    ) -> None:
        self.memory = memory
        self.traffic = Traffic()
        self._problem, self._threads, self._connection = problem, threads, connection
        self._worker_memory = None if memory_is_default else memory
        self._least_slot_memory = memory

    @property
    def slots(self) -> int:
        return sum(link.threads for link in self._roster.links) or 1

    @property
    def slot_memory(self) -> int:
        """While there is no worker, what it last was."""
        if links := self._roster.links:
            self._least_slot_memory = min(link.slot_memory for link in links)
        return self._least_slot_memory

    def map(
        self,
        function: Callable[[Workspace, Shared, Job], Reply],
        shared: Shared,
        jobs: Sequence[Job],
        homes: Sequence[float] | None = None,
    ) -> list[Reply]:
        self.traffic.maps += 1
        self.traffic.jobs += len(jobs)
        work = Parcel.pack((function, shared))
        return self._wait(Dispatch(self._roster, self.traffic.maps, work, jobs, homes).run())

    def __enter__(self) -> "DaskRuntime":
        try:
            packed = Parcel.pack(self._problem)
        except Exception as error:
            raise InputError(
                f"A, the loss and the penalty must be picklable to reach workers: {error}"
            ) from error
        with ExitStack() as exits:
            exits.enter_context(single_threaded_blas())  # so that sums round as they do on local threads
            connection = exits.enter_context(self._connection)
            self._client: Any = connection.client
            admission = Admission(packed, self._problem.matrix.location, self._worker_memory, self._threads)
            self._roster = Roster(connection, admission, self.traffic)
            exits.callback(self._leave)
            try:
                self._wait(self._roster.open())
            except UnreadableStore:
                self._problem.matrix.for_run(0)  # if we cannot read it either, the store is to blame
                raise
            self._least_slot_memory = self.slot_memory
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._exits.close()

    def _leave(self) -> None:
        log.debug("%s", self.traffic)
        with suppress(ClusterError):
            self._wait(self._roster.close())

    def _wait(self, coroutine: Coroutine[Any, Any, Any]) -> Any:
        """Run in the client's event loop, which stops without notice if the client is closed."""
        loop = self._client.loop.asyncio_loop
        if loop.is_closed():
            coroutine.close()
        else:
            future = asyncio.run_coroutine_threadsafe(coroutine, loop)
            try:
                while (
                    not concurrent.futures.wait([future], timeout=0.5).done
                    and self._client.status != "closed"
                ):
                    pass
                if future.done() and not future.cancelled():
                    return future.result()
            finally:
                future.cancel()
        raise ClusterError("the Dask client was closed, or lost its scheduler, during the run")
