"""The coordinator's line to one worker."""

from typing import Any

from distributed import Client
from distributed.comm import Comm, connect

from bpiree_dist.errors import BpireeError, ClusterError
from bpiree_dist.runtime.remote.wire import DONE, FAILED, OPERATION, Parcel, Traffic, unpack

_DIRECT_SECONDS = 5


class WorkerLost(Exception):
    """The worker died, or no longer has the run. Its jobs can be done again elsewhere."""


class Link:
    threads = 0
    slot_memory = 0

    def __init__(self, client: Client, address: str, run: str, traffic: Traffic) -> None:
        self.address = self.label = address
        self._client, self._run, self._traffic = client, run, traffic
        self._is_direct = self.is_routed = False
        self._idle: list[Comm] = []

    async def find_route(self) -> None:
        """Talk to the worker itself where it can be reached, and otherwise through the scheduler."""
        if self._client.direct_to_workers is not False:
            try:
                self._idle.append(
                    await connect(self.address, _DIRECT_SECONDS, **self._client.connection_args)
                )
                self._is_direct = True
            except OSError:
                pass
        self.is_routed = True

    async def call(self, action: str, **arguments: Parcel | int | None) -> Any:
        message: dict[str, Any] = {"op": OPERATION, "action": action, "run": self._run}
        size = 0
        for name, value in arguments.items():
            message[name] = value.frames if isinstance(value, Parcel) else value
            size += value.nbytes if isinstance(value, Parcel) else 0
        if action == "open":
            self._traffic.setup_bytes += size
        else:
            self._traffic.bytes_sent += size
        answer = await self._exchange(message)
        if answer is None or answer.get("outcome") not in (DONE, FAILED):
            raise WorkerLost
        self._traffic.bytes_received += sum(map(len, answer["frames"]))
        if answer["outcome"] == FAILED:
            raise self._rebuilt_error(answer)
        return unpack(answer["frames"])

    def hang_up(self) -> None:
        while self._idle:
            self._idle.pop().abort()

    async def _exchange(self, message: dict[str, Any]) -> Any:
        comm = None
        if not self._is_direct:
            message = {"op": "proxy", "worker": self.address, "msg": message}
        try:
            peer = self.address if self._is_direct else self._client.scheduler.address
            comm = self._idle.pop() if self._idle else await connect(peer, **self._client.connection_args)
            await comm.write(message)
            answer = await comm.read()
        except BaseException as error:
            if comm is not None:
                comm.abort()
            if isinstance(error, OSError):
                raise WorkerLost from error
            raise
        self._idle.append(comm)
        return answer

    def _rebuilt_error(self, answer: dict[str, Any]) -> Exception:
        """The exception that the same job would raise on a local thread."""
        try:
            error = unpack(answer["frames"])
        except Exception:
            return ClusterError(f"worker {self.label} failed:\n{answer['traceback']}")
        details = "" if isinstance(error, BpireeError) else f":\n{answer['traceback']}"
        error.add_note(f"Raised on worker {self.label}{details}")
        return error
