"""Check a worker, and open the run on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from distributed import Client

from bpiree_dist import __version__
from bpiree_dist.errors import ClusterError, StoreError
from bpiree_dist.model.memory import format_bytes
from bpiree_dist.runtime.notices import log
from bpiree_dist.runtime.remote.link import Link, WorkerLost
from bpiree_dist.runtime.remote.wire import Parcel, Terms

_LARGEST_SHARE = 0.4  # of a worker's memory, for a matrix that it is sent: it briefly holds two copies


class UnreadableStore(ClusterError):
    """A worker cannot read A. The fault may be the worker's or the store's."""


@dataclass(frozen=True)
class Admission:
    """What every worker of one run is given."""

    problem: Parcel
    location: str | None
    memory: int | None
    threads: int | None

    async def admit(self, client: Client, link: Link, neighbours: int) -> None:
        """Raise a ClusterError that names the worker if it is unfit, and WorkerLost if it is gone."""
        limit = await _greet(client, link)
        if limit and self.problem.nbytes > _LARGEST_SHARE * limit:
            raise ClusterError(
                f"worker {link.label} is limited to {format_bytes(limit)}, too little to be sent "
                f"{format_bytes(self.problem.nbytes)}; convert A to a store, which workers read by themselves"
            )
        await link.find_route()
        terms = Parcel.pack(Terms(self.memory, self.threads, neighbours))
        try:
            link.threads, memory, link.slot_memory = await link.call(
                "open", problem=self.problem, terms=terms
            )
        except WorkerLost:
            raise
        except Exception as error:
            if self.location is not None and isinstance(error, StoreError | OSError):
                raise UnreadableStore(
                    f"worker {link.label} cannot read A at {self.location}, "
                    f"where every worker must find it: {error}"
                ) from error
            raise ClusterError(f"worker {link.label} cannot take the problem: {error}") from error
        if self.memory is not None and memory < self.memory:
            log.info("Worker %s has room for a budget of only %s", link.label, format_bytes(memory))


async def _greet(client: Client, link: Link) -> int | None:
    """Install our handler on the worker, and return its memory limit."""
    answers = await client.run(_make_greeting(), __version__, workers=[link.address], on_error="return")
    facts = answers[link.address]
    if isinstance(facts, OSError):
        raise WorkerLost
    if isinstance(facts, Exception):
        raise ClusterError(f"worker {link.label} cannot run our code: {facts!r}")
    if facts["name"] != link.address:
        link.label = f"{facts['name']} ({link.address})"
    if "import_error" in facts:
        raise ClusterError(f"worker {link.label} cannot import bpiree-dist: {facts['import_error']}")
    if facts["version"] != __version__:
        raise ClusterError(
            f"worker {link.label} has bpiree-dist {facts['version']}, but the coordinator has {__version__}; "
            "install the same version on both"
        )
    return facts["limit"]


def _make_greeting() -> Callable[..., Any]:
    """A nested function travels by value, so it runs even where the package is absent or different."""

    async def greet(version: str, dask_worker: Any) -> dict[str, Any]:
        import asyncio
        from importlib import import_module

        facts = {"name": str(dask_worker.name), "limit": dask_worker.memory_manager.memory_limit}
        try:
            facts["version"] = import_module("bpiree_dist").__version__
            if facts["version"] == version:
                module = await asyncio.to_thread(import_module, "bpiree_dist.runtime.remote.worker")
                module.Service.install(dask_worker)
        except Exception as error:
            facts["import_error"] = repr(error)
        return facts

    return greet
