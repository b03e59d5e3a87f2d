"""The part of a run that lives on a Dask worker.

The coordinator calls a handler on the worker itself. That costs a tenth of a scheduled task, and leaves
nothing in the scheduler that could be pinned to a worker that is gone.
"""

import asyncio
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import psutil

from bpiree_dist.errors import ClusterError
from bpiree_dist.model.limits import available_memory
from bpiree_dist.model.memory import SAFE_SHARE, threads_within
from bpiree_dist.runtime.base import Workspace
from bpiree_dist.runtime.blas import single_threaded_blas
from bpiree_dist.runtime.remote.wire import DONE, FAILED, LOST, OPERATION, Parcel, unpack

_LEASE_SECONDS = 300  # a coordinator that was killed cannot close its run; one that lives opens it again

Frames = list[Any]
Answer = dict[str, Any]


@dataclass
class _Run:
    workspace: Workspace
    map_number: int = -1
    work: tuple[Callable[..., Any], Any] | None = None
    """The current map's function and shared argument."""
    running: int = 0
    last_used: float = field(default_factory=time.monotonic)


class Service:
    """The runs that one worker takes part in."""

    def __init__(self, worker: Any) -> None:
        self.runs: dict[str, _Run] = {}
        self._worker = worker

    @classmethod
    def install(cls, worker: Any) -> None:
        if OPERATION not in worker.handlers:
            worker.handlers[OPERATION] = cls(worker).handle

    async def handle(self, action: str, run: str, **arguments: Any) -> Answer:
        if action == "open":
            return await self._in_thread(self._open, run, asyncio.get_running_loop(), **arguments)
        if action == "close":
            if closed := self.runs.pop(run, None):
                closed.workspace.is_closed = True
            return _answer(lambda: None)
        if (state := self.runs.get(run)) is None:
            return {"outcome": LOST}
        state.running += 1
        try:
            return await self._in_thread(_work, state, **arguments)
        finally:
            state.running -= 1
            state.last_used = time.monotonic()

    async def _in_thread(self, function: Callable[..., Any], *values: Any, **named: Any) -> Answer:
        try:
            future = self._worker.executor.submit(_answer, lambda: function(*values, **named))
        except RuntimeError:  # the worker is shutting down
            return {"outcome": LOST}
        return await asyncio.wrap_future(future)

    def _open(
        self, run: str, loop: asyncio.AbstractEventLoop, problem: Frames, terms: Frames
    ) -> tuple[int, ...]:
        held, wanted = unpack(problem), unpack(terms)
        limit = self._worker.memory_manager.memory_limit
        rooms = [max(0, limit - psutil.Process().memory_info().rss)] if limit else []
        if wanted.memory is None:
            memory = int(SAFE_SHARE * min([available_memory() // wanted.neighbours, *rooms]))
        else:
            memory = min([wanted.memory, *rooms])
        threads = self._worker.state.nthreads
        threads = threads_within(memory, held.matrix, min(threads, wanted.threads or threads))
        state = self.runs[run] = _Run(Workspace.create(held, memory, threads))
        loop.call_soon_threadsafe(self._expire, run)
        return threads, memory, state.workspace.slot_memory

    def _expire(self, run: str) -> None:
        if (state := self.runs.get(run)) is None:
            return
        if state.running or time.monotonic() < state.last_used + _LEASE_SECONDS:
            asyncio.get_running_loop().call_later(_LEASE_SECONDS / 10, self._expire, run)
        else:
            del self.runs[run]


def _work(state: _Run, number: int, work: Frames | None, job: Frames | None) -> Any:
    if work is not None and number >= state.map_number:
        state.work = None  # never hold two residuals
        state.map_number, state.work = number, unpack(work)
    if job is None:
        return None
    if number != state.map_number or state.work is None:
        raise ClusterError("a job came after its map was abandoned")
    function, shared = state.work
    with single_threaded_blas():
        return state.workspace.run(function, shared, unpack(job))


def _answer(compute: Callable[[], Any]) -> Answer:
    try:
        return {"outcome": DONE, "frames": Parcel.pack(compute()).frames}
    except Exception as error:
        try:
            parcel = Parcel.pack(error)
        except Exception:
            parcel = Parcel.pack(ClusterError(repr(error)))
        return {"outcome": FAILED, "frames": parcel.frames, "traceback": traceback.format_exc()}
