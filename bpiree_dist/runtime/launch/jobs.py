"""One job of workers: a batch job written and submitted by dask-jobqueue, or a process on this machine."""

import asyncio
import ipaddress
import math
import os
import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from distributed.comm import get_address_host

from bpiree_dist.errors import ClusterError
from bpiree_dist.runtime.launch.settings import Settings

_SCHEDULER_WAIT_SECONDS = 60  # after which a job that outlived its coordinator gives up

NO_MONITORING = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "2s",
}
"""Dask's sampling of itself feeds a dashboard that we do not serve, and takes several percent of a core."""
_ENVIRONMENT = {
    "DASK_" + key.upper().replace(".", "__").replace("-", "_"): str(value)
    for key, value in NO_MONITORING.items()
}


@dataclass(frozen=True)
class Site:
    """What all jobs of one cluster share."""

    settings: Settings
    scheduler: str
    logs: Path
    key_file: Path | None
    """The cluster's TLS key and certificate."""

    def log_file(self, name: str) -> Path:
        return self.logs / f"{name}.log"

    def worker_arguments(self) -> list[str]:
        settings, host = self.settings, get_address_host(self.scheduler)
        arguments = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        if settings.interface:
            arguments += ["--interface", settings.interface]
        elif _is_loopback(host):
            arguments += ["--host", host]
        if self.key_file:
            for flag in ("--tls-ca-file", "--tls-cert", "--tls-key"):
                arguments += [flag, str(self.key_file)]
        if settings.walltime:  # leave before being killed, and not all at once
            margin = min(settings.walltime / 10, 120)
            arguments += [
                "--lifetime",
                f"{settings.walltime - margin:.1f}s",
                "--lifetime-stagger",
                f"{margin / 2:.1f}s",
            ]
        return arguments


class Job(Protocol):
    def submit(self) -> None: ...

    def has_ended(self) -> bool:
        """True only where that is known for sure."""

    def cancel(self) -> None: ...


class LocalJob:
    """A fresh interpreter, so the caller's script needs no `__main__` guard."""

    def __init__(self, site: Site, name: str) -> None:
        settings = site.settings
        self._log_file = site.log_file(name)
        self._environment = _ENVIRONMENT | dict(os.environ)
        if settings.python == sys.executable:  # a loss of the user's own may be in a module beside the script
            self._environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        self._command = [
            *(settings.python, "-m", "distributed.cli.dask_worker", site.scheduler, "--no-nanny"),
            *("--name", name, "--nthreads", str(settings.cores), "--memory-limit", str(settings.memory or 0)),
            *("--death-timeout", str(_SCHEDULER_WAIT_SECONDS), "--local-directory", str(site.logs)),
            *site.worker_arguments(),
        ]

    def submit(self) -> None:
        try:
            with open(self._log_file, "wb") as output:
                # In its own session it does not get the terminal's Ctrl-C: the coordinator ends it.
                self._process = subprocess.Popen(
                    self._command,
                    env=self._environment,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    start_new_session=True,
                )
        except OSError as error:
            raise ClusterError(f"cannot start a worker: {error}") from error

    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def cancel(self) -> None:
        self._process.kill()  # a worker holds nothing worth a wait
        self._process.wait()


class BatchJob:
    def __init__(self, site: Site, name: str) -> None:
        from dask_jobqueue import lsf, pbs, sge, slurm

        kinds = {"slurm": slurm.SLURMJob, "pbs": pbs.PBSJob, "sge": sge.SGEJob, "lsf": lsf.LSFJob}
        settings = site.settings
        # dask-jobqueue pastes its arguments into the script as they are, so they are quoted here.
        self._job = kinds[settings.system](
            scheduler=shlex.quote(site.scheduler),
            name=name,
            job_name="bpiree-worker",
            cores=settings.cores,
            processes=settings.processes,
            memory=settings.memory,
            queue=settings.queue,
            python=shlex.quote(settings.python),
            interface="",  # not that of dask-jobqueue's own configuration
            death_timeout=_SCHEDULER_WAIT_SECONDS,
            worker_extra_args=[shlex.quote(argument) for argument in site.worker_arguments()],
            job_script_prologue=[
                f"exec >{shlex.quote(str(site.log_file(name)))} 2>&1",
                *(f"export {key}={value}" for key, value in _ENVIRONMENT.items()),
                *settings.prologue,
            ],
            **_system_options(settings),
        )

    def script(self) -> str:
        return self._job.job_script()

    def submit(self) -> None:
        command = self._job.submit_command
        try:
            asyncio.run(self._job.start())
        except FileNotFoundError:
            raise ClusterError(
                f"cannot submit a job: there is no {command} command on this machine"
            ) from None
        except (OSError, RuntimeError, ValueError) as error:
            reason = str(error).rpartition("stderr:")[2].strip() or " ".join(str(error).split())
            raise ClusterError(f"{command} refused the job: {reason}") from error

    def has_ended(self) -> bool:
        return False

    def cancel(self) -> None:
        asyncio.run(self._job.close())


def _system_options(settings: Settings) -> dict[str, Any]:
    minutes, seconds = divmod(settings.walltime or 0, 60)
    walltime = f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    directives = ["-o /dev/null", "-e /dev/null"]  # the script writes its own log
    if settings.system == "lsf":
        walltime = str(math.ceil((settings.walltime or 0) / 60))
    if settings.system == "sge":
        directives.append("-S /bin/bash")  # it ignores the script's first line
    return {
        "walltime": walltime,
        "account" if settings.system in ("slurm", "pbs") else "project": settings.account,
        "job_extra_directives": [*directives, *settings.directives],
    }


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
