"""What a fresh process needs, and what it does without."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import bpiree_dist as bp


def run(program, folder, **environment):
    command = [sys.executable, "-c", program]
    return subprocess.run(
        command, cwd=folder, env=os.environ | environment, capture_output=True, text=True, check=True
    ).stdout


def test_a_later_process_compiles_nothing_and_leaves_the_heavy_libraries_alone(tmp_path):
    program = """
import sys, numpy as np, bpiree_dist as bp
from numba.core import event
A = np.arange(12.0).reshape(4, 3) % 5
with event.install_recorder("numba:compile") as compiled:
    bp.solve(A, A[:, 0], penalty=bp.Log(0.1), lam=0.1)
print(len(compiled.buffer), {"zarr", "dask", "pandas", "sklearn", "matplotlib", "rich"} & set(sys.modules))
"""
    assert run(program, tmp_path) == "0 set()\n"


def test_kernels_work_where_no_cache_can_be_written(tmp_path):
    copy = shutil.copytree(
        Path(bp.__file__).parent, tmp_path / "bpiree_dist", ignore=shutil.ignore_patterns("__pycache__")
    )
    for package in list(copy.rglob("__init__.py")):
        (blocked := package.with_name("__pycache__")).touch()  # a file in a folder's place stops even root
    program = "import bpiree_dist as bp; print(bp.__file__, bp.L1().prox(3.0, 1.0, 0.5))"
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(blocked))
    assert run(program, tmp_path, **places) == f"{copy / '__init__.py'} 2.5\n"


def test_every_exported_name_exists():
    assert all(getattr(bp, name).__name__ == name for name in bp.__all__)
