"""Reach a scheduler, and talk to it without ever blocking on a worker that does not answer."""

import asyncio
import concurrent.futures
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, Future

from bpiree_dist.errors import ClusterError, InputError

_configuring = threading.Lock()  # Dask's configuration is shared by all threads


@dataclass(frozen=True)
class Connection:
    client: Client
    wait_seconds: float
    """How long a run waits while it has no worker."""
    advice: Callable[[], str]
    """What to tell the user when that wait runs out."""

    def check(self) -> None:
        if self.client.status != "running":
            raise ClusterError("the Dask client was closed, or lost its scheduler, during the run")

    def submit(
        self, graph: dict[Any, Any], where: dict[Any, str], keys: list[Any], is_loose: bool
    ) -> list[Future]:
        """Send a graph in one message, with a worker for each task, and return the futures of these keys."""
        self.check()
        # Dask's advice on large graphs, to load the data on the workers, is what a store is for.
        unwarned = {"distributed.admin.large-graph-warning-threshold": 1 << 62}
        placed = dask.annotate(workers=where.get, allow_other_workers=is_loose)
        with _configuring, dask.config.set(unwarned), placed:
            return self.client.get(graph, keys, sync=False) if keys else []

    def start(self, method: Callable[..., Any], *values: Any, **named: Any) -> concurrent.futures.Future[Any]:
        """Begin a call of one of the client's methods in its event loop."""

        async def call() -> Any:
            return await method(*values, **named, asynchronous=True)

        self.check()
        loop: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(call(), loop.asyncio_loop)

    def result(self, call: concurrent.futures.Future[Any]) -> Any:
        """The loop stops without notice if the client is closed."""
        while not concurrent.futures.wait([call], timeout=0.25).done:
            self.check()
        try:
            return call.result()
        except concurrent.futures.CancelledError as error:
            self.check()
            raise ClusterError(f"the run's tasks were cancelled on the cluster: {error}") from error
        except Exception:
            self.check()
            raise

    @contextmanager
    def as_current(self) -> Iterator[None]:
        with _configuring, self.client.as_current():
            yield


@contextmanager
def connect_to(client: Any) -> Iterator[Connection]:
    """A client that we open is closed afterwards; the user's own is left as it is."""
    setting = dask.config.get("bpiree.worker-wait", "2 minutes")
    try:
        wait_seconds = parse_timedelta(setting)
    except KeyError, ValueError, IndexError:
        raise InputError(f'bpiree.worker-wait must be a time such as "10 minutes", not {setting!r}') from None
    if isinstance(client, str) and client.strip():
        with _open_client(client) as opened, connect_to(opened) as connection:
            yield connection
        return
    if not isinstance(client, Client):
        raise InputError(f"client must be a distributed.Client or a scheduler's address, not {client!r}")
    if client.asynchronous:
        raise InputError("client is asynchronous; give an ordinary Client, or the scheduler's address")
    if client.status != "running":
        raise ClusterError(f"the Dask client is {client.status}")
    advice = (
        f"start workers for the scheduler at {client.scheduler.address}, "
        "or wait longer by setting DASK_BPIREE__WORKER_WAIT"
    )
    yield Connection(client, wait_seconds, lambda: advice)


def _open_client(address: str) -> Client:
    try:
        return _OwnClient(address)
    except OSError as error:
        raise ClusterError(
            f"cannot reach a Dask scheduler at {address}: {error.__cause__ or error}"
        ) from error
    except (ValueError, TypeError, RuntimeError) as error:
        text = f"cannot use {address!r} as a scheduler's address, like tcp://host:8786: {error}"
        raise InputError(text) from error


class _OwnClient(Client):
    def __init__(self, address: str) -> None:
        try:
            super().__init__(address, set_as_default=False)
        except BaseException:
            with suppress(Exception):
                self.close()  # left half-built, it would hang the interpreter's exit
            raise
