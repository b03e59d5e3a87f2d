"""Hand out one map's jobs, and hand them out again when their workers are lost."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import Sequence
from typing import Any

from bpiree_dist.errors import ClusterError
from bpiree_dist.runtime.remote.link import Link, WorkerLost
from bpiree_dist.runtime.remote.roster import Roster
from bpiree_dist.runtime.remote.wire import Parcel

_PATIENCE_SECONDS = 0.25  # how long a worker idles before it takes jobs whose blocks another has cached
_MOST_LOSSES = 10


class Dispatch:
    def __init__(
        self, roster: Roster, number: int, work: Parcel, jobs: Sequence[Any], homes: Sequence[float] | None
    ) -> None:
        self._roster, self._number, self._work, self._jobs, self._homes = roster, number, work, jobs, homes
        self._replies: dict[int, Any] = {}
        self._calls: dict[asyncio.Task[Any], tuple[Link, int]] = {}
        self._links: tuple[Link, ...] = ()
        self._queues: dict[Link, deque[int]] = {}
        self._busy: Counter[Link] = Counter()
        self._idle_since: dict[Link, float] = {}
        self._deliveries: dict[Link, asyncio.Task[Any] | None] = {}
        self._losses: Counter[int] = Counter()

    async def run(self) -> list[Any]:
        try:
            while len(self._replies) < len(self._jobs):
                if not self._calls:
                    await self._roster.wait_for_some()
                if self._links is not self._roster.links:
                    self._deal()
                self._start_jobs()
                await asyncio.wait(
                    self._calls, timeout=_PATIENCE_SECONDS, return_when=asyncio.FIRST_COMPLETED
                )
                await self._collect()
        finally:
            for call in self._calls:
                _abandon(call)
        return [self._replies[index] for index in range(len(self._jobs))]

    def _deal(self) -> None:
        """Queue the jobs that are neither done nor running: each at its home, or all in one queue."""
        self._links = self._roster.links
        running = {index for _, index in self._calls.values()}
        waiting = deque(x for x in range(len(self._jobs)) if x not in self._replies and x not in running)
        self._queues = {link: waiting if self._homes is None else deque() for link in self._links}
        slots = [link for link in self._links for _ in range(link.threads)]
        if self._homes is not None and slots:
            for index in waiting:
                # Without the nudge, rounding can put the home k/n just short of slot k of n.
                slot = min(int(self._homes[index] * len(slots) + 1e-9), len(slots) - 1)
                self._queues[slots[slot]].append(index)

    def _start_jobs(self) -> None:
        """One job to each worker in turn, so that a few jobs spread over many workers."""
        free = self._links
        while free := tuple(
            link for link in free if self._busy[link] < link.threads and self._start_job(link)
        ):
            pass

    def _start_job(self, link: Link) -> bool:
        if self._queues[link]:
            index = self._queues[link].popleft()
        else:
            now = time.monotonic()
            if now - self._idle_since.setdefault(link, now) < _PATIENCE_SECONDS:
                return False
            if not (longest := max(self._queues.values(), key=len)):
                return False
            index = longest.pop()
        self._busy[link] += 1
        self._calls[asyncio.create_task(self._call(link, index))] = link, index
        return True

    async def _call(self, link: Link, index: int) -> Any:
        """The shared part rides with a worker's first job, or goes ahead where several start at once."""
        work = None
        if link not in self._deliveries:
            if link.threads == 1 or len(self._jobs) == 1:
                work, self._deliveries[link] = self._work, None
            else:
                ahead = link.call("work", number=self._number, work=self._work, job=None)
                self._deliveries[link] = asyncio.create_task(ahead)
        if (delivery := self._deliveries[link]) is not None:
            await delivery
        return await link.call("work", number=self._number, work=work, job=Parcel.pack(self._jobs[index]))

    async def _collect(self) -> None:
        has_lost = False
        for call, (link, index) in list(self._calls.items()):
            if call.done() and not isinstance(call.exception(), WorkerLost):
                self._replies[index] = call.result()
            elif call.done() or link not in self._roster.links:
                _abandon(call)
                self._roster.drop(link)
                self._count_loss(link, index)
                has_lost = True
            else:
                continue
            del self._calls[call]
            self._busy[link] -= 1
        if has_lost:
            await self._roster.refresh()  # workers often die together
            self._deal()

    def _count_loss(self, link: Link, index: int) -> None:
        self._losses[index] += 1
        if self._losses[index] >= _MOST_LOSSES:
            raise ClusterError(
                f"{_MOST_LOSSES} workers in turn died on the same job, the last being {link.label}; "
                "see their logs, and give a smaller memory budget if they ran out of memory"
            )


def _abandon(call: asyncio.Task[Any]) -> None:
    if not call.cancel() and not call.cancelled():
        call.exception()  # or asyncio would print it
