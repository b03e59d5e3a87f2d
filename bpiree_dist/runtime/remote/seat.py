"""The part of a run that lives on a worker. It is a task's result, so Dask moves, spills and frees it."""

import functools
import pickle
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
import psutil
from distributed import get_worker

from bpiree_dist import __version__
from bpiree_dist.data.matrices.dask_array import thread_given_up
from bpiree_dist.errors import ClusterError, StoreError
from bpiree_dist.model.limits import available_memory
from bpiree_dist.model.memory import SAFE_SHARE, threads_within
from bpiree_dist.runtime.base import Workspace
from bpiree_dist.runtime.blas import single_threaded_blas

Frames = list[Any]
"""A pickle, and the large arrays that it refers to. The scheduler passes these on unopened."""

_SMALL_BYTES = 1 << 16


def pack(value: Any) -> Frames:
    large = []

    def is_small(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes >= _SMALL_BYTES:
            large.append(np.frombuffer(buffer.raw(), np.uint8))
        return buffer.raw().nbytes < _SMALL_BYTES

    return [cloudpickle.dumps(value, 5, is_small), *large]


def unpack(frames: Frames) -> Any:
    """Frames arrive at any offset, and BLAS needs aligned arrays. A copy replaces its frame, to serve all."""
    for index, frame in enumerate(frames[1:], 1):
        if frame.ctypes.data % 16 or not frame.flags.writeable:
            frames[index] = frame.copy()
    return pickle.loads(frames[0], buffers=frames[1:])


def size_of(frames: Frames) -> int:
    return sum(map(len, frames))


class Terms(NamedTuple):
    """How much of a worker a run may use."""

    run: str
    version: str
    memory: int | None
    """None lets the worker take a safe share of what it has."""
    threads: int | None
    neighbours: int
    """The workers on its host, itself included."""


class UnfitWorker(ClusterError):
    """Its arguments are the worker's address and what is wrong with it."""


class _Room:
    """One run's workspace on one worker, shared by all the seats that come to lie there."""

    def __init__(self, frames: Frames, terms: Terms, worker: Any) -> None:
        problem, limit = unpack(frames), worker.memory_manager.memory_limit
        rooms = [max(0, limit - psutil.Process().memory_info().rss)] if limit else []
        if terms.memory is None:
            self.memory = int(SAFE_SHARE * min([available_memory() // terms.neighbours, *rooms]))
        else:
            self.memory = min([terms.memory, *rooms])
        threads = min(worker.state.nthreads, terms.threads or worker.state.nthreads)
        threads = threads_within(self.memory, problem.matrix, threads)
        self.workspace = Workspace.create(problem, self.memory, threads)
        self._turns = threading.Semaphore(threads)

    @contextmanager
    def turn(self) -> Iterator[Workspace]:
        """Dask may start more tasks at once than the budget has room for."""
        if not self._turns.acquire(blocking=False):
            with thread_given_up():
                self._turns.acquire()
        try:
            with single_threaded_blas():
                yield self.workspace
        finally:
            self._turns.release()


_rooms: weakref.WeakValueDictionary[tuple[str, str], _Room] = weakref.WeakValueDictionary()
_opening = threading.Lock()


class Seat:
    """Every task of a run depends on its worker's seat, which keeps the caches alive between tasks."""

    def __init__(self, problem: Frames, terms: Terms) -> None:
        self._problem, self._terms = problem, terms
        self._room: _Room | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Seat, (self._problem, self._terms)

    def __sizeof__(self) -> int:
        return size_of(self._problem)

    def __call__(self, work: Frames, *parts: Frames) -> Frames:
        """Do the jobs in these lists, and return the list of their replies, or of the one merged reply."""
        function, shared, merge = unpack(work)
        with self._open().turn() as workspace:
            replies = (workspace.run(function, shared, job) for part in parts for job in unpack(part))
            try:
                return pack([functools.reduce(merge, replies)] if merge else list(replies))
            except Exception as error:
                error.add_note(f"Raised on worker {get_worker().address}")
                raise

    def act(self, work: Frames, part: Frames) -> Frames:
        """The same for a map, as an actor: that has one thread, and must borrow the others."""
        function, shared, _ = unpack(work)
        with self._open().turn() as workspace:
            return pack(
                workspace.run(_all_jobs, functools.partial(function, workspace, shared), unpack(part))
            )

    def describe(self) -> tuple[int, int, int]:
        """The threads, the budget and the memory of a slot that the run has here."""
        room = self._open()
        return room.workspace.threads, room.memory, room.workspace.slot_memory

    def _open(self) -> _Room:
        if self._room is None:
            worker = get_worker()
            if self._terms.version != __version__:  # it took over a task before it was greeted
                raise UnfitWorker(worker.address, f"has bpiree-dist {__version__}, unlike the coordinator")
            try:
                with _opening:
                    key = self._terms.run, worker.address
                    self._room = _rooms[key] = _rooms.get(key) or _Room(self._problem, self._terms, worker)
            except (StoreError, OSError) as error:
                raise UnfitWorker(
                    worker.address,
                    f"cannot read A, which every worker must find at the same path or URL: {error}",
                ) from error
            except Exception as error:
                raise UnfitWorker(worker.address, f"cannot take the problem: {error}") from error
        return self._room


def _all_jobs(workspace: Workspace, do: Callable[[Any], Any], jobs: list[Any]) -> list[Any]:
    return workspace.parallel(do, jobs)


def stop_jobs(run: str) -> None:
    """Dask cannot interrupt a task, so those of a run that has ended are asked to give up."""
    for (name, _), room in list(_rooms.items()):
        if name == run:
            room.workspace.is_closed = True


def make_seating() -> Callable[..., Any]:
    """A nested function travels by value, so it runs even where the package is absent or different."""

    def take_seat(problem: list[Any], terms: tuple[Any, ...], only_describe: bool) -> Any:
        from importlib import import_module

        if (version := import_module("bpiree_dist").__version__) != terms[1]:
            raise ImportError(
                f"it has bpiree-dist {version}, but the coordinator has {terms[1]}; "
                "install the same version on both"
            )
        module = import_module("bpiree_dist.runtime.remote.seat")
        seat = module.Seat(problem, module.Terms(*terms))
        return seat.describe() if only_describe else seat

    return take_seat
