"""Cluster files, the job scripts made from them, and local clusters."""

import os
import signal
import socket
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import dask
import numpy as np
import psutil
import pytest
from helpers.farm import problem_of, process_id, wait_until

import bpiree_dist as bp
from bpiree_dist.runtime.choice import open_runtime
from bpiree_dist.runtime.launch.cluster import _reachable_host
from bpiree_dist.runtime.launch.jobs import BatchJob, Site, tell_of_site_configuration
from bpiree_dist.runtime.launch.settings import read_settings

DEPLOY = Path(__file__).parents[2] / "deploy"
SLURM = "system: slurm\nmemory: 1GB\nwalltime: 1h\n"


@pytest.fixture
def file_of(tmp_path):
    def write(text):
        (tmp_path / "cluster.yaml").write_text(text)
        return tmp_path / "cluster.yaml"

    return write


def runtime_from(path):
    return open_runtime(problem_of(np.eye(3)), 10**8, None, None, path)


@pytest.mark.parametrize(("text", "seconds"), [("12:00:00", 43200), ("1-02:03:04", 93784), ("90m", 5400)])
def test_times_and_accounts_are_read_as_written(file_of, text, seconds):
    settings = read_settings(file_of(f"system: pbs\nmemory: 2GiB\naccount: 0123\nwalltime: {text}\nqueue:"))
    assert (settings.walltime, settings.account, settings.memory, settings.queue) == (
        seconds,
        "0123",
        2**31,
        None,
    )


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("", "expected lines"),
        ("system: [", "cluster.yaml"),
        ("system: condor", "system must be one of"),
        ("system: slurm", "memory and walltime of each job must be given"),
        ("system: local\nqueue: big", "no use for queue"),
        ("system: local\nmemory: 16", "memory must be a size with a unit"),
        ("system: local\nwalltime: 10:00", "walltime must be a time"),
        (SLURM + "core: 2", "did you mean 'cores'"),
        (SLURM + "jobs: 0", "jobs must be a whole number"),
        (SLURM + "cores: 3\nprocesses: 2", "multiple of processes"),
        (SLURM + "queue: big one", "queue must be a name"),
        (SLURM + 'account: "a\\nb"', "account must be a name"),
        (SLURM + 'directives: ["--qos=a\\nb"]', "one line"),
        (SLURM + "tls: maybe", "true or false"),
    ],
)
def test_bad_files_are_refused(file_of, text, complaint):
    with pytest.raises(bp.InputError, match=complaint):
        read_settings(file_of(text))


@pytest.mark.parametrize(
    ("system", "lines"),
    [
        ("slurm", ["#SBATCH -t 02:00:00", "#SBATCH --cpus-per-task=8", "#SBATCH -A lab"]),
        ("pbs", ["#PBS -l walltime=02:00:00", "#PBS -A lab"]),
        ("sge", ["#$ -l h_rt=02:00:00", "#$ -pe smp 8", "#$ -P lab"]),
        ("lsf", ["#BSUB -W 120", "#BSUB -n 8", '#BSUB -P "lab"']),
    ],
)
def test_shipped_files_give_scripts_in_which_text_stays_text(tmp_path, system, lines):
    pytest.importorskip("dask_jobqueue")
    folder = tmp_path / "it's $HOME; 100% `odd`"
    folder.mkdir()
    python = folder / "python"
    python.write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    python.chmod(0o700)
    settings = replace(read_settings(DEPLOY / f"{system}.yaml"), python=str(python), account="lab")
    site = Site(settings, "tls://127.0.0.1:8786", folder, folder / "tls.pem")
    script = BatchJob(site, "job0").script()
    assert set(lines) <= set(script.splitlines())
    subprocess.run(["bash", "-c", script], check=True)
    arguments = site.log_file("job0").read_text().splitlines()
    assert arguments[arguments.index("--tls-key") + 1] == str(site.key_file)
    assert arguments[arguments.index("--lifetime") + 1] == "7080.0s"


def job_of(system, folder, **changes):
    pytest.importorskip("dask_jobqueue")
    settings = replace(read_settings(DEPLOY / f"{system}.yaml"), **changes)
    tell_of_site_configuration(settings)
    return BatchJob(Site(settings, "tls://127.0.0.1:8786", folder, None), "job0")


@pytest.mark.parametrize(
    ("system", "site"),
    [
        ("slurm", {"job-cpu": 1, "job-mem": "1G", "shebang": "#!/bin/csh", "worker-command": "other"}),
        ("pbs", {"resource-spec": "select=1:ncpus=1", "interface": "ib9"}),
        ("sge", {"resource-spec": "h_rss=1M", "job-script-prologue": ["module load other"]}),
        ("lsf", {"ncpus": 1, "mem": 1000}),
    ],
)
def test_the_file_overrules_the_sites_configuration_and_says_so(tmp_path, caplog, system, site):
    plain = job_of(system, tmp_path, queue="theirs").script()
    assert not caplog.text
    with dask.config.set({f"jobqueue.{system}.{key}": x for key, x in {**site, "queue": "theirs"}.items()}):
        assert job_of(system, tmp_path).script() == plain
    assert all(key in caplog.text for key in site)


