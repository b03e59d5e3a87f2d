"""MCP and SCAD warn where their scale makes them the lasso, and the remedy that they give works."""

import re

import numpy as np
import pytest

import bpiree_dist as bp

pytestmark = pytest.mark.filterwarnings("error:.*the lasso")

N = 400
RNG = np.random.default_rng(0)
A = RNG.standard_normal((N, 30))
Y = A[:, :2] @ [2.0, -2.0] + RNG.standard_normal(N)
MEAN = np.full(N, 1 / N)


def advice(function, *data, **options):
    with pytest.warns(UserWarning, match="the lasso in all but name") as caught:
        function(*data, **options)
    assert caught[0].filename == __file__
    return str(caught[0].message)


@pytest.mark.parametrize(
    "penalty", [bp.MCP(3), bp.SCAD(), bp.Rows(bp.MCP(3)), bp.Groups(bp.SCAD(), 2)], ids=repr
)
@pytest.mark.parametrize("standardize", [False, True])
def test_the_remedies_remove_the_bias(penalty, standardize):
    options = {"lam_ratio": 0.2, "standardize": standardize}
    text = advice(bp.solve, A, Y, penalty=penalty, **options)
    assert f"sample_weight of 1/{N}" in text and "standardize" not in text
    unbiased = np.linalg.lstsq(A[:, :2], Y, rcond=None)[0]
    gamma = float(re.search(r"MCP with gamma=([\d.e-]+\d)", text)[1])
    for remedy in ({"penalty": penalty, "sample_weight": MEAN}, {"penalty": bp.MCP(gamma)}):
        np.testing.assert_allclose(bp.solve(A, Y, **options, **remedy).x[:2], unbiased, atol=1e-6)


def test_paths_folds_and_estimators_warn_too():
    advice(bp.solve_path, A, Y, penalty=bp.MCP(3), n_lams=5, lam_min_ratio=0.05)
    advice(bp.cross_validate, A, Y, penalty=[bp.L1(), bp.SCAD()], n_lams=8)
    with pytest.warns(UserWarning, match="the lasso in all but name.* bend, give standardize=True"):
        bp.SparseClassifier(bp.MCP(3), alpha=3).fit(100 * A, Y > 0)
    assert "divide sample_weight by 800" in advice(
        bp.solve, A, Y, penalty=bp.MCP(3), lam_ratio=0.2, sample_weight=np.full(N, 2)
    )
    counts = RNG.poisson(500 * np.exp(Y / 10))
    text = advice(bp.solve, A, counts, loss="poisson", intercept=True, penalty=bp.MCP(3), lam_ratio=0.2)
    assert "sample_weight" not in text


def test_no_warning_where_the_scale_is_right_or_the_penalty_bends():
    assert bp.solve(A, Y, penalty=bp.SCAD(), lam_ratio=0.95, sample_weight=MEAN).nonzeros
    assert bp.solve(A / np.sqrt(N), Y, penalty=bp.SCAD(), lam_ratio=0.95).nonzeros
    assert bp.solve(A, Y, penalty=bp.MCP(3), lam=0.5).nonzeros
    assert bp.solve(1000 * A, Y, penalty=bp.MCP(3), lam=0.5, standardize=True).nonzeros
    assert not bp.solve(A, Y, penalty=bp.MCP(3), lam_ratio=2).nonzeros
