"""`Rows` under a budget that cannot hold the residual."""

import re
import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from helpers.many_tasks import shared_support, tight
from helpers.objective import assert_minimum
from sklearn.linear_model import MultiTaskLasso

import bpiree_dist as bp
from bpiree_dist.methods.task_bands import budget
from bpiree_dist.methods.task_bands.tasks import sampled

A, B = shared_support()
"""Under `tight(B)`, a sketch of its 24 rows is exact."""
TALL = shared_support(n=50)
"""Here it is not."""
RANDOM = np.random.default_rng(1)
EVERYTHING = {
    "intercept": True,
    "standardize": True,
    "sample_weight": RANDOM.choice([0.0, 1.0, 3.0], 50, p=[0.1, 0.5, 0.4]),
    "offset": RANDOM.standard_normal((50, 80)),
    "covariates": RANDOM.standard_normal((50, 2)),
}
FACTORS = {"penalty_factor": np.r_[0.0, 1e300, RANDOM.uniform(0.5, 2, 28)]}
FACTORS["penalty_factor"][5] = np.inf
SCATTERED = np.arange(30) % 11
LASSO = bp.Rows(bp.L1())
LP = bp.Rows(bp.Lp(0.5))


class Saturating(bp.Penalty):
    def h(self, u):
        return u / (1 + u)

    def h_prime(self, u):
        return 1 / (1 + u) ** 2


def assert_same(banded, ample):
    assert banded.converged
    assert banded.lam_max == pytest.approx(ample.lam_max, rel=1e-8)
    assert banded.lam == pytest.approx(ample.lam, rel=1e-8)
    assert banded.objective == pytest.approx(ample.objective, rel=1e-8)


@pytest.mark.parametrize(
    ("data", "penalty", "options"),
    [
        ((A, B), bp.Lp(0.5), {"intercept": True}),
        ((A, B), bp.Lp(0.3, eps=0.1), FACTORS),
        ((A, B), bp.Groups(bp.Log(0.1), 3), {}),
        ((A, B), bp.L1(), {"positive": True}),
        (TALL, bp.L1(), EVERYTHING | FACTORS),
        (TALL, bp.Lp(0.5), EVERYTHING | FACTORS | {"positive": True}),
        (TALL, bp.Groups(bp.ElasticNet(0.5), SCATTERED), EVERYTHING | {"positive": True}),
        (TALL, bp.Groups(bp.Lp(0.5), SCATTERED), EVERYTHING),
        (TALL, bp.SCAD(3.7), {"sample_weight": np.full(50, 0.02)}),
    ],
)
def test_it_is_a_minimum_with_the_objective_of_an_ample_fit(data, penalty, options):
    request = {"penalty": bp.Rows(penalty), "lam_ratio": 0.03, **options}
    banded = bp.solve(*data, memory=tight(data[1]), **request)
    assert banded.x.any()
    assert_minimum(*data, banded, bp.Rows(penalty), **options)
    assert_same(banded, bp.solve(*data, **request))


def test_an_own_penalty_ends_where_an_ample_fit_does():
    request = {"penalty": bp.Rows(Saturating()), "lam_ratio": 0.02}
    assert_same(bp.solve(*TALL, memory=tight(TALL[1]), **request), bp.solve(*TALL, **request))


def test_a_lasso_with_more_columns_than_rows_is_scikit_learns_from_a_sketch_of_one_task():
    columns, responses = shared_support(n=10, q=20, t=8)
    fit = bp.solve(columns, responses, penalty=LASSO, lam=0.5, intercept=True, memory=tight(responses, 0.3))
    expected = MultiTaskLasso(0.5 / 10, tol=1e-12, max_iter=100_000).fit(columns, responses)
    assert fit.x.any(axis=1).sum() > 10
    np.testing.assert_allclose(fit.x, expected.coef_.T, atol=1e-6)
    np.testing.assert_allclose(fit.intercept, expected.intercept_, atol=1e-6)


@pytest.mark.parametrize("penalty", [bp.Lp(0.5), bp.Groups(bp.Lp(0.5), 3)])
def test_scans_find_what_a_poor_sketch_misses_and_the_warning_names_enough(penalty):
    columns = TALL[0]
    responses = columns[:, ::5] * np.linspace(1, 2, 6)  # each task on a column of its own
    request = {"penalty": bp.Rows(penalty), "lam_ratio": 0.003, "method": bp.WorkingSet(pool_size=2)}
    with pytest.warns(UserWarning, match="cut short the search") as caught:
        fit = bp.solve(columns, responses, memory=tight(responses, 0.5), **request)
    assert_minimum(columns, responses, fit, bp.Rows(penalty))
    enough = re.search(r"memory=(\S+) would do", str(caught[0].message))[1]
    with warnings.catch_warnings(action="error"):
        bp.solve(columns, responses, memory=enough, **request)


