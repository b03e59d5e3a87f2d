"""Runs on a real SLURM of one node, which these tests start for themselves."""

import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from helpers.farm import METHODS, assert_same_answer, wait_until

import bpiree_dist as bp
from bpiree_dist.runtime.launch import fleet

pytest.importorskip("dask_jobqueue")
DEPLOY = Path(__file__).parents[2] / "deploy"
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
pytestmark = pytest.mark.skipif(
    not os.environ.get("BPIREE_REQUIRE_SLURM")
    and not all(shutil.which(name, path=PATH) for name in ("slurmctld", "slurmd", "sbatch", "munged")),
    reason="SLURM is not installed",
)


@pytest.fixture(scope="module", autouse=True)
def slurm(tmp_path_factory):
    folder, script = tmp_path_factory.mktemp("slurm"), DEPLOY / "one-node-slurm.sh"
    with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as other:
        ports = [str(server.getsockname()[1]) for server in (one, other)]
    subprocess.run([script, "start", folder, *ports], check=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        patch.setenv("PATH", PATH)
        yield
    subprocess.run([script, "stop", folder], check=True)


def cluster_file(folder, more="jobs: 1"):
    text = f"system: slurm\nmemory: 2GB\nwalltime: 10m\nscheduler_host: 127.0.0.1\nwait: 2m\n{more}"
    (folder / "cluster.yaml").write_text(f'{text}\ndirectory: "{folder}/my jobs"')
    return folder / "cluster.yaml"


def queue(*options):
    command = ["squeue", "--noheader", "--format=%i", *options]
    return subprocess.check_output(command, text=True).split()


def test_jobs_that_end_are_replaced_and_all_are_cancelled_afterwards(data, tmp_path, monkeypatch):
    def expire_the_first_job(state):
        if not first:
            first.extend(queue())
            subprocess.run(["scancel", *first], check=True)
            wait_until(lambda: first[0] not in queue())

    monkeypatch.setattr(fleet, "_RESTART_SECONDS", 1)
    first, options = [], METHODS["working-set"]
    result = bp.solve(
        data.store, data.B, cluster=cluster_file(tmp_path), callback=expire_the_first_job, **options
    )
    assert_same_answer(result, bp.solve(data.A, data.B, **options))
    assert not queue("--states=pending,running")
    (folder,) = (tmp_path / "my jobs").iterdir()
    assert sorted(file.name for file in folder.iterdir()) == ["job0.log", "job1.log"]
    assert "tls://127.0.0.1" in (folder / "job1.log").read_text()


def test_a_refused_job_gives_slurms_reason(data, tmp_path):
    with pytest.raises(bp.ClusterError, match=r"(?s)sbatch refused the job.*invalid partition"):
        bp.solve(data.store, data.B, cluster=cluster_file(tmp_path, "queue: none"), **METHODS["working-set"])


def test_jobs_that_never_start_are_given_up_and_cancelled(data, tmp_path):
    path = cluster_file(tmp_path, "jobs: 2\ndirectives: [--hold]")
    path.write_text(path.read_text().replace("wait: 2m", "wait: 1s"))
    with pytest.raises(bp.ClusterError, match="within 1 s: no job has started"):
        bp.solve(data.store, data.B, cluster=path, **METHODS["working-set"])
    assert not queue("--states=pending,running")


def test_ctrl_c_cancels_the_jobs_without_a_traceback(data, tmp_path):
    path = cluster_file(tmp_path, "jobs: 2\ndirectives: [--hold]")
    command = ["env", "--default-signal=INT", "bpiree", "solve", *data.files, "--lam=1", f"--cluster={path}"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        wait_until(lambda: len(queue("--states=pending")) == 2 or process.poll() is not None)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130
    assert not queue("--states=pending,running")


def test_the_coordinators_job_requeues_itself_and_resumes(data, tmp_path):
    def state():
        return subprocess.check_output(
            ["squeue", "-h", "--states=all", "-j", job, "-o", "%T"], text=True
        ).strip()

    # Slow smoothing keeps the run going until its limit.
    flags = "--lam 0.1 --method bpiree --mu 0.99 --tol 0 --max-sweeps 200 --checkpoint-every 0"
    arguments = ["solve", *data.files, *flags.split(), "--out", "the result"]
    command = ["sbatch", "--parsable", DEPLOY / "coordinator.sbatch", *arguments]
    job = subprocess.check_output(command, cwd=tmp_path, text=True).strip()
    wait_until((tmp_path / f"bpiree-{job}.checkpoint" / "checkpoint.npz").exists)
    subprocess.run(["scancel", "--batch", "--signal=USR1", job], check=True)  # as before the time limit
    wait_until(lambda: state() == "PENDING")
    # Sooner than SLURM would by itself, but not within the second in which it revoked the job's credential.
    subprocess.run(["scontrol", "update", f"JobId={job}", "StartTime=now+2"], check=True)
    wait_until(lambda: job not in queue())
    assert "Resuming from the checkpoint" in (tmp_path / f"bpiree-{job}.log").read_text()
    with pytest.warns(bp.ConvergenceWarning):
        expected = bp.solve(
            data.store, data.B, penalty=bp.Lp(0.5), lam=0.1, method=bp.BPIREe(mu=0.99), tol=0, max_sweeps=200
        )
    assert_same_answer(bp.load_result(tmp_path / "the result"), expected)
