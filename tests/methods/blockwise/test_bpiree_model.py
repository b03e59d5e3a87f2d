"""BPIREe solves the stated problem, with every option, and with users' own classes."""

import numpy as np
import pytest
from helpers.paper_cases import Arctangent, LogCosh, Welsch, for_sweeps, planted
from scipy.optimize import minimize
from sklearn.linear_model import ElasticNet, Lasso, MultiTaskLasso

import bpiree_dist as bp

EXACT = {"fit_intercept": True, "tol": 1e-13, "max_iter": 100_000}


def solve(A, B, method=None, **options):
    return bp.solve(A, B, method=method or bp.BPIREe(4), tol=1e-11, progress=False, **options)


@pytest.fixture
def data():
    A, B = planted(n=40, q=25)
    return A * np.linspace(0.5, 3, 25) + 2.0, B + 5.0


@pytest.mark.parametrize(
    "method", [bp.BPIREe(4), bp.IRL1(), bp.IRL1e1(), bp.PIREAU(4), bp.PIREPS(4)], ids=repr
)
def test_weighted_lasso_with_an_intercept(data, method):
    (A, B), weights = data, np.arange(40) % 4
    result = solve(A, B, method, penalty=bp.L1(), lam=0.2, intercept=True, sample_weight=weights)
    truth = Lasso(0.2 / weights.sum(), **EXACT).fit(A, B, weights)
    np.testing.assert_allclose(result.x, truth.coef_.T, atol=1e-7)
    np.testing.assert_allclose(result.intercept, truth.intercept_, atol=1e-6)
    assert result.optimality < 1e-8


def test_positive_elastic_net(data):
    result = solve(*data, penalty=bp.ElasticNet(0.3), lam=0.2, intercept=True, positive=True)
    truth = ElasticNet(0.2 / 40, l1_ratio=0.3, positive=True, **EXACT).fit(*data)
    np.testing.assert_allclose(result.x, truth.coef_.T, atol=1e-7)
    assert result.optimality < 1e-8


def test_rows(data):
    result = solve(*data, penalty=bp.Rows(bp.L1()), lam=0.3, intercept=True)
    np.testing.assert_allclose(result.x, MultiTaskLasso(0.3 / 40, **EXACT).fit(*data).coef_.T, atol=1e-7)
    assert result.optimality < 1e-8


def test_positive_rows_meet_the_conditions_of_a_minimum():
    A, B = planted()
    x = solve(A, B, penalty=bp.Rows(bp.L1()), lam=0.2, positive=True).x
    pull, norms = A.T @ (B - A @ x), np.linalg.norm(x, axis=1)
    used = norms > 0
    np.testing.assert_allclose(np.maximum(pull[used], 0), 0.2 * x[used] / norms[used, None], atol=1e-8)
    assert used.any() and np.linalg.norm(np.maximum(pull[~used], 0), axis=1).max() <= 0.2


def test_standardising_and_penalty_factors_are_a_change_of_units(data):
    (A, B), factor = data, np.linspace(0.5, 2, 25)
    result = solve(A, B, penalty=bp.L1(), lam=0.9, intercept=True, standardize=True, penalty_factor=factor)
    units = A.std(axis=0) * factor
    truth = Lasso(0.9 / 40, **EXACT).fit(A / units, B)
    np.testing.assert_allclose(result.x, (truth.coef_ / units).T, atol=1e-7)
    level = 0.5 * np.sum((result.predict(A) - B) ** 2) + 0.9 * np.abs(result.x.T * units).sum()
    assert result.objective == pytest.approx(level, rel=1e-12)


def test_factors_of_zero_give_least_squares_even_under_exact_lp():
    A, B = planted(n=40, q=10)
    result = solve(A, B, penalty=bp.Lp(0.5), lam=1.0, penalty_factor=np.zeros(10))
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A, B, rcond=None)[0], atol=1e-8)


class Poisson(bp.Loss):
    convex = True

    def value(self, z, b):
        return np.exp(z) - b * z

    def derivative(self, z, b):
        z[:] = np.exp(z)  # working in place does no harm
        return z - b


