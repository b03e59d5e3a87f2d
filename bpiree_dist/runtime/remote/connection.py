"""Reach a scheduler that is already running."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client

from bpiree_dist.errors import ClusterError, InputError


@dataclass(frozen=True)
class Connection:
    client: Client
    wait_seconds: float
    """How long a run waits while it has no worker."""
    advice: Callable[[], str]
    """What to tell the user when that wait runs out."""


@contextmanager
def connect_to(client: Any) -> Iterator[Connection]:
    """A client that we open is closed afterwards; the user's own is left as it is."""
    setting = dask.config.get("bpiree.worker-wait", "2 minutes")
    try:
        wait_seconds = parse_timedelta(setting)
    except (KeyError, ValueError, IndexError):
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
