"""With a checkpoint, a command can be repeated until all its outputs exist. Failed writes name their file."""

import os
import resource
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from helpers.front import regression

import bpiree_dist as bp
from bpiree_dist.cli import main

A, b = regression()
OUTPUTS = "--checkpoint run --out fit[1].result --table t.csv"


@pytest.fixture
def bpiree(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.savez("p.npz", A=A, B=b)

    def run(line):
        with pytest.raises(SystemExit) as ending:
            main(line.split())
        return ending.value.code, capsys.readouterr().err

    return run


def files():
    return {file.name: file.read_bytes() for file in Path().iterdir() if file.is_file()}


@contextmanager
def files_limited_to(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.filterwarnings("ignore::bpiree_dist.errors.ConvergenceWarning")
@pytest.mark.parametrize(
    "command",
    [
        "solve --lam 2 --intercept --plot f.svg",
        "solve --lam 2 --method bpiree --max-sweeps 3",
        "solve --lam-ratio 0.001 --max-sweeps 1",
        "path --n-lams 4",
        "cv --n-lams 4 --standardize",
    ],
)
def test_a_kill_before_or_after_any_output_is_made_good(command, bpiree, monkeypatch, tmp_path_factory):
    line, states, link = f"{command} p.npz {OUTPUTS}", [], os.link

    def link_and_keep_what_a_kill_would_leave(draft, target):
        states.append(shutil.copytree(".", tmp_path_factory.mktemp("before"), dirs_exist_ok=True))
        link(draft, target)
        states.append(shutil.copytree(".", tmp_path_factory.mktemp("after"), dirs_exist_ok=True))

    with monkeypatch.context() as patch:
        patch.setattr(os, "link", link_and_keep_what_a_kill_would_leave)
        code, _ = bpiree(line)
    whole = files()
    assert code in (0, 3) and len(states) == 2 * (len(whole) - 1)
    for state in states[-3:] if "--plot" in command else states:
        monkeypatch.chdir(state)
        kept = {name: data for name, data in files().items() if name in whole}
        assert bpiree(line)[0] == code
        assert files().keys() == whole.keys() and kept.items() <= files().items()
        assert files()["t.csv"] == whole["t.csv"]
        assert bp.load_result("fit[1].result").table().shape[0] == whole["t.csv"].count(b"\n") - 1


def test_files_of_another_run_are_still_refused(bpiree):
    line = f"cv p.npz --n-lams 4 {OUTPUTS}"
    assert bpiree(line)[0] == 0
    before = files()
    for other, cause in (
        (f"{line} --rule 1se", "already exists"),
        (f"{line} --max-sweeps 999", "already exists"),
        (line.replace("cv", "path"), "already exists"),
        (line.replace("run", "elsewhere"), "already exists"),
        (f"{line} --intercept", "belongs to another run"),
    ):
        code, error = bpiree(other)
        assert code == 2 and cause in error
    os.remove("run/checkpoint.npz")
    code, error = bpiree(f"{line} --intercept")
    assert code == 2 and "fit[1].result holds an earlier answer" in error
    assert files() == before
    Path("t.csv").write_text("mine")
    assert "t.csv already exists" in bpiree(line)[1] and Path("t.csv").read_text() == "mine"


def test_python_keeps_its_own_out_unless_the_run_went_further(tmp_path):
    call = dict(penalty=bp.Lp(0.5), lam=0.1, checkpoint=tmp_path / "run", out=tmp_path / "early")
    with pytest.warns(bp.ConvergenceWarning):
        bp.solve(A, b, callback=lambda _: True, **call)
    with pytest.raises(bp.InputError, match="holds an earlier answer"):
        bp.solve(A, b, **call)
    call["out"] = tmp_path / ("n" * 255)
    first, again = bp.solve(A, b, **call), bp.solve(A, b, **call)
    assert (first.x == again.x).all() and (bp.load_result(call["out"]).x == first.x).all()


@pytest.mark.parametrize(
    "line",
    [
        "solve p.npz --lam 2 --out lost.result",
        "path p.npz --n-lams 3 --out lost.result",
        *(f"solve p.npz --lam 2 --table lost.{suffix}" for suffix in ("csv", "parquet")),
        "solve p.npz --lam 2 --plot lost.pdf",
        *(f"predict fit p.npz --out lost.{suffix}" for suffix in ("npy", "tsv")),
    ],
)
def test_a_failed_write_names_its_file_and_leaves_nothing(line, bpiree):
    bpiree("solve p.npz --lam 2 --out fit")
    before = files()
    with files_limited_to(40):
        code, error = bpiree(line)
    assert code == 1 and error.splitlines()[-1].endswith(f"File too large: '{line.split()[-1]}'")
    assert files() == before


@pytest.mark.parametrize("values", [np.ones((90, 90), order="F"), sp.csr_array(np.ones((90, 90)))])
def test_a_conversion_that_cannot_write_names_the_store_and_resumes(values, tmp_path):
    with files_limited_to(20_000), pytest.raises(OSError, match=r"too large.*A\.zarr"):
        bp.convert(values, tmp_path / "A.zarr")
    bp.verify(bp.convert(values, tmp_path / "A.zarr"))


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
def test_a_full_stdout_is_named(bpiree):
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "bpiree_dist", "--version"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (1, "error: [Errno 28] No space left on device: 'stdout'\n")
