"""Fits that run side by side share a node's cores and memory."""

import json
import os
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from bpiree_dist.model import limits
from bpiree_dist.model.memory import resolve_memory

GIB = 2**30
VARIABLES = ("SLURM_", "OMP_", "MALLOC_TRIM")


@pytest.fixture
def node(monkeypatch):
    """32 cores and 128 GiB."""
    for name in [name for name in os.environ if name.startswith(VARIABLES)]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(limits, "allowed_cores", lambda: 32)
    monkeypatch.setattr(limits, "cgroup_core_quotas", lambda root: [])
    monkeypatch.setattr(limits, "cgroup_memory_rooms", lambda root: [])
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=128 * GIB))
    limits._recent.cache_clear()
    yield
    limits._recent.cache_clear()


JOB = "SLURM_CPUS_ON_NODE=16 SLURM_MEM_PER_NODE=65536"


@pytest.mark.parametrize(
    ("variables", "cores", "gibibytes"),
    [
        ("", 32, 128),
        ("OMP_NUM_THREADS=8", 8, 32),
        ("OMP_NUM_THREADS=8,2", 8, 32),
        ("OMP_NUM_THREADS=64", 32, 128),
        ("OMP_NUM_THREADS=0 SLURM_CPUS_PER_TASK=many", 32, 128),
        (JOB, 16, 64),
        (f"{JOB} SLURM_NTASKS=4 SLURM_CPUS_PER_TASK=4", 4, 16),
        (f"{JOB} SLURM_NTASKS=1 SLURM_CPUS_PER_TASK=4", 4, 64),
        (f"{JOB} SLURM_NTASKS=1 SLURM_CPUS_PER_TASK=16 OMP_NUM_THREADS=4", 4, 16),
        (f"{JOB} SLURM_NTASKS=4 SLURM_STEP_TASKS_PER_NODE=2(x2)", 8, 32),
        ("SLURM_CPUS_ON_NODE=16 SLURM_MEM_PER_CPU=4096 SLURM_CPUS_PER_TASK=4", 4, 16),
    ],
)
def test_a_process_takes_its_share(node, monkeypatch, variables, cores, gibibytes):
    for assignment in variables.split():
        monkeypatch.setenv(*assignment.split("="))
    held = psutil.Process().memory_info().rss * ("MEM" in variables)
    assert limits.usable_cores() == cores
    assert resolve_memory(None) == pytest.approx((gibibytes * GIB - held) / 2, rel=0.01)


def test_tasks_that_are_bound_to_their_cores_still_share_the_memory(node, monkeypatch):
    monkeypatch.setattr(limits, "allowed_cores", lambda: 4)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "32")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    assert resolve_memory(None) == 8 * GIB


PROGRAM = """
import json, joblib, distributed, numpy as np
from helpers.farm import problem_of
from bpiree_dist.data.matrices.adapters import as_matrix
from bpiree_dist.runtime.choice import open_runtime

def defaults():
    from bpiree_dist.model import limits
    limits._recent.cache_clear()
    return limits.usable_cores(), round(limits.available_memory() / limits.own_memory())

found = {"alone": defaults(), "joblib": joblib.Parallel(-1)([joblib.delayed(defaults)()])[0]}
with distributed.Client(n_workers=1, threads_per_worker=2, dashboard_address=None) as client:
    with open_runtime(problem_of(as_matrix(np.eye(9))), 10**9, None, client, None, True) as runtime:
        found["slots"] = runtime.slots
found["after Dask"] = defaults()
print(json.dumps(found))
"""


def test_joblib_divides_the_node_and_dasks_nanny_does_not():
    environment = {name: value for name, value in os.environ.items() if not name.startswith(VARIABLES)}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    found = json.loads(subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment))
    cores = found["alone"][0]
    assert found == {"alone": [cores, 1], "joblib": [1, cores], "slots": 2, "after Dask": [cores, 1]}
