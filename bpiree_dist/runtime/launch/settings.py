"""The cluster file."""

import difflib
import os
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from bpiree_dist.errors import InputError
from bpiree_dist.model.memory import parse_bytes

SYSTEMS = ("local", "slurm", "pbs", "sge", "lsf")


@dataclass(frozen=True)
class Settings:
    """docs/clusters.md describes each. Times are in seconds and sizes in bytes."""

    system: str
    jobs: int = 1
    cores: int = 1
    memory: int | None = None
    processes: int = 1
    walltime: int | None = None
    queue: str | None = None
    account: str | None = None
    directives: tuple[str, ...] = ()
    omit: tuple[str, ...] | None = None
    prologue: tuple[str, ...] = ()
    python: str = sys.executable
    directory: str = "bpiree-jobs"
    interface: str | None = None
    scheduler_interface: str | None = None
    scheduler_host: str | None = None
    scheduler_port: int = 0
    tls: bool = True
    wait: int | None = None


def read_settings(path: str | os.PathLike[str]) -> Settings:
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"cluster must be the path of a YAML file, not {path!r}; a running one goes in client"
        )
    try:
        # The base loader leaves all values as text: YAML proper reads 12:00:00 and 0123 as other numbers.
        entries = yaml.load(Path(path).expanduser().read_bytes(), yaml.BaseLoader)
        return _settings(entries)
    except OSError as error:
        raise InputError(f"cannot read the cluster file {path}: {error.strerror}") from error
    except (yaml.YAMLError, InputError) as error:
        raise InputError(f"in the cluster file {path}: {error}") from error


def _settings(entries: Any) -> Settings:
    if not isinstance(entries, dict):
        raise InputError('expected lines such as "system: slurm"')
    for name in entries.keys() - _PARSERS.keys():
        near = difflib.get_close_matches(name, _PARSERS, n=1)
        hint = f"did you mean {near[0]!r}?" if near else f"the settings are {', '.join(_PARSERS)}"
        raise InputError(f"unknown setting {name!r}; {hint}")
    given = {name: _PARSERS[name](name, value) for name, value in entries.items() if value not in _BLANKS}
    if given.get("system") not in SYSTEMS:
        raise InputError(f"system must be one of {', '.join(SYSTEMS)}, not {given.get('system')!r}")
    settings = Settings(**given)
    if settings.system == "local":
        if unused := sorted(given.keys() - _LOCAL_SETTINGS):
            raise InputError(f"a local cluster has no use for {', '.join(unused)}")
    elif missing := [name for name in ("memory", "walltime") if name not in given]:
        raise InputError(f"{' and '.join(missing)} of each job must be given for {settings.system}")
    if settings.cores % settings.processes:
        raise InputError(f"cores ({settings.cores}) must be a multiple of processes ({settings.processes})")
    if settings.scheduler_host and settings.scheduler_interface:
        raise InputError("give either scheduler_host or scheduler_interface, and not both")
    if settings.scheduler_port > 65535:
        raise InputError(f"scheduler_port must be at most 65535, not {settings.scheduler_port}")
    return settings


def _matching(pattern: str, wanted: str, convert: Callable[[str], Any] = str) -> Callable[[str, Any], Any]:
    def parse(name: str, value: Any) -> Any:
        if not isinstance(value, str) or not re.fullmatch(pattern, value, re.IGNORECASE | re.ASCII):
            raise InputError(f"{name} must be {wanted}, not {value!r}")
        return convert(value)

    return parse


def _seconds(text: str) -> int:
    if ":" not in text:
        return int(text[:-1]) * {"s": 1, "m": 60, "h": 3600, "d": 86400}[text[-1].lower()]
    *days, hours, minutes, seconds = map(int, re.split("[-:]", text))
    return ((24 * sum(days) + hours) * 60 + minutes) * 60 + seconds


def _lines(name: str, values: Any) -> tuple[str, ...]:
    values = values.splitlines() if isinstance(values, str) else values
    if not isinstance(values, list):
        raise InputError(f"{name} must be a list of lines, not {values!r}")
    return tuple(_line(f"each entry of {name}", value) for value in values if value)


def _size(name: str, value: Any) -> int:
    return parse_bytes(name, _matching(r".*[kmgtp]i?b?", 'a size with a unit, such as "16GB"')(name, value))


def _path(name: str, value: Any) -> str:
    return os.path.expanduser(_line(name, value))


_count = _matching(r"[1-9]\d{0,5}", "a whole number, at least 1", int)
_line = _matching(r"[^\n\r\0]+", "one line of text")
# Each batch system has its own rules for quoting in a directive, so names that need any are refused.
_name = _matching(r"\w[\w.,@:+/-]*", "a name made of letters, digits and _.,@:+/-")
_time = _matching(
    r"(?=.*[1-9])(\d+ ?[smhd]|(\d+-)?\d+:[0-5]\d:[0-5]\d)",
    "a time such as 04:00:00, 2-00:00:00 or 30m",
    _seconds,
)
_BLANKS = ("", "~", "null")
_LOCAL_SETTINGS = {"system", "jobs", "cores", "memory", "walltime", "python", "scheduler_port", "tls", "wait"}
_PARSERS: dict[str, Callable[[str, Any], Any]] = {
    "system": _matching(r".+", "text", str.lower),
    **dict.fromkeys(("jobs", "cores", "processes", "scheduler_port"), _count),
    "memory": _size,
    **dict.fromkeys(("walltime", "wait"), _time),
    **dict.fromkeys(("queue", "account", "interface", "scheduler_interface", "scheduler_host"), _name),
    **dict.fromkeys(("directives", "omit", "prologue"), _lines),
    **dict.fromkeys(("python", "directory"), _path),
    "tls": _matching("true|false|yes|no", "true or false", lambda text: text.lower() in ("true", "yes")),
}