@pytest.mark.filterwarnings("ignore:.*cut short the search")
@pytest.mark.parametrize("positive", [False, True], ids=["added", "dropped"])
def test_rows_that_a_poor_sketch_misjudges_are_mended(positive):
    columns, responses = shared_support(n=30, q=10, t=20, k=3, rho=0.9, noise=1.5, seed=4)
    request = {"penalty": LP, "lam_ratio": 0.004, "positive": positive}
    banded = bp.solve(columns, responses, memory=tight(responses, 0.5), **request)
    assert_same(banded, bp.solve(columns, responses, **request))


def test_sparse_repeated_and_constant_columns_and_a_sparse_b():
    columns = A * (np.abs(A) > 1)
    columns = np.c_[columns, columns[:, :10], np.zeros(24), np.ones(24)]
    responses = B * (np.abs(B) > 4)
    request = {"penalty": LASSO, "lam_ratio": 0.1, "intercept": True}
    fit = bp.solve(sp.csc_array(columns), sp.csc_array(responses), memory=tight(B, 0.4), **request)
    assert_minimum(columns, responses, fit, LASSO, intercept=True)


@pytest.mark.parametrize(
    ("penalty", "grid", "reason"),
    [
        (LP, {"n_lams": 5}, None),
        (LASSO, {"n_lams": 6, "max_nonzeros": 10}, "max_nonzeros"),
        (LASSO, {"lams": [1e6, 300, 300]}, None),
    ],
)
def test_a_path_has_the_points_of_an_ample_one(penalty, grid, reason):
    path = bp.solve_path(A, B, penalty=penalty, memory=tight(B), **grid)
    ample = bp.solve_path(A, B, penalty=penalty, **grid)
    assert not path[0].x.any()
    assert path.early_stop == ample.early_stop
    assert reason is None or reason in path.early_stop
    for point, expected in zip(path, ample, strict=True):
        assert_same(point, expected)


def test_a_path_ends_once_it_explains_all():
    columns, exact = shared_support(n=50, noise=0.0)
    path = bp.solve_path(columns, exact, penalty=LASSO, n_lams=7, memory=tight(exact))
    left = [np.square(exact - columns @ point.x).sum() / np.square(exact).sum() for point in path]
    assert "99.9%" in path.early_stop
    assert left[-1] <= 1e-3 < left[-2]


def test_responses_that_the_intercept_explains_leave_x_at_zero():
    constant = np.tile(np.arange(80.0), (24, 1))
    [point] = bp.solve_path(A, constant, penalty=LP, intercept=True, memory=tight(B))
    assert point.converged and point.lam_max == 0 and not point.x.any()
    np.testing.assert_array_equal(point.intercept, constant[0])


def test_x0_leads_to_its_own_minimum():
    twins = np.c_[A[:, 0], A[:, 0]]
    responses = np.outer(A[:, 0], np.linspace(1, 2, 80))
    request = {"penalty": LP, "lam_ratio": 0.1, "memory": tight(B), "method": bp.WorkingSet(search=False)}
    for row in (0, 1):
        x0 = np.zeros((2, 80))
        x0[row] = 1.5
        assert np.flatnonzero(bp.solve(twins, responses, x0=x0, **request).x.any(axis=1)).tolist() == [row]


@pytest.mark.filterwarnings("ignore::bpiree_dist.errors.ConvergenceWarning")
@pytest.mark.parametrize("positive", [False, True])
def test_an_unfinished_fit_reports_its_true_objective_and_optimality(positive):
    seen = []
    request = {"penalty": LASSO, "lam": 20.0, "positive": positive, "memory": tight(B, 0.1)}
    x0 = np.zeros((30, 80))
    x0[:3] = 1.0
    fit = bp.solve(A, B, x0=x0, callback=lambda state: seen.append(state.x) or True, **request)
    assert fit.status is bp.Status.STOPPED and seen[0].shape == x0.shape

    residual = B - A @ fit.x
    norms = np.square(A).sum(axis=0)[:, None]
    wishes = np.maximum(fit.x + A.T @ residual / norms, 0.0 if positive else -np.inf)
    best = wishes * np.maximum(1 - 20.0 / norms / np.linalg.norm(wishes, axis=1, keepdims=True), 0)
    moves = np.linalg.norm((best - fit.x) * np.sqrt(norms), axis=1)
    assert fit.optimality == pytest.approx(moves.max() / np.linalg.norm(B), rel=1e-9)
    penalty = 20.0 * np.linalg.norm(fit.x, axis=1).sum()
    assert fit.objective == pytest.approx(0.5 * np.square(residual).sum() + penalty, rel=1e-12)