@pytest.mark.parametrize(
    "method", [bp.BPIREe(3), bp.BPIREe(3, extrapolation="theory"), bp.PIREPS(3)], ids=repr
)
@pytest.mark.parametrize(
    "loss", [bp.Logistic(), bp.Huber(0.3), LogCosh(), Poisson()], ids=lambda x: type(x).__name__
)
def test_convex_losses_reach_the_minimum_that_scipy_finds(loss, method):
    A, B = planted(n=60, q=8, tasks=1, noise=0.3)
    b = np.round(40 * np.exp(B[:, 0])) if isinstance(loss, Poisson) else B[:, 0]
    b, share, lam = (np.sign(b), 1 / 60, 0.01) if isinstance(loss, bp.Logistic) else (b, 1, 0.3)

    def split_objective(v):  # x = v[:8] − v[8:16], both not negative
        z = A @ (v[:8] - v[8:16]) + v[16]
        level, slopes = share * loss.value(z, b).sum() + lam * v[:16].sum(), share * loss.derivative(z, b)
        return level, np.concatenate([lam + A.T @ slopes, lam - A.T @ slopes, [slopes.sum()]])

    bounds = [(0, None)] * 16 + [(None, None)]
    truth = minimize(
        split_objective, np.zeros(17), jac=True, bounds=bounds, options={"ftol": 0, "gtol": 1e-10}
    )
    result = solve(A, b, method, penalty=bp.L1(), lam=lam, loss=loss, intercept=True)
    assert result.objective == pytest.approx(truth.fun, rel=1e-10)
    np.testing.assert_allclose(result.x, truth.x[:8] - truth.x[8:16], atol=1e-5)


@pytest.mark.parametrize("loss", [bp.Cauchy(0.5), Welsch()], ids=["Cauchy", "Welsch"])
def test_nonconvex_losses_with_an_own_h_ignore_outliers_and_end_at_a_stationary_point(loss):
    A, clean = planted(n=80, q=30, tasks=1)
    B = clean + 30.0 * (np.arange(80) % 10 == 0)[:, None]
    x = solve(A, B, penalty=Arctangent(), lam=0.05, loss=loss).x
    pull, weights = -A.T @ loss.derivative(A @ x, B), 0.05 / (1 + x**2)
    np.testing.assert_allclose(pull[x != 0], (weights * np.sign(x))[x != 0], atol=1e-8)
    assert (np.abs(pull) <= weights + 1e-8).all()
    assert np.abs(A @ x - clean).max() < 0.1


def test_an_own_g_gives_ridge_regression_towards_a_point():
    class SquareAboutOne(bp.Magnitude):
        def value(self, x):
            return 0.5 * (x - 1) ** 2

        def prox(self, v, weight):
            return (v + weight) / (1 + weight)

    class Ridge(bp.L1):
        g = SquareAboutOne()

    A, B = planted()
    truth = np.linalg.solve(A.T @ A + 0.5 * np.eye(47), A.T @ B + 0.5)
    result = solve(A, B, penalty=Ridge(), lam=0.5)
    np.testing.assert_allclose(result.x, truth, atol=1e-8)
    assert result.optimality < 1e-8


def test_a_subclass_of_a_penalty_without_an_h():
    class Mine(bp.MCP):
        pass

    ours, shipped = (
        for_sweeps(*planted(), 9, penalty=kind(), lam=0.2, method=bp.BPIREe()) for kind in (Mine, bp.MCP)
    )
    np.testing.assert_allclose(ours.x, shipped.x, atol=1e-12)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_backtracking_finds_the_curvature_at_any_scale(scale):
    class Scaled(bp.Loss):
        convex = True

        def value(self, z, b):
            return 0.5 * scale * (z - b) ** 2

        def derivative(self, z, b):
            return scale * (z - b)

    A, B = planted()
    result = solve(A, B, penalty=bp.L1(), lam=0.1 * scale, loss=Scaled(), x0=np.ones((47, 3)))
    np.testing.assert_allclose(result.x, solve(A, B, penalty=bp.L1(), lam=0.1).x, atol=1e-8)


