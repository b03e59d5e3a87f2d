"""The workers that a run can use just now."""

import concurrent.futures
import time
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dask.task_spec import Task, TaskRef
from distributed import Future
from distributed.comm import get_address_host

from bpiree_dist import __version__
from bpiree_dist.errors import ClusterError
from bpiree_dist.model.memory import format_bytes
from bpiree_dist.runtime.notices import log
from bpiree_dist.runtime.remote.connection import Connection
from bpiree_dist.runtime.remote.seat import Frames, UnfitWorker, make_seating, size_of

POLL_SECONDS = 0.25
INLINE_BYTES = 1 << 16
"""Anything smaller rides with each task, which saves a round between the workers."""
_SILENT, _PAUSED, _BUSY = "does not answer", "is paused for lack of memory", "is busy with other work"
_SILENT_SECONDS = 3.0  # six heartbeats; they come less often in a large cluster
_QUIET_SECONDS = 3  # a shorter wait is not worth a notice
_LAGGARD_SECONDS = 20
_LARGEST_SHARE = 0.4  # of a worker's memory, for a matrix that it is sent: it briefly holds two copies


class _Sighting(NamedTuple):
    """What the scheduler knows of a worker, and which of the tasks asked about are there."""

    name: str
    memory_limit: int
    silent_seconds: float
    is_paused: bool
    is_busy: bool
    waiting: list[Any]
    begun: list[Any]


@dataclass
class Member:
    address: str
    label: str
    greeting: tuple[Future, concurrent.futures.Future[Any]] | None = None
    seat: Future | None = None
    threads: int = 0
    memory: int = 0
    slot_memory: int = 0
    hindrance: str | None = None
    reported: set[str | None] = field(default_factory=lambda: {None})

    def forget_greeting(self) -> Member:
        """A task that is pinned to a worker would wait for it for ever."""
        if self.greeting:
            self.greeting[0].release()
        self.greeting = None
        return self


