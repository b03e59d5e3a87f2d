"""Heavy rows, Cauchy's many minima and distant starts: each fit ends, and says converged only if it has."""

import numpy as np
import pytest
from helpers.models import sample
from helpers.objective import Datafit, Objective, assert_minimum
from scipy.optimize import LinearConstraint, minimize
from threadpoolctl import threadpool_limits

import bpiree_dist as bp


def heavy_problem(loss, weight):
    """Similar columns, and a last row of this size that holds the sum of x. With that row's best z."""
    rng = np.random.default_rng(0)
    A = 0.3 * rng.standard_normal((60, 12)) + rng.standard_normal((60, 1))
    z = A[:, :3] @ [0.9, 0.6, -0.2]
    b, last, best_z = {
        "logistic": (rng.logistic(size=60) < 3 * z, 0, -30.0),
        "poisson": (rng.poisson(np.exp(z)), 1, 0.0),
    }.get(loss, (z + 0.05 * rng.standard_normal(60), weight, weight))
    return np.vstack([A, np.full(12, weight)]), np.r_[b, last] * 1.0, best_z


def least_with_the_last_row_held(A, b, best_z, loss, lam, positive):
    """F at SLSQP's answer to the light rows, under the constraint that the heavy one stands for."""
    datafit, q = Datafit(loss, b, np.ones(len(b))), A.shape[1]
    signs = np.eye(q) if positive else np.c_[np.eye(q), -np.eye(q)]

    def objective(parts):
        value, slopes = datafit(np.r_[A[:-1] @ signs @ parts, best_z][:, None])
        return value + lam * parts.sum(), slopes[:-1, 0] @ A[:-1] @ signs + lam

    held = LinearConstraint(signs.sum(axis=0), best_z / A[-1, 0], best_z / A[-1, 0])
    start = np.full(signs.shape[1], 0.1)
    bounds = [(0, None)] * len(start)
    with threadpool_limits(1):  # threads make its tiny solves ten times slower
        found = minimize(
            objective, start, jac=True, method="SLSQP", bounds=bounds, constraints=held, tol=1e-12
        )
    assert found.success
    return found.fun


@pytest.mark.filterwarnings("ignore::bpiree_dist.errors.ConvergenceWarning")
@pytest.mark.parametrize("weight", [1e2, 1e4, 1e6, 1e8])
@pytest.mark.parametrize("pool_size", [None, 2])
@pytest.mark.parametrize(
    ("loss", "positive"),
    [("squared", True), *((loss, False) for loss in ("squared", "huber", "logistic", "poisson"))],
)
def test_a_heavy_row_never_passes_for_converged_far_above_the_minimum(loss, positive, pool_size, weight):
    A, b, best_z = heavy_problem(loss, weight)
    options = {"loss": loss, "positive": positive}
    method = bp.WorkingSet(pool_size=pool_size)
    result = bp.solve(A, b, penalty=bp.L1(), lam=1e-3, method=method, max_sweeps=50, **options)
    least = least_with_the_last_row_held(A, b, best_z, lam=1e-3, **options)
    assert result.converged or weight > 1e2
    if result.converged:
        assert Objective(A, b, result, bp.L1(), **options).value <= least + 1e-3 * abs(least)


@pytest.mark.filterwarnings("ignore::bpiree_dist.errors.ConvergenceWarning")
@pytest.mark.parametrize("weight", [1e4, 1e8, 1e12, 1e16])
@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_nor_does_a_heavy_sample_weight(loss, weight):
    A, b, best_z = heavy_problem(loss, 1.0)
    options = {"loss": loss, "sample_weight": np.r_[np.ones(60), weight]}
    result = bp.solve(A, b, penalty=bp.L1(), lam=1e-3, max_sweeps=50, **options)
    least = least_with_the_last_row_held(A, b, best_z, loss, 1e-3, False)
    assert result.converged or weight > 1e4
    if result.converged:
        assert Objective(A, b, result, bp.L1(), **options).value <= 1.001 * least


@pytest.mark.filterwarnings("ignore::bpiree_dist.errors.ConvergenceWarning")
@pytest.mark.parametrize("weight", [1e2, 1e5, 1e7, 1e9, 1e11])
@pytest.mark.parametrize("loss", ["squared", "huber", "poisson"])
@pytest.mark.parametrize("pool_size", [None, 2])
def test_nor_does_a_heavy_row_that_only_unpenalised_columns_share(loss, pool_size, weight):
    """No penalised column enters, and the row holds the sum of the others at 0."""
    A, b, _ = heavy_problem(loss, 1.0)
    A[-1] = np.r_[np.full(3, weight), np.zeros(9)]
    b[-1] = loss == "poisson"
    options = {"loss": loss, "penalty_factor": np.r_[np.zeros(3), np.ones(9)]}
    method = bp.WorkingSet(pool_size=pool_size)
    result = bp.solve(A, b, penalty=bp.L1(), lam=1e3, method=method, max_sweeps=50, **options)
    least = least_with_the_last_row_held(A[:, :3], b, 0.0, loss, 0.0, False)
    assert result.converged or weight > 1e2
    if result.converged:
        assert Objective(A, b, result, bp.L1(), **options).value <= least + 1e-4 * abs(least)