def test_a_tolerance_beyond_reach_is_not_called_converged():
    request = {"penalty": LASSO, "lam_ratio": 0.3, "tol": 1e-30, "memory": tight(B)}
    for limit, status in ((1, bp.Status.MAX_SWEEPS), (None, bp.Status.STALLED)):
        with pytest.warns(bp.ConvergenceWarning):
            assert bp.solve(A, B, max_sweeps=limit, **request).status is status


def test_the_peak_stays_inside_a_budget_that_b_exceeds(tmp_path):
    columns, responses = shared_support(n=100, q=30, t=2600, k=10, rho=0.0)
    memory = 2_000_000
    request = {"penalty": LASSO, "lam_ratio": 0.02, "memory": memory, "threads": 1}
    bp.solve(A, B, **request | {"memory": tight(B)}, out=tmp_path / "tiny")  # for its imports
    tracemalloc.start()
    fit = bp.solve(columns, responses, out=tmp_path / "fit", **request)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < memory < responses.nbytes
    assert fit.converged
    assert_minimum(columns, responses, bp.load_result(tmp_path / "fit"), LASSO)


def test_a_sample_of_tasks_keeps_the_heavy_one_and_the_sums_of_squares():
    tasks = np.zeros((4000, 2))
    tasks[:, 0] = np.linspace(0.5, 2, 4000)
    tasks[1234] = [0.0, 30.0]
    sample = sampled(np.split(tasks, 8), 2, 400, seed=0)
    assert len(sample) == 400
    np.testing.assert_allclose(np.square(sample).sum(axis=0), np.square(tasks).sum(axis=0), rtol=0.15)


@pytest.mark.parametrize(
    ("function", "changes", "words"),
    [
        (bp.solve_path, {"loss": bp.Huber(1.0)}, "the loss Huber"),
        (bp.cross_validate, {"folds": 2}, "cross-validation"),
        (bp.solve_path, {"penalty": bp.Rows(bp.Groups(bp.Lp(0.5), 3)), "positive": True}, "nonconvex Groups"),
        (bp.solve_path, {"method": bp.WorkingSet(record_steps=True)}, "record_steps"),
        (bp.solve_path, {"l2": 1}, "l2 cannot"),
        (bp.solve_path, {"sum_to": 1}, "sum_to cannot"),
        (bp.solve_path, {"bounds": (0, 1)}, "bounds cannot"),
        (bp.solve_path, {"allowed": np.tri(30, 80, dtype=bool)}, "allowed or exclude cannot"),
        (bp.solve_path, {"memory": 1000}, "a band at a time needs"),
    ],
)
@pytest.mark.filterwarnings("ignore:The held-out loss")
def test_what_bands_cannot_honour_is_refused_with_a_budget_that_does(function, changes, words):
    request = {"penalty": LASSO, "lams": [1e5], "memory": tight(B)} | changes
    with pytest.raises(bp.InputError, match=words) as refusal:
        function(A, B, **request)
    function(A, B, **request | {"memory": re.search(r"(\S+) would do", str(refusal.value))[1]})


def test_a_support_beyond_the_budget_ends_a_path_and_refuses_one_fit(monkeypatch):
    monkeypatch.setattr(budget, "NEGLIGIBLE", 0)  # so that 17 columns fill the budget
    request = {"penalty": LASSO, "memory": tight(B, 0.2)}
    path = bp.solve_path(A, B, lams=[300.0, 1.0], **request)
    assert len(path) == 1 and "too few for the support" in path.early_stop
    assert_minimum(A, B, path[0], LASSO)
    with pytest.raises(bp.InputError, match=r"holds 17 columns.* would do"):
        bp.solve(A, B, lam=1.0, **request)


@pytest.mark.parametrize(("scale", "words"), [(1e160, "overflows"), (1e-160, "underflows"), (np.inf, "inf")])
def test_a_b_out_of_range_is_refused(scale, words):
    with pytest.raises(bp.InputError, match=words):
        bp.solve(A, B * scale, penalty=LASSO, lam_ratio=0.1, memory=tight(B))
