"""The recipes of docs/architecture.md, followed in a process of their own."""

import re
import runpy
import subprocess
from pathlib import Path

import pytest
from helpers.front import run_python

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "architecture.md").read_text("utf-8")
# What losses.pyx and penalties.pyx have at hand. The new classes go in a small module, to compile sooner.
AT_HAND = """
from libc.math cimport exp
from bpiree_dist.core.losses cimport Loss
from bpiree_dist.core.penalties cimport Penalty, Terms
"""
SCRIPT = """
import numpy as np
from sklearn.linear_model import GammaRegressor

import added
import bpiree_dist as bp
from bpiree_dist import losses, penalties
from bpiree_dist.core import losses as core_losses, penalties as core_penalties
from bpiree_dist.data import readers
from bpiree_dist.data.readers import formats
from bpiree_dist.losses.base import ShippedLoss

core_losses.Gamma = added.Gamma
core_penalties.Capped = added.Capped
for package in (losses, penalties, readers):
    package.__path__.append(package.__name__.partition(".")[2].replace(".", "/"))
from bpiree_dist.losses.gamma import Gamma
from bpiree_dist.penalties.capped import Capped

formats.FORMATS["square"] = formats.Format("square", "open_square")
formats._ALIASES["square"] = "square"  # as its import would have


class InNumpy(ShippedLoss, name="gamma in NumPy"):
    convex = True
    averaged = True

    def value(self, z, b):
        return b * np.exp(-z) + z - np.log(b) - 1

    def derivative(self, z, b):
        return 1 - b * np.exp(-z)

    def hessian(self, z, b):
        return b * np.exp(-z)


rng = np.random.default_rng(0)
A = rng.standard_normal((60, 60))
z = A[:, :2] @ [2.0, -1.0]
b = rng.gamma(50, np.exp(z) / 50)
A.tofile("A.square")

truth = GammaRegressor(alpha=0, fit_intercept=False, tol=1e-12).fit(A[:, :2], b)
for loss in (Gamma(), InNumpy()):
    fit = bp.solve(bp.read("A.square", format="square"), b, loss=loss, penalty=Capped(0.2), lam=0.3)
    np.testing.assert_allclose(fit.x, np.pad(truth.coef_, (0, 58)), atol=1e-6)
"""


def compile_module(source, folder):
    """As the core's own are, but without optimising."""
    pytest.importorskip("Cython")
    build = runpy.run_path(ROOT / "bpiree_dist" / "core" / "_build.py")
    if not (compiler := build["system_compiler"]()):
        pytest.skip("there is no C compiler")
    (folder / "added.pyx").write_text(source, "utf-8")
    options = ["-3", "-X", build["DIRECTIVES"], "-I", ROOT, f"--shared=bpiree_dist.core.{build['SHARED']}"]
    run_python(["-m", "cython", *options, "added.pyx"], folder)
    flags = [*build["FLAGS"], "-O0", f"-I{build['python_headers']()}"]
    command = [*compiler, *flags, "added.c", "-o", f"added{build['SUFFIX']}", *build["link_flags"]()]
    subprocess.run(command, cwd=folder, check=True)


def test_a_new_loss_penalty_and_format_work_together(tmp_path):
    formulas = re.findall(r"```cython\n(.*?)```", PAGE, re.S)
    assert len(formulas) == 2
    compile_module("\n".join([AT_HAND, *formulas]), tmp_path)
    recipes = re.findall(r"```py\n# (\S+)\n(.*?)```", PAGE, re.S)
    assert len(recipes) == 3
    for name, source in recipes:
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(source, "utf-8")
    run_python(["-c", SCRIPT], tmp_path)
