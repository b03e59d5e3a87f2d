import re
import subprocess
import sys

import numpy as np
import pytest
from helpers.farm import ENVIRONMENT, problem_of
from hypothesis import given
from hypothesis import strategies as st

import bpiree_dist as bp
from bpiree_dist.model.limits import cgroup_core_quotas, cgroup_memory_rooms
from bpiree_dist.model.memory import format_bytes, resolve_memory
from bpiree_dist.runtime.choice import open_runtime

SIZES = {
    "500MB": 500e6,
    "2GiB": 2**31,
    " 1.5 gb ": 1.5e9,
    "64k": 64e3,
    "1e6": 1e6,
    np.int64(77): 77,
    2e9: 2e9,
}


@pytest.mark.parametrize("size", SIZES)
def test_sizes_are_read(size):
    assert resolve_memory(size) == SIZES[size]


@pytest.mark.parametrize(
    "size", ["", "lots", "-1GB", "0", "5 XB", "1,5GB", "1e999", 0, 0.5, np.nan, True, [1]]
)
def test_bad_sizes_are_refused(size):
    with pytest.raises(bp.InputError, match="memory must be a size"):
        resolve_memory(size)


@given(st.integers(1, 10**16))
def test_printed_sizes_read_back(count):
    assert resolve_memory(format_bytes(count)) == pytest.approx(count, rel=0.006)
    assert count <= resolve_memory(format_bytes(count, round_up=True)) <= 1.011 * count


def write_tree(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


def test_cgroup_2_limits_come_from_any_ancestor(tmp_path):
    files = {
        "proc/self/cgroup": "0::/job/step\n",
        "sys/fs/cgroup/job/step/memory.max": "max\n",
        "sys/fs/cgroup/job/step/cpu.max": "max 100000\n",
        "sys/fs/cgroup/job/memory.max": "1000\n",
        "sys/fs/cgroup/job/memory.current": "900\n",
        "sys/fs/cgroup/job/memory.stat": "anon 200\nactive_file 300\ninactive_file 400\n",
        "sys/fs/cgroup/job/cpu.max": "250000 100000\n",
    }
    assert list(cgroup_memory_rooms(write_tree(tmp_path, files))) == [800]
    assert list(cgroup_core_quotas(tmp_path)) == [3]


def test_cgroup_1_limits_are_found_in_a_container(tmp_path):
    files = {
        "proc/self/cgroup": "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "1000\n",
        "sys/fs/cgroup/memory/memory.usage_in_bytes": "500\n",
        "sys/fs/cgroup/memory/memory.stat": "inactive_file 1\ntotal_inactive_file 100\n",
        "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "50000\n",
        "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000\n",
    }
    assert list(cgroup_memory_rooms(write_tree(tmp_path, files))) == [600]
    assert list(cgroup_core_quotas(tmp_path)) == [1]


@pytest.mark.skipif(sys.platform != "linux", reason="these limits are Linux's")
@pytest.mark.parametrize(
    "limit",
    [
        "os.environ.update(SLURM_MEM_PER_CPU='1024', SLURM_CPUS_ON_NODE='1')",
        "resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30)); os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])",  # noqa: E501
    ],
)
def test_the_defaults_keep_within_a_limit(limit):
    code = f"""if True:
        import os, resource
        {limit}
        from bpiree_dist.model import limits, memory
        print(memory.resolve_memory(None), limits.usable_cores())"""
    memory, cores = map(int, subprocess.check_output([sys.executable, "-c", code], env=ENVIRONMENT).split())
    assert 2**27 < memory < 2**29 and cores == 1


def test_threads_fit_the_budget_and_the_error_names_one_that_does(tmp_path):
    problem = problem_of(bp.convert(np.ones((333, 500)), tmp_path / "A.zarr", block_columns=101))
    block = problem.matrix.block_memory
    assert open_runtime(problem, 7 * block, 8, None, None).slots == 3
    with pytest.raises(bp.InputError, match="too small for one block") as caught:
        open_runtime(problem, block, 8, None, None)
    enough = resolve_memory(re.search('memory="(.*)"', str(caught.value))[1])
    assert open_runtime(problem, enough, 8, None, None).slot_memory >= block
