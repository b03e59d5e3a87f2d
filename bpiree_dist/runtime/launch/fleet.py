"""Keep the number of jobs that was asked for, and cancel them all at the end."""

import itertools
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass

from bpiree_dist.errors import ClusterError
from bpiree_dist.runtime.launch.jobs import BatchJob, Job, LocalJob, Site
from bpiree_dist.runtime.notices import log

_POLL_SECONDS = 0.25
_START_SECONDS = 300  # from a job's first line to its first worker, on a slow shared file system
_RESTART_SECONDS = 15  # for a nanny to bring its worker back before the job is given up
_RETRY_SECONDS = 30


@dataclass
class _Member:
    job: Job
    deadline: float | None = None
    """When it is given up unless one of its workers is seen. None while it waits in the queue."""
    has_worked: bool = False


class Fleet:
    """Its own thread submits and cancels, so that Ctrl-C cannot come between a job and its record."""

    def __init__(self, site: Site, worker_names: Callable[[], list[str]]) -> None:
        self._site, self._worker_names = site, worker_names
        self._members: dict[str, _Member] = {}
        self._numbers = itertools.count()
        self._next_try = 0.0
        self._first_job: Future[None] = Future()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._keep, name="bpiree-fleet")

    def start(self) -> None:
        """Return once a job is submitted, or raise why none can be. Call `stop` in either case."""
        self._thread.start()
        self._first_job.result()

    def stop(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()

    def advice(self) -> str:
        logs = sorted(self._site.logs.glob("*.log"), key=lambda path: path.stat().st_mtime)
        if not logs:
            return (
                f"no job has started, or the nodes cannot write to {self._site.logs}; "
                "look at the queue, or raise `wait` in the cluster file"
            )
        lines = logs[-1].read_text(errors="replace").splitlines()
        heading = f"workers must reach the scheduler at {self._site.scheduler}. The last lines of {logs[-1]}:"
        return "\n  ".join([heading, *lines[-8:]])

    def _keep(self) -> None:
        try:
            while not self._stopping.is_set():
                self._submit_missing()
                self._stopping.wait(_POLL_SECONDS)
                self._cancel_spent()
        except Exception as error:
            if self._first_job.done():
                log.warning("Jobs can no longer be replaced: %r", error)
                self._stopping.wait()
            else:
                self._first_job.set_exception(error)
        finally:
            for member in self._members.values():
                member.job.cancel()

    def _submit_missing(self) -> None:
        settings = self._site.settings
        kind = LocalJob if settings.system == "local" else BatchJob
        while len(self._members) < settings.jobs and time.monotonic() >= self._next_try:
            if self._stopping.is_set():
                return
            name = f"job{next(self._numbers)}"
            job = kind(self._site, name)
            try:
                job.submit()
            except ClusterError as error:
                if not self._first_job.done():
                    raise
                log.warning("Trying again in %d s: %s", _RETRY_SECONDS, error)
                self._next_try = time.monotonic() + _RETRY_SECONDS
            else:
                self._members[name] = _Member(job)
                if not self._first_job.done():
                    self._first_job.set_result(None)

    def _cancel_spent(self) -> None:
        working, now = {name.partition("-")[0] for name in self._worker_names()}, time.monotonic()
        for name, member in list(self._members.items()):
            if name in working:
                member.deadline, member.has_worked = now + _RESTART_SECONDS, True
            elif member.job.has_ended() or (member.deadline is not None and now > member.deadline):
                if not member.has_worked:  # its successor may fail in the same way
                    self._next_try = now + _RETRY_SECONDS
                log.info("Replacing %s, which has no worker left", name)
                self._members.pop(name).job.cancel()
            elif member.deadline is None and self._site.log_file(name).exists():
                member.deadline = now + _START_SECONDS
