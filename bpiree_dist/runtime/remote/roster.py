"""The workers that a run can use just now. All of this runs in the client's event loop."""

import asyncio
import itertools
import time
import uuid
from collections import Counter
from contextlib import suppress

from distributed.comm import get_address_host

from bpiree_dist.errors import ClusterError
from bpiree_dist.runtime.notices import log
from bpiree_dist.runtime.remote.admission import Admission
from bpiree_dist.runtime.remote.connection import Connection
from bpiree_dist.runtime.remote.link import Link, WorkerLost
from bpiree_dist.runtime.remote.wire import Traffic

_POLL_SECONDS = 0.25
_ANSWER_SECONDS = 5
_QUIET_SECONDS = 3  # a shorter wait is not worth a notice
_LAGGARD_SECONDS = 20


class Roster:
    def __init__(self, connection: Connection, admission: Admission, traffic: Traffic) -> None:
        self.links: tuple[Link, ...] = ()
        """Replaced, never changed, so that any thread may read it."""
        self._connection, self._admission, self._traffic = connection, admission, traffic
        self._run = uuid.uuid4().hex
        self._places: dict[int, Link] = {}
        self._joining: dict[Link, asyncio.Task[None]] = {}
        self._refused: dict[str, ClusterError] = {}
        self._losses = 0
        self._has_begun = self._has_ended = False
        self._watcher: asyncio.Task[None] | None = None

    async def open(self) -> None:
        """Return once there is a worker. One that is unfit at the start is an error; later it is left out."""
        self._watcher = asyncio.create_task(self._watch())
        await self.wait_for_some()
        if self._joining:
            await asyncio.wait(self._joining.values(), timeout=_LAGGARD_SECONDS)
        self._raise_refusal()
        self._has_begun = True

    async def close(self) -> None:
        self._has_ended = True  # a library may swallow the cancellation
        links = [*self.links, *self._joining]
        for task in (self._watcher, *self._joining.values()):
            if task is not None:
                task.cancel()
        farewells = [
            asyncio.wait_for(link.call("close"), _ANSWER_SECONDS) for link in links if link.is_routed
        ]
        await asyncio.gather(*farewells, return_exceptions=True)
        for link in links:
            link.hang_up()

    async def wait_for_some(self) -> None:
        began, patience, has_told = time.monotonic(), self._connection.wait_seconds, False
        while not self.links:
            self._raise_refusal()
            waited = time.monotonic() - began
            if waited > patience + (max(patience, _LAGGARD_SECONDS) if self._joining else 0):
                lost = f" ({self._losses} lost earlier)" if self._losses else ""
                reasons = [*map(str, self._refused.values())][:3] or [self._connection.advice()]
                raise ClusterError(f"no usable worker came within {patience:g} s{lost}: {'; '.join(reasons)}")
            if waited > _QUIET_SECONDS and not has_told and not self._joining:
                log.info("Waiting up to %g s for a worker", patience)
                has_told = True
            await asyncio.sleep(0.005 if self._joining else 0.05)

    async def refresh(self) -> None:
        """Ask the scheduler who is there. While it does not answer, those we have go on working."""
        scheduler = self._connection.client.scheduler
        if scheduler is None:
            return
        with suppress(OSError, RuntimeError):
            present = await asyncio.wait_for(scheduler.ncores(), _ANSWER_SECONDS)
            if self._has_ended:
                return
            known = {link.address: link for link in (*self.links, *self._joining)}
            for address in known.keys() - present.keys():
                self.drop(known[address])
            hosts = Counter(map(get_address_host, present))
            for address in sorted(present.keys() - known.keys() - self._refused.keys()):
                link = Link(self._connection.client, address, self._run, self._traffic)
                self._joining[link] = asyncio.create_task(self._join(link, hosts[get_address_host(address)]))

    def drop(self, link: Link) -> None:
        """If the scheduler still lists the worker, it joins again as a new one."""
        if task := self._joining.pop(link, None):
            task.cancel()
        if link in self.links:
            self._losses += 1
            self._seat({place: other for place, other in self._places.items() if other is not link})
            log.info("Lost worker %s; %d left", link.label, len(self.links))
        link.hang_up()

    async def _watch(self) -> None:
        while not self._has_ended:
            await self.refresh()
            await asyncio.sleep(_POLL_SECONDS)

    async def _join(self, link: Link, neighbours: int) -> None:
        try:
            await self._admission.admit(self._connection.client, link, neighbours)
        except (WorkerLost, OSError):
            link.hang_up()
        except Exception as error:
            link.hang_up()
            unforeseen = ClusterError(f"worker {link.label} cannot be set up: {error!r}")
            self._refused[link.address] = error if isinstance(error, ClusterError) else unforeseen
            if self._has_begun:
                log.warning("Going on without a worker: %s", self._refused[link.address])
        else:
            # A newcomer takes the first empty place, so that a replacement leaves the others' homes alone.
            self._seat({**self._places, next(x for x in itertools.count() if x not in self._places): link})
            if self._has_begun:
                log.info("Worker %s joined; %d in all", link.label, len(self.links))
        finally:
            self._joining.pop(link, None)

    def _seat(self, places: dict[int, Link]) -> None:
        self._places = places
        self.links = tuple(places[place] for place in sorted(places))

    def _raise_refusal(self) -> None:
        if self._refused and not self._has_begun:
            raise next(iter(self._refused.values()))
