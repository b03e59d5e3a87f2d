"""A Gram matrix squares the condition number, and tasks and folds share one. Neither may cost digits."""

import gc
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from helpers.models import assert_stationary
from helpers.truth import assert_coordinatewise_minimum, regression
from sklearn.model_selection import KFold

import bpiree_dist as bp

both = pytest.mark.parametrize("penalty", [bp.L1(), bp.Lp(0.5)], ids=repr)


@both
@pytest.mark.parametrize("n", [40, 2000])
@pytest.mark.parametrize("gap", [0.0, 1e-9, 1e-5])
def test_duplicate_columns_and_near_ones(penalty, n, gap):
    A, b, _ = regression(n=n, q=30, noise=0.5)
    A = np.c_[A, A + gap * np.random.default_rng(1).standard_normal(A.shape), -A[:, :5]]
    for result in bp.solve_path(A, b, penalty=penalty, lams=np.geomspace(10, 1e-4, 4), intercept=True):
        assert_coordinatewise_minimum(A, b, result, penalty, intercept=True)


@both
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("shape", [(1500, 20), (50, 300)])
@pytest.mark.parametrize("kind", [np.asarray, sp.csc_array, np.float32, np.int32])
def test_a_large_mean_changes_only_the_intercept(penalty, loss, shape, kind):
    A, b, _ = regression(*shape, noise=2.0)
    A, b = np.round(4 * A), b > 0 if loss == "logistic" else b
    options = {"penalty": penalty, "loss": loss, "lam_ratio": 0.1, "intercept": True, "standardize": True}
    expected, result = bp.solve(A, b, **options), bp.solve(kind(A + 1e6), b, **options)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)
    assert result.objective == pytest.approx(expected.objective, rel=1e-8)


@both
def test_an_almost_exact_fit_reports_its_tiny_objective(penalty):
    A, b, _ = regression(n=2000, q=30, noise=1e-6)
    result = bp.solve(
        A, b, penalty=penalty, lam=1e-9, tol=1e-12
    )  # tol is relative to the size of b, not to F
    assert_coordinatewise_minimum(A, b, result, penalty)


@both
def test_folds_of_tall_data_equal_fits_on_their_rows(penalty):
    A, b, _ = regression(n=1500, q=25, rho=0.9, noise=2.0)
    A[:500, 0] *= 1e7  # so the first fold's Gram is a tiny difference of two huge ones
    A[500:, 1] = 3.0  # and this column is constant in it
    A[:, 2] += 1e5
    options, lams = {"penalty": penalty, "intercept": True, "standardize": True}, np.geomspace(3e3, 1e-2, 6)
    cv = bp.cross_validate(A, b, folds=KFold(3), lams=lams, **options)
    for fold, (train, test) in enumerate(KFold(3).split(A)):
        alone = bp.solve_path(A[train], b[train], lams=lams * 2 / 3, **options)
        expected = [np.mean((A[test] @ fit.x + fit.intercept - b[test]) ** 2) / 2 for fit in alone]
        np.testing.assert_allclose(cv.losses[:, fold, 0], expected, rtol=1e-5)


@both
def test_a_stack_of_many_tasks_equals_single_ones(penalty):
    A, B, _ = regression(n=32, q=64, k=3, t=600)
    B = B * np.geomspace(1e-2, 1e2, 600)
    B[:, 7] = 0
    stack = bp.solve(A, B, penalty=penalty, lam=1.0, intercept=True)
    assert not stack.x[:, 7].any()
    for task in range(0, 600, 37):
        alone = bp.solve(
            A,
            B[:, task],
            penalty=penalty,
            lam=1.0,
            intercept=True,
            x0=stack.x[:, task],
            method=bp.WorkingSet(search=False),
        )
        np.testing.assert_allclose(alone.x, stack.x[:, task], atol=1e-6 * np.abs(B[:, task]).max())
        assert_coordinatewise_minimum(A, B[:, task], alone, penalty, intercept=True)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("penalty", [bp.L1(), bp.Rows(bp.L1())], ids=repr)
def test_a_tiny_budget_gives_the_same_convex_fit(tmp_path, penalty, loss):
    A, B, _ = regression(n=400, q=300, k=60, t=2, rho=0.5, noise=2.0)
    B, store = B > 0 if loss == "logistic" else B, bp.convert(A, tmp_path / "A.zarr", block_columns=8)
    options = {"penalty": penalty, "loss": loss, "lam_ratio": 0.05, "intercept": True}
    tight, ample = bp.solve(store, B, memory="500kB", threads=1, **options), bp.solve(A, B, **options)
    assert tight.objective == pytest.approx(ample.objective, rel=1e-9)
    np.testing.assert_allclose(tight.x, ample.x, atol=1e-5)