@pytest.mark.parametrize("loss", ["squared", "huber", "logistic", "poisson"])
def test_unpenalised_columns_that_repeat_each_other_still_converge(loss):
    A, b, _ = heavy_problem(loss, 1.0)
    A = np.c_[A[:-1, :2], A[:-1]]
    options = {"loss": loss, "penalty_factor": np.r_[np.zeros(4), np.ones(10)], "intercept": True}
    result = bp.solve(A, b[:-1], penalty=bp.L1(), lam_ratio=0.1, **options)
    assert result.converged
    assert_minimum(A, b[:-1], result, bp.L1(), **options)


@pytest.mark.parametrize("effect", [1.0, 1e2, 1e4, 1e5])
@pytest.mark.parametrize("seed", range(3))
def test_so_do_all_the_levels_of_a_strong_factor_beside_an_intercept(seed, effect):
    rng = np.random.default_rng(seed)
    A = np.c_[np.eye(4)[rng.integers(0, 4, 2000)], rng.standard_normal((2000, 20))]
    b = A[:, :9] @ np.r_[effect * np.array([1, -1, 2, 0]), np.full(5, 0.4)] + rng.standard_normal(2000)
    options = {"penalty_factor": np.r_[np.zeros(4), np.ones(20)], "intercept": True}
    path = bp.solve_path(A, b, penalty=bp.L1(), n_lams=4, lam_min_ratio=0.1, **options)
    assert path.converged
    assert np.abs(path[-1].x).max() < 100 * effect
    assert_minimum(A, b, path[-1], bp.L1(), **options)


@pytest.mark.filterwarnings("ignore::bpiree_dist.errors.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n_free", [1, 3])
def test_a_gram_matrix_that_rounding_made_indefinite_does_not_raise_f(seed, n_free):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((60, 20))
    b = A[:, :6].sum(axis=1) + rng.standard_normal(60)
    A[0] *= 1e9
    b[0] *= 1e9
    factor = np.r_[np.zeros(n_free), np.ones(20 - n_free)]
    result = bp.solve(A, b, penalty=bp.L1(), lam=5, penalty_factor=factor, max_sweeps=30)
    assert result.objective < 0.5 * b @ b


@pytest.mark.parametrize(
    "penalty", [bp.Lp(0.5), bp.L1(), bp.Log(0.1), bp.MCP(3), bp.ElasticNet(0.9)], ids=repr
)
@pytest.mark.filterwarnings("ignore:.*the lasso in all but name")
@pytest.mark.parametrize("scale", [0.05, 1.0, 4.0])
@pytest.mark.parametrize("intercept", [False, True])
def test_under_cauchy_no_entry_could_jump_to_a_lower_f(penalty, scale, intercept):
    """From zero every row looks like an outlier, so the gradient says little of what one entry would gain."""
    rng = np.random.default_rng(7)
    A = rng.standard_normal((100, 17))
    for effect, lam in [(5, 4), (5, 25), (-30, 4), (30, 10)]:
        b = scale * (effect * A[:, 2] + 0.1 * rng.standard_normal(100) + 2 * intercept)
        options = {"penalty": penalty, "intercept": intercept}
        result = bp.solve(A, b, loss=bp.Cauchy(scale), lam=lam * scale**1.5, **options)
        assert_minimum(A, b, result, loss="cauchy", scale=scale, **options)
        objective = Objective(A, b, result, loss="cauchy", scale=scale, **options)
        truth = objective.datafit(scale * (effect * A[:, 2:3] + 2 * intercept))[0]
        if not result.nonzeros:  # a narrow valley could lie between the trials
            assert result.objective <= truth + objective.charge(1, scale * effect)


@pytest.mark.parametrize("penalty", [bp.ElasticNet(0.9), bp.L1(), bp.Lp(0.5)], ids=repr)
@pytest.mark.parametrize("seed", range(4))
def test_cauchy_paths_converge_where_most_rows_are_outliers(penalty, seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((60, 64)) * (rng.random((60, 64)) < 0.03)
    b = 4 * A[:, :10].sum(axis=1) + 3 + rng.standard_normal(60)
    options = {"loss": "cauchy", "standardize": True, "penalty_factor": rng.uniform(0.3, 3, 64)}
    path = bp.solve_path(A, b, penalty=penalty, n_lams=5, lam_min_ratio=0.1, **options)
    assert path.converged
    assert_minimum(A, b, path[-1], penalty, **options)


@pytest.mark.parametrize("loss", ["poisson", "logistic", "cox", "multinomial"])
@pytest.mark.parametrize("size", [3.0, 40.0, -40.0, 1e4])
@pytest.mark.parametrize("penalty", [bp.L1(), bp.Groups(bp.L1(), 3), bp.Lp(0.5)], ids=repr)
def test_a_distant_start_reaches_a_minimum_or_is_refused(loss, size, penalty):
    A, B = sample(loss)
    x0 = size * (np.tile([1, -1, 0], (24, 1)) if loss == "multinomial" else np.ones(24))
    options = {"loss": loss, "intercept": loss != "cox" and size > 0}
    try:
        result = bp.solve(A, B, penalty=penalty, lam_ratio=0.1, x0=x0, **options)
    except bp.InputError as error:
        assert "x0" in str(error)
        assert loss == "poisson" and (A @ x0).max() > 100  # only an exponential can leave the range
        return
    assert_minimum(A, B, result, penalty, **options)
