"""One job of workers: a batch job written and submitted by dask-jobqueue, or a process on this machine."""

import ipaddress
import math
import os
import re
import shlex
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import dask
from distributed.comm import get_address_host

from bpiree_dist.errors import ClusterError
from bpiree_dist.runtime.launch.settings import Settings
from bpiree_dist.runtime.notices import log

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

_SET_BY_THE_FILE: dict[str, Any] = {
    **dict.fromkeys(("job-cpu", "job-mem", "resource-spec", "ncpus", "mem", "log-directory", "interface")),
    **{key: [] for key in ("job-extra-directives", "job-script-prologue", "worker-extra-args")},
    "shebang": "#!/usr/bin/env bash",
    "worker-command": "distributed.cli.dask_worker",
}
"""The defaults of those settings of dask-jobqueue that would contradict the cluster file, or lose to it."""

# Sites print banners, whose numbers must not be taken for a job's: that job would be cancelled later.
_JOB_NUMBERS = {
    "slurm": r"^(?:Submitted batch job (\d+)|(\d+)(?:;\S+)?$)",
    "pbs": r"^(\d+(?:\.\S+)?)$",
    "sge": r"^(?:Your job (\d+)|(\d+)$)",
    "lsf": r"^Job <(\d+)> is submitted",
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
        elif is_loopback(host):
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
        self._system, self._number = settings.system, ""
        own = {f"jobqueue.{settings.system}.{key}": value for key, value in _SET_BY_THE_FILE.items()}
        # dask-jobqueue pastes its arguments into the script as they are, so they are quoted here.
        with dask.config.set(own):
            self._job = kinds[settings.system](
                scheduler=shlex.quote(site.scheduler),
                name=name,
                job_name="bpiree-worker",
                cores=settings.cores,
                processes=settings.processes,
                memory=settings.memory,
                queue=settings.queue,
                python=shlex.quote(settings.python),
                death_timeout=_SCHEDULER_WAIT_SECONDS,
                worker_extra_args=[shlex.quote(argument) for argument in site.worker_arguments()],
                job_directives_skip=settings.omit,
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
        """dask-jobqueue's own submission throws away what LSF says, and takes any digits for success."""
        command = self._job.submit_command
        try:
            with self._job.job_file() as path:
                if getattr(self._job, "use_stdin", False):
                    answer = _call([command], self.script())
                else:
                    answer = _call([command, path])
        except FileNotFoundError:
            raise ClusterError(
                f"cannot submit a job: there is no {command} command on this machine"
            ) from None
        except OSError as error:
            raise ClusterError(f"cannot run {command}: {error}") from error
        found = re.search(_JOB_NUMBERS[self._system], answer.stdout, re.MULTILINE)
        if answer.returncode or not found:
            reason = (answer.stderr + answer.stdout).strip() or f"exit status {answer.returncode}"
            doubt = "" if answer.returncode else ", or queued it without giving its number"
            raise ClusterError(f"{command} refused the job{doubt}: {reason}")
        self._number = "".join(found.groups(""))

    def has_ended(self) -> bool:
        return False

    def cancel(self) -> None:
        _call([self._job.cancel_command, self._number])  # it may have ended already


def _call(command: list[str], text: str = "") -> subprocess.CompletedProcess[str]:
    """In its own session, so that Ctrl-C cannot come between a job and its number."""
    return subprocess.run(
        command, input=text, capture_output=True, text=True, errors="replace", start_new_session=True
    )


def tell_of_site_configuration(settings: Settings) -> None:
    """Say where the site's configuration of dask-jobqueue is overruled, and where it changes the script."""
    site = {
        key.replace("_", "-"): value for key, value in dask.config.get(f"jobqueue.{settings.system}").items()
    }
    if unused := [key for key, usual in _SET_BY_THE_FILE.items() if site.get(key) not in (None, usual)]:
        log.warning("The cluster file is used, and not dask-jobqueue's configured %s", ", ".join(unused))
    if settings.omit is None and (skipped := site.get("job-directives-skip") or site.get("header-skip")):
        log.warning("dask-jobqueue is configured to omit the directives with %s", ", ".join(skipped))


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


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
