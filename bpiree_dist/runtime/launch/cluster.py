"""A scheduler in this process, and the jobs that bring it workers."""

import logging
import os
import signal
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import dask
import psutil
from distributed import Client, Scheduler, Security, SpecCluster

from bpiree_dist.errors import ClusterError, InputError
from bpiree_dist.runtime.launch.fleet import Fleet
from bpiree_dist.runtime.launch.jobs import NO_MONITORING, Site, is_loopback, tell_of_site_configuration
from bpiree_dist.runtime.launch.settings import Settings
from bpiree_dist.runtime.launch.tls import IsolatedSecurity
from bpiree_dist.runtime.notices import log
from bpiree_dist.runtime.remote.connection import Connection
from bpiree_dist.runtime.signals import orderly_exit, signals_postponed

_LOCAL_WAIT_SECONDS, _QUEUE_WAIT_SECONDS = 60, 3600


@contextmanager
def start_cluster(settings: Settings) -> Iterator[Connection]:
    is_local = settings.system == "local"
    for module, is_needed in (("cryptography", settings.tls), ("dask_jobqueue", not is_local)):
        if is_needed and find_spec(module) is None:
            raise InputError(
                f'this cluster needs {module}: run pip install ".[cluster]" in the source folder'
            )
    if not is_local:
        _import_jobqueue()
        tell_of_site_configuration(settings)
    exits = ExitStack()
    with orderly_exit():
        try:
            _quieten_dask(exits)
            folder = _make_folder(settings, exits)
            security = IsolatedSecurity.temporary() if settings.tls else None
            key_file = _write_key(security, folder, exits) if security else None
            cluster = exits.enter_context(_start_scheduler(settings, security))
            client = exits.enter_context(Client(cluster, set_as_default=False, direct_to_workers=True))

            async def worker_names() -> list[str]:
                return [str(worker.name) for worker in cluster.scheduler.workers.values()]

            fleet = Fleet(
                Site(settings, cluster.scheduler_address, folder, key_file), lambda: client.sync(worker_names)
            )
            exits.callback(fleet.stop)
            fleet.start()
            if not is_local:
                log.info("Submitting %d %s jobs; their logs go to %s", settings.jobs, settings.system, folder)
            wait = settings.wait or (_LOCAL_WAIT_SECONDS if is_local else _QUEUE_WAIT_SECONDS)
            yield Connection(client, wait, fleet.advice)
        finally:
            with signals_postponed():  # a second Ctrl-C must not leave jobs in the queue
                exits.close()


def _import_jobqueue() -> None:
    """Importing it sets a Ctrl-C handler that exits as if all were well, and fails off the main thread."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        import dask_jobqueue  # noqa: F401
    except ValueError as error:
        raise InputError(
            "to start batch jobs from a thread, first import dask_jobqueue in the main one"
        ) from error
    if handler is not None and signal.getsignal(signal.SIGINT) is not handler:
        signal.signal(signal.SIGINT, handler)


def _quieten_dask(exits: ExitStack) -> None:
    """To Dask each lost worker is an error. Its own `silence_logs` would silence the whole program."""
    for logger in map(logging.getLogger, ("distributed", "distributed.client")):
        exits.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL)


def _make_folder(settings: Settings, exits: ExitStack) -> Path:
    """A folder that only this user can read. That of batch jobs stays afterwards if it holds logs."""
    if settings.system == "local":
        return Path(
            exits.enter_context(tempfile.TemporaryDirectory(prefix="bpiree-", ignore_cleanup_errors=True))
        )
    parent = Path(settings.directory).absolute()
    try:
        parent.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=time.strftime("%Y%m%d-%H%M%S-"), dir=parent))
    except OSError as error:
        raise InputError(f"cannot make a folder for the jobs in {parent}: {error.strerror}") from error
    exits.callback(_remove_if_empty, folder)
    return folder


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _write_key(security: Security, folder: Path, exits: ExitStack) -> Path:
    path = folder / "tls.pem"
    exits.callback(path.unlink, missing_ok=True)
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        pair = security.get_tls_config_for_role("worker")
        file.write(pair["key"] + pair["cert"])
    return path


def _reachable_host(wanted: str | None) -> str:
    """Many systems resolve their own name to loopback, where a job on another node would find only itself."""
    if wanted and is_loopback(wanted):  # said in so many words, for a batch system of one node
        return wanted
    name = wanted or socket.gethostname()
    try:
        if not is_loopback(socket.gethostbyname(name)):
            return name
    except OSError:
        if wanted:
            return wanted  # an IPv6 address, or else the scheduler will say what is wrong
    states = psutil.net_if_stats()
    others = {
        interface: entry.address
        for interface, entries in psutil.net_if_addrs().items()
        for entry in entries
        if entry.family == socket.AF_INET and not is_loopback(entry.address)
        if interface in states and states[interface].isup
    }
    if wanted or len(others) > 1:
        choices = ", ".join(f"{interface} ({address})" for interface, address in others.items())
        raise ClusterError(
            f"the name {name} gives no address at which other nodes could reach this machine; "
            f"in the cluster file, set scheduler_interface to one of: {choices}"
        )
    if not others:
        log.warning("This machine has no network, so only jobs that run on it can reach the scheduler")
    return next(iter(others.values()), "127.0.0.1")


def _start_scheduler(settings: Settings, security: Security | None) -> SpecCluster:
    options: dict[str, Any] = {
        "protocol": "tls" if security else "tcp",
        "security": security,
        "port": settings.scheduler_port,
        "dashboard": False,
        "dashboard_address": "127.0.0.1:0",  # Dask serves HTTP, without TLS, even with no dashboard
    }
    interface = settings.scheduler_interface or settings.interface
    if interface and not settings.scheduler_host:
        options["interface"] = interface
    else:
        options["host"] = (
            "127.0.0.1" if settings.system == "local" else _reachable_host(settings.scheduler_host)
        )
    try:
        scheduler = {"cls": Scheduler, "options": options}
        with dask.config.set(NO_MONITORING | {"distributed.scheduler.work-stealing-interval": "100ms"}):
            return SpecCluster(scheduler=scheduler, security=security)
    except (OSError, RuntimeError, ValueError) as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        place = options.get("host") or interface
        raise ClusterError(f"cannot start the scheduler on {place}: {cause}") from error