def test_a_directive_can_be_omitted(file_of, tmp_path, caplog):
    plain = job_of("slurm", tmp_path).script().splitlines()
    omit = read_settings(file_of(SLURM + "omit: [--mem]")).omit
    shorter = job_of("slurm", tmp_path, omit=omit).script()
    assert set(plain) - set(shorter.splitlines()) == {"#SBATCH --mem=15G"}
    with dask.config.set({"jobqueue.slurm.job-directives-skip": ["--mem"]}):
        assert job_of("slurm", tmp_path, omit=()).script().splitlines() == plain and not caplog.text
        assert (
            job_of("slurm", tmp_path).script() == shorter and "omit the directives with --mem" in caplog.text
        )


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """Put shell scripts of these names in the place of a batch system's commands."""

    def install(**scripts):
        for name, text in scripts.items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
            (tmp_path / name).chmod(0o700)

    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    return install


@pytest.mark.parametrize("ending", [">&2; exit 255", "; exit 0"])
def test_a_job_that_lsf_rejects_gives_its_reason(tmp_path, commands, ending):
    commands(bsub=f"echo 'Project 17 has no hours left. Job not submitted.' {ending}")
    with pytest.raises(bp.ClusterError, match=r"bsub refused the job.*: Project 17 has no hours left"):
        job_of("lsf", tmp_path).submit()


@pytest.mark.parametrize(
    ("system", "submit", "cancel", "answer", "number"),
    [
        ("slurm", "sbatch", "scancel", "Submitted batch job 42 on cluster c9", "42"),
        ("pbs", "qsub", "qdel", "42.head1", "42.head1"),
        ("sge", "qsub", "qdel", 'Your job 42 ("bpiree-worker") has been submitted', "42"),
        ("lsf", "bsub", "bkill", "Job <42> is submitted to queue <q9>.", "42"),
    ],
)
def test_the_job_that_is_cancelled_is_the_one_submitted(
    tmp_path, commands, system, submit, cancel, answer, number
):
    banner = f"cat \"$@\" >{tmp_path}/script; echo '7 days until the shutdown'; echo '{answer}'"
    commands(**{submit: banner, cancel: f'echo "$@" >{tmp_path}/cancelled'})
    job = job_of(system, tmp_path)
    job.submit()
    job.cancel()
    assert (tmp_path / "script").read_text() == job.script()
    assert (tmp_path / "cancelled").read_text().split() == [number]


def test_a_name_that_leads_to_loopback_is_not_guessed_round_among_several_networks(monkeypatch):
    entries = {"lo": "127.0.0.1", "eth0": "192.0.2.1", "ib0": "192.0.2.129"}
    addresses = {name: [SimpleNamespace(family=socket.AF_INET, address=x)] for name, x in entries.items()}
    monkeypatch.setattr(psutil, "net_if_addrs", lambda: addresses)
    monkeypatch.setattr(psutil, "net_if_stats", lambda: dict.fromkeys(entries, SimpleNamespace(isup=True)))
    monkeypatch.setattr(socket, "gethostbyname", lambda name: "127.0.1.1")
    for wanted in (None, "login1"):
        with pytest.raises(bp.ClusterError, match=r"scheduler_interface to one of: eth0 \(192.0.2.1\), ib0"):
            _reachable_host(wanted)
    assert _reachable_host("127.0.0.1") == "127.0.0.1"


def test_a_missing_batch_system_is_named_and_no_key_is_left(file_of, tmp_path, monkeypatch):
    pytest.importorskip("dask_jobqueue")
    monkeypatch.setenv("PATH", str(tmp_path))
    path = file_of(f"{SLURM}scheduler_host: 127.0.0.1\ntls: false\ndirectory: {tmp_path}/jobs")
    with pytest.raises(bp.ClusterError, match="there is no sbatch command"):
        runtime_from(path).__enter__()
    assert not list((tmp_path / "jobs").iterdir())


def test_workers_that_cannot_start_are_explained(file_of, tmp_path):
    python = tmp_path / "python"
    python.write_text("#!/bin/sh\necho No module named distributed\n")
    python.chmod(0o700)
    with pytest.raises(bp.ClusterError, match=r"(?s)within 1 s.*No module named distributed"):
        runtime_from(file_of(f"system: local\ntls: false\nwait: 1s\npython: {python}")).__enter__()


def test_a_local_cluster_uses_tls_on_loopback_and_replaces_its_workers(file_of):
    pytest.importorskip("cryptography")

    def where(workspace, _, job):
        from distributed import Worker

        return os.getpid(), next(iter(Worker._instances)).address

    with runtime_from(file_of("system: local")) as runtime:
        ((first, address),) = runtime.map(where, None, [0])
        assert address.startswith("tls://127.0.0.1:")
        sockets = psutil.Process(first).net_connections() + psutil.Process().net_connections()
        assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}
        os.kill(first, signal.SIGKILL)
        (second,) = runtime.map(process_id, 0, [0])  # from a module that only our sys.path leads to
    assert second != first and not psutil.pid_exists(second)


def test_workers_end_with_a_killed_coordinator_that_has_no_main_guard(file_of, tmp_path):
    (tmp_path / "script.py").write_text(f"""if True:
        import os, numpy, bpiree_dist as bp, psutil
        def die(state):
            print(psutil.Process().children()[0].pid, flush=True)
            os.kill(os.getpid(), 9)
        cluster = {str(file_of("system: local" + chr(10) + "tls: false"))!r}
        bp.solve(numpy.eye(3), numpy.ones(3), penalty=bp.L1(), lam=0.1, cluster=cluster, callback=die)""")
    environment = {**os.environ, "TMPDIR": str(tmp_path)}
    run = subprocess.run([sys.executable, tmp_path / "script.py"], stdout=subprocess.PIPE, env=environment)

    def has_ended():
        try:
            return psutil.Process(int(run.stdout)).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_until(has_ended)
