"""The recipes of docs/architecture.md, followed in a process of their own."""

import re
from pathlib import Path

from helpers.front import run_python

PAGE = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text("utf-8")
SCRIPT = """
import numpy as np
from sklearn.linear_model import GammaRegressor

import bpiree_dist as bp
from bpiree_dist import losses, penalties
from bpiree_dist.data import readers
from bpiree_dist.data.readers import formats

for package in (losses, penalties, readers):
    package.__path__.append(package.__name__.partition(".")[2].replace(".", "/"))
from bpiree_dist.losses.gamma import Gamma
from bpiree_dist.penalties.capped import Capped

formats.FORMATS["square"] = formats.Format("square", "open_square")
formats._ALIASES["square"] = "square"  # as its import would have

rng = np.random.default_rng(0)
A = rng.standard_normal((60, 60))
z = A[:, :2] @ [2.0, -1.0]
b = rng.gamma(50, np.exp(z) / 50)
A.tofile("A.square")

fit = bp.solve(bp.read("A.square", format="square"), b, loss=Gamma(), penalty=Capped(0.2), lam=0.3)
truth = GammaRegressor(alpha=0, fit_intercept=False, tol=1e-12).fit(A[:, :2], b)
np.testing.assert_allclose(fit.x, np.pad(truth.coef_, (0, 58)), atol=1e-6)
"""


def test_a_new_loss_penalty_and_format_work_together(tmp_path):
    recipes = re.findall(r"```py\n# (\S+)\n(.*?)```", PAGE, re.S)
    assert len(recipes) == 3
    for name, source in recipes:
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(source, "utf-8")
    run_python(["-c", SCRIPT], tmp_path)