def test_the_objective_is_the_true_one_and_the_optimality_is_the_largest_move_left():
    A, B = planted(q=12)
    result = for_sweeps(A, B, 3, penalty=bp.Lp(0.5), lam=0.1, method=bp.BPIREe(3))
    x, residual, norms = result.x, A @ result.x - B, np.sum(A**2, axis=0)[:, None]
    assert result.objective == pytest.approx(0.5 * np.sum(residual**2) + 0.1 * np.sqrt(np.abs(x)).sum())
    assert result.history[-1].objective > result.objective
    grid = np.arange(-30_000, 30_001)[:, None, None] / 1e4
    cost = (grid - x) * (A.T @ residual) + 0.5 * norms * (grid - x) ** 2 + 0.1 * np.sqrt(np.abs(grid))
    moves = np.abs(grid.ravel()[cost.argmin(axis=0)] - x) * np.sqrt(norms) / np.linalg.norm(B, axis=0)
    assert result.optimality == pytest.approx(moves.max(), abs=1e-4)


def test_a_start_at_the_answer_stays_there(data):
    options = {"penalty": bp.Log(0.1), "lam": 0.1, "intercept": True, "standardize": True}
    first = solve(*data, **options)
    again = bp.solve(*data, method=bp.BPIREe(4), x0=first, **options)
    assert again.sweeps == 1
    np.testing.assert_allclose(again.x, first.x, atol=1e-9)


def test_zero_is_recognised_as_an_answer():
    A, B = planted()
    for result in (
        solve(A, B, penalty=bp.L1(), lam_ratio=1.01),
        solve(A, 0 * B, penalty=bp.Lp(0.5), lam=0.1),
    ):
        assert (result.sweeps, result.x_sparse.nnz, result.optimality) == (1, 0, 0)


def test_a_huge_lam_leaves_the_null_model():
    result = solve(planted()[0], np.arange(30) < 3, penalty=bp.L1(), lam=1e6, loss="logistic", intercept=True)
    assert result.intercept == pytest.approx(np.log(1 / 9))


def test_zero_constant_and_duplicate_columns():
    A, B = planted()
    padded = np.hstack([np.zeros((30, 2)), np.full((30, 2), 0.1), A, A[:, :5]])
    method = bp.BPIREe([[0, 1], [2], range(3, 56)])
    result = solve(padded, B, method, penalty=bp.L1(), lam=0.1, intercept=True, x0=np.ones((56, 3)))
    assert not result.x[:4].any()
    assert result.objective == pytest.approx(solve(A, B, penalty=bp.L1(), lam=0.1, intercept=True).objective)


@pytest.mark.parametrize("shape", [(1, 6), (6, 1), (1, 1)])
def test_one_row_or_one_column(shape):
    A, b = np.arange(1.0, np.prod(shape) + 1).reshape(shape), np.full(shape[0], 3.0)
    truth = Lasso(0.5 / len(b), **{**EXACT, "fit_intercept": False}).fit(A, b)
    np.testing.assert_allclose(solve(A, b, bp.BPIREe(), penalty=bp.L1(), lam=0.5).x, truth.coef_, atol=1e-7)


@pytest.mark.parametrize("intercept", [False, True])
def test_separable_classes_are_not_called_converged(intercept):
    A = 6 * planted(n=40, q=5)[0]
    options = {"lam": 0.02, "loss": "logistic", "intercept": intercept, "method": bp.BPIREe(), "tol": 1e-3}
    with pytest.warns(bp.ConvergenceWarning, match="separable"):
        assert bp.solve(A, A[:, 0] + A[:, 1] > 0, penalty=bp.MCP(), **options).status is bp.Status.SEPARABLE
    assert bp.solve(A, A[:, 0] + A[:, 1] > 0, penalty=bp.L1(), **options).converged
    noisy = A[:, 0] + np.random.default_rng(5).standard_normal(40) * 2 > 0
    assert bp.solve(A, noisy, penalty=bp.MCP(), **options).converged


@pytest.mark.parametrize("penalty", [bp.Lp(0.5), bp.Rows(bp.L1())], ids=repr)
@pytest.mark.parametrize("loss", ["squared", "logistic", "huber"])
def test_optimality_means_what_it_does_for_the_default_method(penalty, loss):
    A, B = planted()
    options = {"penalty": penalty, "lam": 0.003, "loss": loss, "intercept": True, "standardize": True}
    default = for_sweeps(A, B > 0, 1, **options)  # one scan, which leaves X at zero
    stuck = for_sweeps(A, B > 0, 1, method=bp.BPIREe(gamma=1e14), x0=default, **options)
    assert stuck.optimality == pytest.approx(default.optimality, rel=1e-6)
    assert default.optimality > 0.01