class Roster:
    def __init__(
        self, connection: Connection, problem: Frames, memory: int | None, threads: int | None
    ) -> None:
        self.run = uuid.uuid4().hex
        self.members: dict[str, Member] = {}
        self._connection, self._problem, self._memory, self._threads = connection, problem, memory, threads
        self._source: Future | None = None
        self._refused: dict[str, ClusterError] = {}
        self._silent_seconds, self._refreshed = _SILENT_SECONDS, -POLL_SECONDS
        self._losses = 0
        self._has_begun = False

    @property
    def usable(self) -> list[Member]:
        """In a lasting order. Hindered workers count only while there are no others."""
        if time.monotonic() > self._refreshed + POLL_SECONDS:
            self.refresh()
        seated = [member for _, member in sorted(self.members.items()) if member.seat]
        return [member for member in seated if not member.hindrance] or seated

    @property
    def is_wary(self) -> bool:
        """Whether a worker looks idle to Dask, which would let it steal tasks that it cannot do."""
        return bool(self._refused) or any(member.hindrance == _SILENT for member in self.members.values())

    def open(self) -> None:
        """Return once there is a worker. One that is unfit at the start is an error; later it is left out."""
        self.wait_for_some()
        deadline = time.monotonic() + _LAGGARD_SECONDS
        while any(not (x.seat or x.hindrance) for x in self.members.values()) and time.monotonic() < deadline:
            self._pause()
        self._has_begun = True

    def close(self) -> None:
        while self.members:
            self.members.popitem()[1].forget_greeting()
        self._source = None

    def wait_for_some(self) -> list[Member]:
        began, patience, demand, has_told = time.monotonic(), self._connection.wait_seconds, None, False
        while not (usable := self.usable):
            waited = time.monotonic() - began
            if self.members:  # one is being greeted, or will be once it is free
                began = time.monotonic()
            elif waited > patience:
                lost = f" ({self._losses} lost earlier)" if self._losses else ""
                reasons = [*map(str, self._refused.values())][:3] or [self._connection.advice()]
                raise ClusterError(f"no usable worker came within {patience:g} s{lost}: {'; '.join(reasons)}")
            elif demand is None:  # an adaptive cluster starts workers only for a task
                demand = self._connection.client.submit(int, key=f"bpiree-wait-{uuid.uuid4().hex}")
            elif waited > _QUIET_SECONDS and not has_told:
                log.info("Waiting up to %g s for a worker", patience)
                has_told = True
            self._pause()
        return usable

    def refresh(self, keys: Sequence[Any] = ()) -> tuple[bool, set[Any]]:
        """Ask the scheduler who is there, and how these tasks stand.

        Tells whether any waits for a hindered or lost worker when another could do it, and which are begun.
        """
        connection, source = self._connection, [self._source.key] if self._source else []
        asking = connection.start(
            connection.client.run_on_scheduler, _make_survey(), self.run, [*keys, *source]
        )
        sightings, held_up = connection.result(asking)
        present = {address: _Sighting(*facts) for address, facts in sightings.items()}
        self._refreshed = time.monotonic()
        for address in self.members.keys() - present.keys():
            self._losses += 1
            log.info(
                "Lost worker %s; %d left",
                self.members.pop(address).forget_greeting().label,
                len(self.members),
            )
        self._refused = {address: error for address, error in self._refused.items() if address in present}
        begun: set[Any] = set()
        for address in sorted(present.keys() - self._refused.keys()):
            seen = present[address]
            label = address if seen.name == address else f"{seen.name} ({address})"
            member = self.members.setdefault(address, Member(address, label))
            self._diagnose(member, seen, len(present))
            (held_up if member.hindrance == _SILENT else begun).update(seen.begun)
            held_up.update(seen.waiting if member.hindrance else ())
        held_up -= begun  # there is another copy
        free = [member for member in self.members.values() if not member.hindrance]
        if free and held_up.intersection(source):
            self._source = None
            for member in free:
                member.forget_greeting()
        hosts = Counter(map(get_address_host, present))
        for member in sorted(self.members.values(), key=lambda member: bool(member.hindrance)):
            if not member.seat:
                self._admit(
                    member, present[member.address].memory_limit, hosts[get_address_host(member.address)]
                )
        return bool(held_up.difference(source)) and any(member.seat for member in free), begun

    def refuse(self, address: str, reason: str, cause: BaseException | None = None) -> None:
        label = self.members.pop(address).forget_greeting().label if address in self.members else address
        self._refused[address] = ClusterError(f"worker {label} {reason}")
        if not self._has_begun:
            raise self._refused[address] from cause
        log.warning("Going on without a worker: %s", self._refused[address])

    def _pause(self) -> None:
        replies = [member.greeting[1] for member in self.members.values() if member.greeting]
        if replies:
            concurrent.futures.wait(replies, POLL_SECONDS, concurrent.futures.FIRST_COMPLETED)
        else:
            time.sleep(0.05)
        self.refresh()

    def _diagnose(self, member: Member, seen: _Sighting, workers: int) -> None:
        is_silent = seen.silent_seconds > self._silent_seconds + workers / 25
        if member.hindrance == _SILENT and not is_silent:
            self._silent_seconds *= 2  # or a job that holds the GIL would be moved for ever
        member.hindrance = (
            _SILENT if is_silent else _PAUSED if seen.is_paused else _BUSY if seen.is_busy else None
        )
        if member.hindrance not in member.reported:
            member.reported.add(member.hindrance)
            log.warning("Worker %s %s; jobs go to any others, or else wait", member.label, member.hindrance)

    def _admit(self, member: Member, limit: int, neighbours: int) -> None:
        """Have the worker try the problem, and once it has answered give it a seat."""
        connection, size = self._connection, size_of(self._problem)
        if limit and size > _LARGEST_SHARE * limit:
            advice = "convert A to a store, which workers read by themselves"
            text = (
                f"is limited to {format_bytes(limit)}, too little to be sent {format_bytes(size)}; {advice}"
            )
            return self.refuse(member.address, text)
        terms = self.run, __version__, self._memory, self._threads, neighbours
        if member.greeting is None:
            future = self._seating("greet", member, terms)
            member.greeting = future, connection.start(connection.client.gather, future)
        elif member.greeting[1].done():
            reply = member.greeting[1]
            member.forget_greeting()
            try:
                member.threads, member.memory, member.slot_memory = connection.result(reply)
            except UnfitWorker as error:
                return self.refuse(member.address, error.args[1], error)
            except Exception as error:
                connection.check()
                return self.refuse(member.address, f"cannot run our code: {error}", error)
            member.seat = self._seating("seat", member, terms)
            if self._memory is not None and member.memory < self._memory:
                budget = format_bytes(member.memory)
                log.info("Worker %s has room for a budget of only %s", member.label, budget)
            if self._has_begun:
                log.info("Worker %s joined; %d in all", member.label, len(self.members))

    def _seating(self, name: str, member: Member, terms: tuple[Any, ...]) -> Future:
        """A large problem is sent once, and the workers pass it on."""

        def submit(name: str, *call: Any) -> Future:
            key = f"bpiree-{name}-{self.run}-{uuid.uuid4().hex}"
            graph = {key: Task(key, *call)}
            return self._connection.submit(graph, {key: member.address}, [key], is_loose=name != "greet")[0]

        problem: Any = self._problem
        if size_of(problem) > INLINE_BYTES:
            self._source = self._source or submit("problem", list, problem)
            problem = TaskRef(self._source.key)
        return submit(name, make_seating(), problem, terms, name == "greet")


def _make_survey() -> Callable[..., Any]:
    """A nested function travels by value, so the scheduler need not have this package."""

    def survey(run: str, keys: list[Any], dask_scheduler: Any) -> tuple[Any, ...]:
        from distributed.metrics import time

        found: dict[str, Any] = {}
        for address, worker in dask_scheduler.workers.items():
            running = (worker.executing.keys() & worker.processing) - worker.long_running
            foreign = sum(worker.executing[task] > 0.1 and run not in str(task.key) for task in running)
            state = time() - worker.last_seen, worker.status.name == "paused", foreign >= worker.nthreads
            found[address] = str(worker.name), worker.memory_limit, *state, [], []
        tasks = list(filter(None, map(dask_scheduler.tasks.get, keys)))
        for task in tasks:
            for worker in task.who_has or ():
                found[worker.address][-1].append(task.key)
            if worker := task.processing_on:
                found[worker.address][-1 if task in worker.executing else -2].append(task.key)
        # Even a loose task, once it has found no worker at all, waits for its own, and so do its dependents.
        stranded = ["no-worker"] if any(task.processing_on for task in tasks) else ["no-worker", "waiting"]
        return found, {task.key for task in tasks if task.state in stranded}

    return survey
