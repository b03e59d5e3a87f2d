"""Without the calls that Windows lacks, and on a file system without locks."""

import errno
import os
import subprocess
import sys

import numpy as np
import pytest
from helpers.farm import ENVIRONMENT, METHODS, assert_same_answer

import bpiree_dist as bp

# The libraries come first, since on Linux they take these calls for granted.
WITHOUT_UNIX = """if True:
    import mmap, os, signal, sys
    import numpy as np, psutil, scipy.sparse as sp, zarr

    class Mapping(mmap.mmap):
        madvise = property()

    mmap.mmap = Mapping
    sys.modules.update(fcntl=None, resource=None)
    for name in [name for name in dir(mmap) if name.startswith("MADV_")]:
        delattr(mmap, name)
    for name in ("pread", "preadv", "sched_getaffinity", "posix_fadvise", "O_CLOEXEC", "O_DIRECTORY"):
        vars(os).pop(name, None)
    for name in ("SIGHUP", "SIGKILL", "SIGUSR1"):
        vars(signal).pop(name, None)

    import bpiree_dist as bp, bpiree_dist.cli

    store = bp.convert("A.npy", "A.zarr", block_columns=256, memory="20MB")
    options = dict(penalty=bp.Lp(0.5), lam=0.02, threads=2)
    bp.solve(store, "B.npy", checkpoint="run", out="result", **options)
    bp.solve(np.load("A.npy", mmap_mode="r"), "B.npy", out="mapped", **options)
    wanted, A = np.array([0, 1, 300, 700, 2029]), np.load("A.npy")
    A[A < 0.1] = A[:, 300] = 0
    gathered = bp.convert(sp.csc_array(A), "sparse.zarr", block_columns=256).columns(wanted)
    assert (gathered.dense() == A[:, wanted]).all() and gathered.bytes_read == gathered.nbytes
    assert "bpiree_dist.core.ranges" not in sys.modules
"""


def test_a_conversion_and_a_fit_without_the_calls_of_unix(data, tmp_path):
    np.save(tmp_path / "A.npy", data.A)
    np.save(tmp_path / "B.npy", data.B)
    environment = {**ENVIRONMENT, "TMPDIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", WITHOUT_UNIX], cwd=tmp_path, env=environment, check=True)
    expected = bp.solve(data.A, data.B, **METHODS["working-set"])
    for name in ("result", "mapped"):
        assert_same_answer(bp.load_result(tmp_path / name), expected)


def test_a_file_system_without_locks(data, tmp_path, monkeypatch, caplog):
    def flock(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    store, options = bp.convert(data.A, tmp_path / "A.zarr"), METHODS["working-set"]
    bp.solve(store, data.B, checkpoint=tmp_path / "run", out=tmp_path / "result", **options)
    assert_same_answer(bp.load_result(tmp_path / "result"), bp.solve(data.A, data.B, **options))
    assert (tmp_path / "run" / "checkpoint.npz").exists() and "cannot be locked" in caplog.text
