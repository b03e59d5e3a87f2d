"""Jobs as Dask tasks: one graph for each map, in which replies are merged where they arise."""

import concurrent.futures
import itertools
import operator
import random
import time
import uuid
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from typing import Any

import numpy as np
from dask.task_spec import Task, TaskRef
from distributed import Future, KilledWorker

from bpiree_dist.data.matrices.dask_array import DaskMatrix, thread_given_up
from bpiree_dist.errors import ClusterError, InputError
from bpiree_dist.model.problem import Problem
from bpiree_dist.runtime.base import Runtime, Workspace
from bpiree_dist.runtime.blas import single_threaded_blas
from bpiree_dist.runtime.remote.connection import Connection
from bpiree_dist.runtime.remote.roster import INLINE_BYTES, POLL_SECONDS, Roster
from bpiree_dist.runtime.remote.seat import Frames, UnfitWorker, pack, size_of, stop_jobs, unpack
from bpiree_dist.runtime.remote.shortcut import Shortcut

_TASKS_A_SLOT = 4  # enough for Dask to even out the load, and to see that more workers would help
_MOST_SPARE = 32  # each task costs the scheduler some milliseconds
_LONG_SECONDS = 2.0
_MERGED_AT_ONCE = 16
_MOST_LOSSES = 4  # as Dask allows by default


