"""A coordinator and two jobs, each in a network namespace of its own, joined to nothing but one another."""

import os
import shutil
import subprocess
from urllib.parse import urlsplit

import pytest
from helpers.farm import fork

pytest.importorskip("dask_jobqueue")
pytest.importorskip("cryptography")


def ip(line):
    subprocess.run(["ip", *line.split()], check=True)


@pytest.fixture
def hosts():
    """The prefix of three namespaces: 1 is the login node, at 10.0.0.1, and 2 and 3 are nodes."""
    prefix = f"bpiree-{os.getpid()}-"
    if not shutil.which("ip") or subprocess.run(["ip", "netns", "add", f"{prefix}1"]).returncode:
        pytest.skip("network namespaces need Linux, iproute2 and root")
    try:
        ip(f"-n {prefix}1 link add eth0 type bridge")
        for node in (2, 3):
            ip(f"netns add {prefix}{node}")
            ip(f"-n {prefix}1 link add port{node} type veth peer name eth0 netns {prefix}{node}")
            ip(f"-n {prefix}1 link set port{node} master eth0 up")
        for host in (1, 2, 3):
            ip(f"-n {prefix}{host} address add 10.0.0.{host}/24 dev eth0")
            ip(f"-n {prefix}{host} link set eth0 up")
            ip(f"-n {prefix}{host} link set lo up")
        yield prefix
    finally:
        for host in (1, 2, 3):
            subprocess.run(["ip", "netns", "delete", f"{prefix}{host}"])


def test_jobs_on_other_hosts_reach_a_coordinator_whose_name_leads_to_loopback(hosts, tmp_path):
    scripts = {  # a batch system that runs the first job on node 2 and the next on node 3
        "sbatch": f"""node=3; mkdir {tmp_path}/first 2>/dev/null && node=2
            setsid ip netns exec {hosts}$node bash -c "$(sed s/--nanny/--no-nanny/ "$1")" >/dev/null 2>&1 &
            echo Submitted batch job $!""",
        "scancel": 'kill -KILL -- "-$1"',
    }
    for name, text in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{text}\n")
        (tmp_path / name).chmod(0o700)
    settings = f"system: slurm\njobs: 2\nmemory: 2GB\nwalltime: 5m\nwait: 1m\ndirectory: {tmp_path}/jobs"
    (tmp_path / "cluster.yaml").write_text(settings)
    coordinator = fork("coordinate_in", f"{hosts}1", tmp_path)
    coordinator.join()
    assert coordinator.exitcode == 0
    workers = map(urlsplit, (tmp_path / "workers").read_text().split())
    assert {(url.scheme, url.hostname) for url in workers} == {("tls", "10.0.0.2"), ("tls", "10.0.0.3")}
