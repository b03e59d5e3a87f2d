"""The memory and cores that this process may really use: machine, container, rlimit and batch job."""

import math
import os
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from pathlib import Path

import psutil

from bpiree_dist.model.system import allowed_cores, rlimit_rooms

_FRESH_SECONDS = 5  # a reading takes as long as a small solve, so it is used again for a while
_CGROUP_FILES = (  # version 2, then version 1: the limit, the use, and the prefix of the keys in memory.stat
    ("memory.max", "memory.current", ""),
    ("memory.high", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def available_memory() -> int:
    """The bytes that this process can still take without swapping or being killed, if no other takes any."""
    return _recent(_measure_memory, time.monotonic() // _FRESH_SECONDS)


def own_memory() -> int:
    """This process's part of the available memory. One that has a third of the cores has a third of it."""
    return _recent(_measure_own_memory, time.monotonic() // _FRESH_SECONDS)


def usable_cores() -> int:
    return _recent(_measure_cores, time.monotonic() // _FRESH_SECONDS)


@lru_cache(maxsize=6)
def _recent(measure: Callable[[], int], period: float) -> int:
    return measure()


def _measure_memory(share: float = 1.0) -> int:
    held = psutil.Process().memory_info()
    shared_rooms = [psutil.virtual_memory().available, *cgroup_memory_rooms(Path("/"))]
    rooms = [share * room for room in shared_rooms]
    rooms += [share * limit - held.rss for limit in job_memory_limits(os.environ, _shared_cores())]
    return max(0, int(min(rooms + rlimit_rooms())))


def _measure_own_memory() -> int:
    shared = _shared_cores()
    return _measure_memory(min([shared, *own_core_counts(_environment())]) / shared)


def _measure_cores() -> int:
    return min([_granted_cores(), *own_core_counts(_environment())])


def _granted_cores() -> int:
    return min([allowed_cores(), *cgroup_core_quotas(Path("/")), *job_core_counts(os.environ)])


def _shared_cores() -> int:
    """The cores of all processes that draw on the same memory. SLURM may bind each task to a few of them."""
    on_node = _whole(os.environ.get("SLURM_CPUS_ON_NODE"))
    if on_node and os.environ.get("SLURM_NTASKS") == "1":  # whole nodes or cores may exceed what it asked for
        return _whole(os.environ.get("SLURM_CPUS_PER_TASK")) or on_node
    return on_node or _granted_cores()


def own_core_counts(environment: Mapping[str, str]) -> list[int]:
    """What joblib, SLURM and their like tell each of several processes that they start side by side."""
    tasks = _leading_number(environment.get("SLURM_STEP_TASKS_PER_NODE"))
    counts = (
        _leading_number(environment.get("OMP_NUM_THREADS")),
        _whole(environment.get("SLURM_CPUS_PER_TASK")),
        math.ceil(_whole(environment.get("SLURM_CPUS_ON_NODE")) / max(tasks, 1)),
    )
    return [count for count in counts if count > 0]


def _environment() -> Mapping[str, str]:
    """Without what Dask's nanny has left in it.

    To start a worker, the nanny sets OMP_NUM_THREADS=1 and MALLOC_TRIM_THRESHOLD_ in its own process,
    which under a LocalCluster is the user's, and never takes them back.
    """
    if "distributed" not in sys.modules or "MALLOC_TRIM_THRESHOLD_" not in os.environ:
        return os.environ
    if os.environ.get("OMP_NUM_THREADS") != "1":
        return os.environ
    try:
        at_start = psutil.Process().environ()
    except psutil.Error, OSError:
        return os.environ
    return {**os.environ, "OMP_NUM_THREADS": at_start.get("OMP_NUM_THREADS", "")}


def cgroup_memory_rooms(root: Path) -> Iterator[int]:
    """What is left under each limit. Cached file pages are given back on demand, so they count as free."""
    for folder in _cgroup_folders(root, "memory"):
        for limit_file, use_file, prefix in _CGROUP_FILES:
            limit = _whole(_text(folder / limit_file))
            if 0 < limit < 1 << 60:
                words = _text(folder / "memory.stat").split()
                stat = dict(zip(words[::2], words[1::2], strict=False))
                cached = sum(_whole(stat.get(prefix + key)) for key in ("active_file", "inactive_file"))
                yield limit - max(0, _whole(_text(folder / use_file)) - cached)


def cgroup_core_quotas(root: Path) -> Iterator[int]:
    for folder in _cgroup_folders(root, "cpu"):
        words = _text(folder / "cpu.max").split()
        quota, period = map(_whole, words or [_text(folder / f"cpu.cfs_{x}_us") for x in ("quota", "period")])
        if quota > 0 and period > 0:
            yield math.ceil(quota / period)


def job_memory_limits(environment: Mapping[str, str], cores: int) -> list[int]:
    """For sites that kill a job by watching it rather than by a cgroup. PBS and SGE set rlimits."""
    limits = (
        _whole(environment.get("SLURM_MEM_PER_NODE")) << 20,
        _whole(environment.get("SLURM_MEM_PER_CPU")) * cores << 20,
        _whole(environment.get("LSB_CG_MEMLIMIT"), base=16),
    )
    return [limit for limit in limits if limit > 0]


def job_core_counts(environment: Mapping[str, str]) -> list[int]:
    names = ("SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN", "NSLOTS", "LSB_DJOB_NUMPROC")
    return [count for name in names if (count := _whole(environment.get(name))) > 0]


def _cgroup_folders(root: Path, controller: str) -> Iterator[Path]:
    """This process's group and those above it, any of which may set the limit."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            mount, group = root / "sys/fs/cgroup" / (controllers and controller), Path(path.lstrip("/"))
            yield from (mount / part for part in (group, *group.parents))


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _leading_number(text: str | None) -> int:
    """The first of a list such as OpenMP's "4,2" or SLURM's "4(x2),3", or 0."""
    return _whole((text or "").partition(",")[0].partition("(")[0])


def _whole(text: str | None, base: int = 10) -> int:
    """0 for anything that is not a whole number, such as "max"."""
    try:
        return int(text or "", base)
    except ValueError:
        return 0