class DaskRuntime(Runtime):
    """One thread at a time may use it."""

    def __init__(
        self,
        problem: Problem,
        memory: int,
        threads: int | None,
        connection: AbstractContextManager[Connection],
        memory_is_default: bool,
    ) -> None:
        self.memory = self._least_memory = self._least_slot_memory = memory
        self._problem, self._threads, self._connecting = problem, threads, connection
        self._worker_memory = None if memory_is_default else memory
        self._offset = random.random()  # so that the lone jobs of different runs go to different workers
        self._has_long_maps = self._has_strays = False

    @property
    def slots(self) -> int:
        return sum(member.threads for member in self._roster.usable) or 1

    @property
    def slot_memory(self) -> int:
        """While there is no worker, what it last was."""
        if usable := self._roster.usable:
            self._least_slot_memory = min(member.slot_memory for member in usable)
        return self._least_slot_memory

    @property
    def jobs_memory(self) -> int:
        if usable := self._roster.usable:
            self._least_memory = min(member.memory for member in usable)
        return self._least_memory // 2

    def spans(self, n_blocks: int, count: int) -> tuple[list[range], list[float]]:
        if holders := self._holders():
            changes = [k for k in range(1, n_blocks) if holders[k] != holders[k - 1]]
        elif self._has_long_maps:
            changes, count = [], max(count, min(_TASKS_A_SLOT * self.slots, self.slots + _MOST_SPARE))
        else:
            return super().spans(n_blocks, count)
        cuts = sorted({*changes, n_blocks, *(span.start for span in super().spans(n_blocks, count)[0])})
        spans = [range(*ends) for ends in itertools.pairwise(cuts)]
        return spans, [(span.start + span.stop) / (2 * n_blocks) for span in spans]

    def map[Shared, Job, Reply](
        self,
        function: Callable[[Workspace, Shared, Job], Reply],
        shared: Shared,
        jobs: Sequence[Job],
        homes: Sequence[float] | None = None,
    ) -> list[Reply]:
        return self._run(function, shared, jobs, None, homes) if len(jobs) else []

    def reduce[Shared, Job, Reply](
        self,
        function: Callable[[Workspace, Shared, Job], Reply],
        shared: Shared,
        jobs: Sequence[Job],
        merge: Callable[[Reply, Reply], Reply],
        homes: Sequence[float] | None = None,
    ) -> Reply:
        return self._run(function, shared, jobs, merge, homes)[0]

    def __enter__(self) -> DaskRuntime:
        try:
            packed = pack(self._problem)
        except Exception as error:
            raise InputError(
                f"A, the loss and the penalty must be picklable to reach workers: {error}"
            ) from error
        with ExitStack() as exits:
            exits.enter_context(single_threaded_blas())  # so that sums round as they do on local threads
            exits.enter_context(thread_given_up())
            self._connection = exits.enter_context(self._connecting)
            if isinstance(matrix := self._problem.matrix, DaskMatrix):
                matrix.check_lies_with(self._connection.client)
            self._roster = Roster(self._connection, packed, self._worker_memory, self._threads)
            self._shortcut = Shortcut(self._connection, self._roster)
            exits.callback(self._leave)
            try:
                self._roster.open()
            except ClusterError as error:
                if isinstance(error.__cause__, UnfitWorker):
                    matrix.for_run(0)  # if we cannot read it either, the store is to blame
                raise
            self._least_slot_memory = self.slot_memory
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._exits.close()

    def _leave(self) -> None:
        """Dask frees what the workers hold once our futures are gone."""
        seated = [address for address, member in self._roster.members.items() if member.seat]
        if self._has_strays and seated:
            with suppress(ClusterError):
                run = self._connection.client.run
                asking = self._connection.start(
                    run, stop_jobs, self._roster.run, workers=seated, on_error="ignore"
                )
                concurrent.futures.wait([asking], POLL_SECONDS)
        self._shortcut.close()
        self._roster.close()

    def _holders(self) -> list[str | None]:
        matrix = self._problem.matrix
        return matrix.holders() if isinstance(matrix, DaskMatrix) else []

    def _place(self, places: Sequence[float], follow_blocks: bool) -> list[str]:
        """The worker of each home: that which holds this part of a persisted A, or else by shares."""
        slots = [member.address for member in self._roster.wait_for_some() for _ in range(member.threads)]
        holders, usable = self._holders() if follow_blocks else [], set(slots)

        def pick(choices: Sequence[Any], place: float) -> Any:
            # Without the nudge, rounding can put the home k/n just short of slot k of n.
            return choices[min(int(place * len(choices) + 1e-9), len(choices) - 1)] if choices else None

        return [holder if (holder := pick(holders, x)) in usable else pick(slots, x) for x in places]

    def _run(
        self, function: Any, shared: Any, jobs: Sequence[Any], merge: Any, homes: Sequence[float] | None
    ) -> list[Any]:
        name = getattr(function, "__name__", "job").strip("_<>").replace("_", "-")
        work, has_homes = pack((function, shared, merge)), homes is not None
        places = (np.arange(len(jobs)) + self._offset) / len(jobs) if homes is None else np.asarray(homes)
        addresses = self._place(places.tolist(), has_homes)
        began = time.monotonic()
        replies = None if merge else self._shortcut.attempt(name, work, jobs, addresses)
        if replies is None:
            shares = list(zip(addresses, (places * _TASKS_A_SLOT * self.slots).astype(int), strict=True))
            groups = [list(group) for _, group in itertools.groupby(range(len(jobs)), shares.__getitem__)]
            parts = [pack([jobs[index] for index in group]) for group in groups]
            firsts = [float(places[group[0]]) for group in groups]
            outputs = self._as_tasks(name, work, parts, merge, lambda: self._place(firsts, has_homes))
            replies = [reply for output in outputs for reply in unpack(output)]
        self._shortcut.record(name, seconds := time.monotonic() - began)
        self._has_long_maps |= has_homes and seconds > _LONG_SECONDS
        return replies

    def _as_tasks(
        self, name: str, work: Frames, parts: list[Frames], merge: Any, place: Callable[[], list[str]]
    ) -> list[Frames]:
        """Dask redoes what a dead worker had. What a live one holds up, we submit again to the others."""
        connection, roster, losses = self._connection, self._roster, 0
        leaves: dict[int, Future] = {}
        outputs: list[Future] = []
        had_strays, self._has_strays = self._has_strays, True
        try:
            while losses < _MOST_LOSSES:
                addresses = place()
                keys, outputs = self._submit(name, work, parts, merge, addresses, leaves)
                gathering, begun = connection.start(connection.client.gather, outputs), set[Any]()
                while not concurrent.futures.wait([gathering], POLL_SECONDS).done:
                    is_held_up, begun = roster.refresh(keys)
                    if is_held_up:
                        losses += not roster.members.keys() >= set(addresses)
                        break
                    roster.wait_for_some()
                else:
                    try:
                        replies = connection.result(gathering)
                    except UnfitWorker as error:
                        roster.refuse(*error.args)
                        begun = set()
                    except KilledWorker:
                        break
                    else:
                        self._has_strays = had_strays
                        return replies
                had_strays = True
                for future in (*leaves.values(), *outputs):
                    if future.key not in begun:
                        future.release()
                leaves = {index: leaf for index, leaf in leaves.items() if leaf.key in begun}
        finally:
            for future in (*leaves.values(), *outputs):
                future.release()  # a traceback would keep them, and with them the tasks
        raise ClusterError(
            f"several workers in turn died on the same job ({name}); "
            "see their logs, and give a smaller memory budget if they ran out of memory"
        )

    def _submit(
        self,
        name: str,
        work: Frames,
        parts: list[Frames],
        merge: Any,
        addresses: list[str],
        leaves: dict[int, Future],
    ) -> tuple[list[Any], list[Future]]:
        """Add to `leaves` a task for each part that has none. Returns all keys, and the futures to gather."""
        graph: dict[Any, Task] = {}
        where: dict[Any, str] = {}
        token = f"{self._roster.run}-{uuid.uuid4().hex}"

        def add(label: str, address: str, *call: Any) -> TaskRef:
            key = f"bpiree-{label}-{token}", len(graph)
            graph[key], where[key] = Task(key, *call), address
            return TaskRef(key)

        def on_seat(label: str, address: str, *arguments: Any) -> TaskRef:
            return add(label, address, operator.call, TaskRef(seats[address].key), *arguments)

        seats: dict[str, Any] = {address: member.seat for address, member in self._roster.members.items()}
        is_shared_out = len(parts) > 1 and size_of(work) > INLINE_BYTES
        shared = add("shared", addresses[0], list, work) if is_shared_out else work
        level = [
            (address, TaskRef(leaves[k].key) if k in leaves else on_seat(name, address, shared, parts[k]))
            for k, address in enumerate(addresses)
        ]
        keys = [task.key for _, task in level]
        new = {k: key for k, key in enumerate(keys) if k not in leaves}
        merging = pack((_as_it_is, None, merge))
        while merge and len(level) > 1:
            groups = [level[k : k + _MERGED_AT_ONCE] for k in range(0, len(level), _MERGED_AT_ONCE)]
            level = [
                (group[0][0], on_seat("merge", group[0][0], merging, *(task for _, task in group)))
                for group in groups
            ]
        root = [level[0][1].key] if len(level) < len(parts) else []
        futures = self._connection.submit(graph, where, [*new.values(), *root], not self._roster.is_wary)
        leaves.update(zip(new, futures, strict=False))
        return [*{*graph, *keys, *(seats[address].key for address in addresses)}], futures[-1:] if root else [
            leaves[k] for k in range(len(parts))
        ]


def _as_it_is(workspace: Workspace, shared: None, reply: Any) -> Any:
    return reply