def test_screened_scans_change_no_answer(tmp_path):
    """Rounded residuals go first on tall genotypes; floats get exact ones throughout."""
    rng = np.random.default_rng(0)
    G = np.asfortranarray(rng.binomial(2, rng.uniform(0.1, 0.5, 700), (2100, 700)), np.int8)
    b = G[:, :60] @ rng.normal(size=60) + 4 * rng.standard_t(3, 2100)
    weights = rng.integers(0, 3, 2100)
    options = {"intercept": True, "standardize": True, "sample_weight": weights}
    grid = {"n_lams": 10, "lam_min_ratio": 0.05, "method": bp.WorkingSet(pool_size=20)}
    packed = bp.convert(G, tmp_path / "G", dtype="genotype", block_columns=100)
    for penalty in (bp.L1(), bp.ElasticNet(0.5), bp.Lp(0.5), bp.Groups(bp.L1(), np.arange(700) % 350)):
        expected = bp.solve_path(G.astype(float), b, penalty=penalty, **grid, **options)
        for kind in (G, packed):
            path = bp.solve_path(kind, b, penalty=penalty, **grid, **options)
            np.testing.assert_allclose([p.x for p in path], [p.x for p in expected], atol=1e-6)
        assert_stationary(G.astype(float), b, path[-1], penalty, **options)
    paths = [bp.solve_path(kind, b, penalty=bp.Lp(0.5), **grid, **options) for kind in (G, packed)]
    np.testing.assert_allclose(paths[0][-1].x, paths[1][-1].x, atol=1e-6)
    assert_coordinatewise_minimum(G.astype(float), b, paths[0][-1], bp.Lp(0.5), **options)


@pytest.mark.parametrize("memory", ["1GB", "50MB"])
def test_the_room_for_rows_of_the_gram_matrix_grows_or_is_given_up(memory):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((20, 3000)), rng.standard_normal(20)
    result = bp.solve(A, b, penalty=bp.ElasticNet(0.001), lam_ratio=0.05, memory=memory)
    assert result.nonzeros > 1000
    assert_stationary(A, b, result, bp.ElasticNet(0.001))


@pytest.mark.parametrize(("noise", "mean"), [(1.0, 0.0), (1e-7, 0.0), (1.0, 1e7)])
def test_a_tall_path_reports_the_true_objective(noise, mean):
    """Its Gram matrix gives the loss, unless that would lose digits."""
    A, b, _ = regression(n=3000, q=30, rho=0.9, noise=noise)
    for point in bp.solve_path(A + mean, b, penalty=bp.L1(), lams=[100, 1, 1e-6], intercept=True):
        residual = (A - A.mean(axis=0)) @ point.x - (b - b.mean())
        value = residual @ residual / 2 + point.lam * np.abs(point.x).sum()
        assert point.objective == pytest.approx(value, rel=1e-8)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_no_working_set_waits_for_the_garbage_collector(loss, tmp_path):
    """Those that did would pile up beyond the budget."""
    A, b, _ = regression(n=1200, q=2000)
    store, method = bp.convert(A, tmp_path / "A"), bp.WorkingSet(pool_size=900)
    options = {"penalty": bp.L1(), "loss": loss, "lam_ratio": 0.05, "method": method}
    bp.solve(store, b > 0, **options)
    gc.collect()
    gc.disable()
    tracemalloc.start()
    try:
        bp.solve(store, b > 0, **options)
        assert tracemalloc.get_traced_memory()[0] < 900 * 1200 * 8 / 2
    finally:
        tracemalloc.stop()
        gc.enable()


class CountedLogistic(bp.Logistic):
    """A subclass is called from the core, as any loss of a user's own."""

    calls = 0

    def value(self, z, b):
        CountedLogistic.calls += 1
        return super().value(z, b)


@pytest.mark.parametrize("loss", ["logistic", "cox", CountedLogistic()], ids=["logistic", "cox", "counted"])
def test_the_rounding_of_a_long_sum_does_not_hold_up_the_line_search(loss):
    rng, n = np.random.default_rng(0), 100_000
    A = sp.random_array((n, 30), density=5e-4, format="csc", rng=rng)
    time = rng.exponential(np.exp(-A[:, :10].sum(axis=1)))
    B = np.c_[time, time < 2] if loss == "cox" else time < 0.7
    options = {"loss": loss, "intercept": loss != "cox", "n_lams": 6, "lam_min_ratio": 0.5}
    CountedLogistic.calls = 0
    assert bp.solve_path(A, B, penalty=bp.L1(), max_sweeps=2, **options).converged
    if isinstance(loss, CountedLogistic):
        assert 0 < CountedLogistic.calls < 80
