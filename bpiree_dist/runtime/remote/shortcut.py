"""Call actors, rather than schedule tasks, for a long series of short maps such as BPIREe's steps."""

import concurrent.futures
import copy
import uuid
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

from distributed import Actor, Future

from bpiree_dist.errors import ClusterError
from bpiree_dist.runtime.remote.connection import Connection
from bpiree_dist.runtime.remote.roster import Roster
from bpiree_dist.runtime.remote.seat import Frames, Seat, pack, size_of, unpack

_SHORT_SECONDS = 0.25
_SERIES = 8
_PATIENCE_SECONDS = 1.0
_MOST_BYTES = 4 << 20  # the coordinator sends the shared part to each actor itself


class Shortcut:
    """Whatever goes wrong here, the map is done again as tasks, which know how to recover or to fail."""

    def __init__(self, connection: Connection, roster: Roster) -> None:
        self._connection, self._roster = connection, roster
        self._series: Counter[str] = Counter()
        self._actors: dict[str, tuple[Future, Actor]] = {}

    def record(self, name: str, seconds: float) -> None:
        self._series[name] = self._series[name] + 1 if seconds < _SHORT_SECONDS else 0

    def close(self) -> None:
        self._series.clear()
        self._dismiss(list(self._actors))

    def attempt(self, name: str, work: Frames, jobs: Sequence[Any], addresses: list[str]) -> list[Any] | None:
        if self._series[name] < _SERIES or size_of(work) * len(set(addresses)) > _MOST_BYTES:
            return None
        shares = defaultdict(list)
        for index, address in enumerate(addresses):
            shares[address].append(index)
        actors = [self._actor(address) for address in shares]
        if not all(future.done() for future, _ in actors):
            return None
        parts = [pack([jobs[index] for index in share]) for share in shares.values()]

        async def call_all(asynchronous: bool) -> list[Frames]:
            calls = [actor.act(work, part) for (_, actor), part in zip(actors, parts, strict=True)]
            return [await call for call in calls]

        calling = self._connection.start(call_all)
        if not concurrent.futures.wait([calling], _PATIENCE_SECONDS).done or calling.exception():
            calling.cancel()
            self.close()
            return None
        replies: dict[int, Any] = {}
        for share, output in zip(shares.values(), calling.result(), strict=True):
            replies.update(zip(share, unpack(output), strict=True))
        return [replies[index] for index in range(len(jobs))]

    def _dismiss(self, addresses: Iterable[str]) -> None:
        """A call that failed or never returned still refers to its actors, so letting go is not enough."""
        if futures := [self._actors.pop(address)[0] for address in addresses]:
            with suppress(ClusterError):
                self._connection.start(self._connection.client.cancel, futures)

    def _actor(self, address: str) -> tuple[Future, Actor]:
        self._dismiss(self._actors.keys() - self._roster.members.keys())
        if address not in self._actors:
            key, seat = (
                f"bpiree-actor-{self._roster.run}-{uuid.uuid4().hex}",
                self._roster.members[address].seat,
            )
            future = self._connection.client.submit(copy.copy, seat, key=key, workers=[address], actor=True)
            with self._connection.as_current():  # a gathered actor would bind itself to the default client
                self._actors[address] = future, Actor(Seat, address, key)
        return self._actors[address]
