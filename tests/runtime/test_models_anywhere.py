"""Survival, counts, many classes and groups, on workers and across a checkpoint."""

import warnings

import numpy as np
import pytest
from helpers.models import sample

import bpiree_dist as bp

MODELS = {
    "cox": bp.Lp(0.5),
    "poisson": bp.Log(0.1),
    "multinomial": bp.Rows(bp.Lp(0.5)),
    "squared": bp.Groups(bp.Lp(0.5), np.arange(90) % 30),
}


@pytest.mark.parametrize("loss", MODELS)
def test_a_cross_validation_is_the_same(loss, farm, tmp_path):
    A, B = sample(loss, n=120, q=90)
    store = bp.convert(A, tmp_path / "A", block_columns=16)
    options = {"loss": loss, "penalty": MODELS[loss], "offset": np.linspace(-1, 1, 120), "folds": 2}
    options |= {"n_lams": 4, "lam_min_ratio": 0.3, "max_nonzeros": 24, "method": bp.WorkingSet(pool_size=4)}
    expected = bp.cross_validate(store, B, threads=1, **options)
    with warnings.catch_warnings(category=bp.ConvergenceWarning, action="ignore"):
        bp.cross_validate(store, B, checkpoint=tmp_path / "run", callback=lambda s: s.sweeps > 1, **options)
    for where in ({"client": farm.resize(2)}, {"checkpoint": tmp_path / "run"}):
        cv = bp.cross_validate(store, B, **where, **options)
        np.testing.assert_allclose(cv.losses, expected.losses, rtol=1e-6)
        np.testing.assert_allclose(cv.best.x, expected.best.x, atol=1e-6)
