"""What a fresh process needs, and what it does without."""

import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import bpiree_dist as bp
from bpiree_dist.core import freshness


def run(program, folder, **environment):
    command = [sys.executable, "-c", program]
    return subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True, text=True)


def copy_of_the_package(folder, *left_out):
    ignore = shutil.ignore_patterns("__pycache__", *left_out)
    return shutil.copytree(Path(bp.__file__).parent, folder / "bpiree_dist", ignore=ignore)


def test_a_fit_leaves_the_heavy_libraries_alone(tmp_path):
    program = """
import sys, numpy as np, bpiree_dist as bp
A = np.arange(12.0).reshape(4, 3) % 5
bp.solve(A, A[:, 0], penalty=bp.Log(0.1), lam=0.1)
heavy = {"numba", "llvmlite", "zarr", "dask", "pandas", "sklearn", "matplotlib", "rich"}
print(heavy & set(sys.modules))
"""
    done = run(program, tmp_path)
    assert done.stdout == "set()\n", done.stderr


def test_a_fit_works_where_nothing_can_be_written(tmp_path):
    copy = copy_of_the_package(tmp_path, "*.pyx", "*.pxd", "*.c", "*.h", "_build.py")  # as in a wheel
    for package in list(copy.rglob("__init__.py")):
        (blocked := package.with_name("__pycache__")).touch()  # a file in a folder's place stops even root
    before = set(tmp_path.rglob("*"))
    program = """
import bpiree_dist as bp
print(bp.__file__, bp.L1().prox(3.0, 1.0, 0.5), bp.solve([[1.0]], [3.0], penalty=bp.L1(), lam=0.5).x)
"""
    done = run(program, tmp_path, HOME=str(blocked), XDG_CACHE_HOME=str(blocked))
    assert done.stdout == f"{copy / '__init__.py'} 2.5 [2.5]\n", done.stderr
    assert set(tmp_path.rglob("*")) == before


def test_a_checkout_refuses_a_core_that_was_built_from_other_sources(tmp_path):
    core = copy_of_the_package(tmp_path) / "core"
    (core / "_build.py").touch()
    source = core / "added.pyx"
    source.write_text("as built")
    assert "has not been built for this Python" in stamped(core, None).stderr
    digest = digest_of(core)
    assert stamped(core, digest).returncode == 0
    source.write_text("changed")
    error = stamped(core, digest).stderr.splitlines()[-1]
    assert error.startswith("ImportError") and "older than its sources: run `pip install .`" in error


def digest_of(core):
    return runpy.run_path(core / "freshness.py")["digest_of_sources"]()


def stamped(core, digest):
    """Import the package as if its core had been built from sources with this digest, or never."""
    stamp = core / freshness.STAMP
    if digest:
        stamp.write_text(digest)
    else:
        stamp.unlink(missing_ok=True)
    return run("from bpiree_dist import solve", core.parents[1])


def test_every_exported_name_exists():
    assert all(getattr(bp, name).__name__ == name for name in bp.__all__)
