"""Each loss with each penalty and option, against optimality conditions written out in NumPy."""

from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from helpers.models import assert_stationary, sample

import bpiree_dist as bp

LOSSES = ["squared", "logistic", "poisson", "cox", "multinomial"]
PENALTIES = [bp.L1(), bp.ElasticNet(0.5), bp.Lp(0.5), bp.Log(0.1), bp.MCP(30), bp.SCAD(30)]
WRAPS = {
    "entries": lambda penalty: penalty,
    "rows": bp.Rows,
    "groups": lambda penalty: bp.Groups(penalty, np.arange(24) % 10),
    "rows of groups": lambda penalty: bp.Rows(bp.Groups(penalty, 3)),
}


def drawn_options(rng, loss, B, wrap):
    n, tasks = len(B), {"multinomial": 3, "cox": 1}.get(loss, B[0].size)
    options = {
        "intercept": loss != "cox",
        "standardize": True,
        "sample_weight": rng.integers(0, 4, n) / 2,
        "offset": rng.normal(0, 0.3, (n, tasks)).squeeze(),
        "penalty_factor": rng.uniform(0.5, 2, 8).repeat(3) if wrap != "groups" else np.full(24, 0.7),
    }
    return {name: value for name, value in options.items() if rng.random() < 0.6}


@pytest.mark.parametrize(("loss", "wrap"), list(product(LOSSES, WRAPS)))
def test_every_penalty_under_drawn_options(loss, wrap):
    rng = np.random.default_rng([LOSSES.index(loss), list(WRAPS).index(wrap)])
    for seed, inner in enumerate(PENALTIES):
        A, B = sample(loss, n=160, seed=seed, tasks=[None, 2][seed % 2])
        penalty, options = WRAPS[wrap](inner), drawn_options(rng, loss, B, wrap)
        form = [np.asarray, np.asfortranarray, sp.csc_array][seed % 3]
        result = bp.solve(form(A), B, loss=loss, penalty=penalty, lam_ratio=0.4, **options)
        assert result.nonzeros
        assert_stationary(A, B, result, penalty, loss, **options)


@pytest.mark.parametrize("loss", LOSSES)
def test_a_path_from_a_store_by_small_working_sets(loss, tmp_path):
    A, B = sample(loss, n=120, q=90)
    store, offset = bp.convert(A, tmp_path / "A", block_columns=16), np.linspace(-1, 1, 120)
    options = {"intercept": loss != "cox", "offset": offset, "positive": loss == "poisson"}
    for penalty in (bp.Lp(0.5), bp.Groups(bp.L1(), np.arange(90) % 30)):
        grid = {"n_lams": 5, "lam_min_ratio": 0.25, "method": bp.WorkingSet(pool_size=4)}
        path = bp.solve_path(store, B, loss=loss, penalty=penalty, **grid, **options)
        assert path[0].nonzeros == 0 < path[-1].nonzeros
        for point in path:
            assert_stationary(A, B, point, penalty, loss, **options)


@pytest.mark.parametrize("loss", ["squared", "huber", "cauchy"])
def test_an_offset_under_a_loss_of_residuals_is_taken_from_b(loss):
    (A, b), offset = sample("squared"), np.linspace(0, 30, 80)
    options = {"loss": loss, "penalty": bp.Lp(0.5), "lam": 2, "intercept": True}
    found, expected = bp.solve(A, b + offset, offset=offset, **options), bp.solve(A, b, **options)
    np.testing.assert_allclose(found.predict(A, offset=offset), expected.predict(A) + offset, atol=1e-6)
