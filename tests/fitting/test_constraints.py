"""Bounds, a fixed sum, a ridge term, and each task's own λ or none, against SciPy and brute force."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import lsq_linear, minimize, nnls
from sklearn.linear_model import LogisticRegression

import bpiree_dist as bp

SCANNED = bp.WorkingSet(pool_size=4)
METHODS = pytest.mark.parametrize("method", [None, SCANNED], ids=["whole", "scanned"])


def regression(n=50, q=20, tasks=3, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, q)) * rng.uniform(0.3, 3, q) + rng.standard_normal((n, 1))
    return A, A[:, :4] @ rng.standard_normal((4, tasks)) + rng.standard_normal((n, tasks))


def mixtures(q=7, tasks=12):
    rng = np.random.default_rng(2)
    A = rng.random((30, q))
    return A, A[:, :3] @ rng.dirichlet(np.ones(3), tasks).T + 0.05 * rng.standard_normal((30, tasks))


@METHODS
@pytest.mark.parametrize("penalty", [bp.L1(), bp.Lp(0.5), bp.Rows(bp.MCP())], ids=repr)
def test_with_no_penalty_it_is_bounded_least_squares(penalty, method):
    A, B = regression()
    options = {"penalty": penalty, "lam": 0, "method": method, "standardize": True}
    np.testing.assert_allclose(bp.solve(A, B, **options).x, np.linalg.lstsq(A, B)[0], atol=1e-9)
    expected = np.array([nnls(A, b)[0] for b in B.T]).T
    np.testing.assert_allclose(bp.solve(A, B, positive=True, **options).x, expected, atol=1e-9)

    upper = np.linspace(0.05, 0.7, 20)
    x = bp.solve(A, B, bounds=(-0.1, upper), **options).x
    expected = np.array([lsq_linear(A, b, (-0.1, upper), "bvls").x for b in B.T]).T
    np.testing.assert_allclose(x, expected, atol=1e-9)
    for bound in (-0.1, upper[:, None]):
        assert np.array_equal(x == bound, np.isclose(expected, bound)) and (x == bound).any()


def test_with_no_penalty_separable_classes_are_named_unless_something_holds_them():
    A, B = regression()
    classes = np.c_[A[:, 0] > 0, np.random.default_rng(0).random(50) < 0.5]
    options = {"loss": "logistic", "penalty": bp.L1(), "lam": 0}
    with pytest.warns(bp.ConvergenceWarning, match="separable"):
        result = bp.solve(A[:, :3], classes, **options)
    assert list(result.statuses) == [bp.Status.SEPARABLE, bp.Status.CONVERGED]
    assert bp.solve(A[:, :3], classes, bounds=(-30, 30), **options).x[0, 0] == 30

    ridge = LogisticRegression(C=1 / (50 * 0.1), tol=1e-12).fit(A, B[:, 0] > 0)
    result = bp.solve(A, B[:, 0] > 0, l2=0.1, intercept=True, **options)
    np.testing.assert_allclose(result.x, ridge.coef_[0], atol=1e-5)


@pytest.mark.filterwarnings("ignore::bpiree_dist.ConvergenceWarning")
@pytest.mark.parametrize("heavy", [1e3, 1e6, 1e9])
def test_with_no_penalty_a_heavy_row_is_solved_or_flagged(heavy):
    A, B = regression()
    A = np.vstack([A, np.full(20, heavy)])
    b = np.append(B[:, 0], heavy)
    result = bp.solve(A, b, penalty=bp.L1(), lam=0)
    least = ((A @ np.linalg.lstsq(A, b)[0] - b) ** 2).sum() / 2
    assert result.objective <= (1 + 1e-3) * least if result.converged else heavy > 1e3


def test_a_path_may_end_at_no_penalty():
    A, B = regression()
    path = bp.solve_path(A, B, penalty=bp.Lp(0.5), lams=[30, 3, 0])
    np.testing.assert_allclose(path[-1].x, np.linalg.lstsq(A, B)[0], atol=1e-9)


@METHODS
def test_a_ridge_term_is_extra_rows_on_the_standardised_features_alone(method):
    A, B = regression()
    covariate = np.arange(50.0)[:, None]
    options = {"penalty": bp.L1(), "lam": 4, "method": method}
    result = bp.solve(A, B, l2=9, standardize=True, covariates=covariate, **options)
    longer = np.block([[A / A.std(axis=0), covariate], [3 * np.eye(20), np.zeros((20, 1))]])
    expected = bp.solve(longer, np.pad(B, ((0, 20), (0, 0))), penalty_factor=np.arange(21) < 20, **options)
    np.testing.assert_allclose(result.x * A.std(axis=0)[:, None], expected.x[:20], atol=1e-7)
    assert result.objective == pytest.approx(expected.objective)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("options", [{"bounds": (-0.005, 0.01)}, {"l2": 300}], ids=str)
def test_lam_max_is_where_the_first_entry_enters(loss, options):
    A, B = regression(tasks=1)
    b = B[:, 0] > 0 if loss == "logistic" else B[:, 0]
    free = {"loss": loss, "penalty": bp.Lp(0.5)}
    at_top = bp.solve(A, b, lam_ratio=1, **free, **options)
    assert not at_top.nonzeros and at_top.lam_max < 0.9 * bp.solve(A, b, lam_ratio=1, **free).lam_max
    assert bp.solve(A, b, lam_ratio=0.99, **free, **options).nonzeros


@METHODS
@pytest.mark.parametrize(("total", "positive"), [(1, True), (0, False), (-3, False)])
def test_a_lasso_with_a_fixed_sum_is_scipys(total, positive, method):
    A, B = regression(q=12, tasks=1)
    b = B[:, 0]
    result = bp.solve(A, b, sum_to=total, positive=positive, penalty=bp.L1(), lam=5, method=method)
    both = np.hstack([A, -A])
    expected = minimize(
        lambda z: (((both @ z - b) ** 2).sum() / 2 + 5 * z.sum(), both.T @ (both @ z - b) + 5),
        np.zeros(24),
        jac=True,
        bounds=[(0, None)] * 12 + [(0, 0 if positive else None)] * 12,
        constraints={"type": "eq", "fun": lambda z: z[:12].sum() - z[12:].sum() - total},
        tol=1e-12,
    )
    np.testing.assert_allclose(result.x, expected.x[:12] - expected.x[12:], atol=1e-5)
    assert result.x.sum() == pytest.approx(total, abs=1e-15 * np.abs(result.x).sum())


def least_on_the_simplex(A, b, lam):
    """Of ℓ0.5, over every support of up to four, each by reweighting."""
    least = np.inf
    for size in range(1, 5):
        own = A.T[list(combinations(range(A.shape[1]), size))]
        ones = np.ones((len(own), size, 1))
        system = np.block([[own @ own.mT, ones], [ones.mT, np.zeros((len(own), 1, 1))]])
        x = np.full((len(own), size), 1 / size)
        for _ in range(40):
            right = np.c_[own @ b - lam / (2 * np.sqrt(x)), np.ones(len(own))]
            x = np.maximum(np.linalg.solve(system, right[..., None])[:, :size, 0], 1e-12)
            x /= x.sum(axis=1, keepdims=True)
        values = (((x[:, None] @ own)[:, 0] - b) ** 2).sum(axis=1) / 2 + lam * np.sqrt(x).sum(axis=1)
        least = min(least, values.min())
    return least


@pytest.mark.parametrize("lam", [0.03, 0.5, 1e9])
def test_unmixing_finds_the_global_minimum(lam):
    A, B = mixtures()
    result = bp.solve(A, B, positive=True, sum_to=1, penalty=bp.Lp(0.5), lam=lam)
    least = np.array([least_on_the_simplex(A, b, lam) for b in B.T])
    np.testing.assert_allclose(result.objectives, least, rtol=1e-7)
    np.testing.assert_allclose(result.x.sum(axis=0), 1, rtol=1e-15)


def test_an_empty_column_can_take_up_the_sum():
    A, B = mixtures()
    x = bp.solve(np.c_[A, np.zeros(30)], B / 2, positive=True, sum_to=1, penalty=bp.L1(), lam=0).x
    np.testing.assert_allclose(x[:-1], np.array([nnls(A, b / 2)[0] for b in B.T]).T, atol=1e-7)


def test_a_sum_of_zero_leaves_no_traces_and_lets_a_nonconvex_fit_in():
    A, _ = regression()
    b = A[:, 0] - A[:, 1]
    path = bp.solve_path(A, b, sum_to=0, penalty=bp.L1(), n_lams=12, lam_min_ratio=0.2)
    assert all(np.abs(point.x_sparse.data).min(initial=1) > 1e-4 for point in path)
    assert np.flatnonzero(bp.solve(A, b, sum_to=0, penalty=bp.Lp(0.5), lam=1).x).tolist() == [0, 1]


def test_a_sum_that_takes_more_columns_than_a_working_set_has():
    A, B = regression(q=200)
    options = {"bounds": (0, 0.02), "sum_to": 1, "penalty": bp.L1(), "lam": 0}
    result = bp.solve(A, B, method=SCANNED, **options)
    np.testing.assert_allclose(result.x, bp.solve(A, B, **options).x, atol=1e-7)


def test_unmixing_is_cross_validated_on_the_default_grid():
    A, B = mixtures(tasks=3)
    cv = bp.cross_validate(A, B, positive=True, sum_to=1, penalty=bp.Lp(0.5), n_lams=10, folds=3)
    assert cv.path[0].nonzeros == 3 < cv.best.nonzeros
    np.testing.assert_allclose([point.x.sum(axis=0) for point in cv.path], 1, rtol=1e-15)


@METHODS
@pytest.mark.parametrize("penalty", [bp.L1(), bp.SCAD(), bp.Lp(0.5, eps=0.01)], ids=repr)
def test_each_task_has_its_own_lam(penalty, method):
    A, B = regression()
    options = {"penalty": penalty, "method": method, "sample_weight": np.full(50, 0.02)}
    lams = np.array([0.1, 0.0, 0.4])
    result = bp.solve(A, B, lam=lams, **options)
    alone = [bp.solve(A, b, lam=lam, **options) for b, lam in zip(B.T, lams, strict=True)]
    np.testing.assert_allclose(result.x.T, [one.x for one in alone], atol=1e-6)
    np.testing.assert_allclose(result.objectives, [one.objective for one in alone], rtol=1e-9)
    assert result.objective == pytest.approx(result.objectives.sum()) and np.array_equal(result.lam, lams)


def test_the_lams_that_a_cross_validation_chose_give_its_fit(tmp_path):
    A, B = regression()
    B = pd.DataFrame(B, columns=["u", "v", "w"])
    best = bp.cross_validate(A, B, penalty=bp.L1(), per_task=True, n_lams=20).best
    by_name = pd.Series(best.lam, B.columns)[::-1]
    bp.solve(A, B, penalty=bp.L1(), lam=by_name, out=tmp_path / "fit")
    again = bp.load_result(tmp_path / "fit")
    np.testing.assert_allclose(again.x, best.x, atol=1e-7)
    assert np.array_equal(again.lam, best.lam) and np.ptp(best.lam) > 0
    model = bp.SparseRegressor(bp.L1(), by_name / 50, fit_intercept=False).fit(A, B)
    np.testing.assert_allclose(model.coef_.T, best.x, atol=1e-7)


ONLY_FIRST = np.arange(20)[:, None] < [1, 1, 1]
REFUSALS = {
    "bounds must include 0, but the lower bound is 0.5": {"bounds": (0.5, 1)},
    "the upper bound of column 3 .* is nan": {"bounds": (0, np.where(np.arange(20) == 3, np.nan, 1))},
    "bounds must be a pair": {"bounds": np.ones((20, 2))},
    r"one for each of A's 20 columns, not of shape \(3,\)": {"bounds": (0, [1, 2, 3])},
    r"allowed must have the shape of X, \(20, 3\), not \(3, 20\)": {"allowed": np.ones((3, 20), bool)},
    "allowed must hold True and False, or 1 and 0, not 2": {"allowed": np.full((20, 3), 2)},
    'exclude must be "self"': {"exclude": True},
    "l2 must be a finite number at least 0": {"l2": -1},
    "sum_to must be a finite number": {"sum_to": np.inf},
    "sum_to needs the squared loss": {"sum_to": 1, "loss": "huber"},
    "sum_to=-1 cannot be reached.* at least 0": {"sum_to": -1, "positive": True},
    "of tasks 0, 1, 2 sum to at most 0.5": {"sum_to": 1, "bounds": (0, 0.5), "allowed": ONLY_FIRST},
    "sum_to cannot be honoured under Groups": {"sum_to": 1, "penalty": bp.Groups(bp.Lp(0.5), 2)},
    "search=False": {"sum_to": 1, "penalty": bp.Lp(0.5), "method": bp.WorkingSet(search=False)},
    "bounds other than 0 and infinity": {"bounds": (0, 1), "penalty": bp.Groups(bp.Lp(0.5), 2)},
    "one for each of the 3 tasks": {"lam": [1, 2]},
    "that of task 1 is -2": {"lam": [1, -2, 3]},
    "a lam for each task cannot be honoured under Rows": {"lam": [1, 2, 3], "penalty": bp.Rows(bp.L1())},
    "x0 has 1 for column 0, outside its bounds": {"x0": np.ones((20, 3)), "bounds": (0, 0.5)},
    "x0 uses column 1 of task 0": {"x0": np.ones((20, 3)), "allowed": ONLY_FIRST},
    "whose penalty_factor is inf": {"x0": np.ones((20, 3)), "penalty_factor": np.full(20, np.inf)},
    "cannot honour bounds": {"bounds": (0, 1), "method": bp.BPIREe()},
    "cannot honour allowed": {"allowed": ONLY_FIRST, "method": bp.BPIREe()},
    "cannot honour sum_to": {"sum_to": 1, "method": bp.BPIREe()},
    "cannot honour l2": {"l2": 1, "method": bp.IRL1()},
    "cannot honour lam=0": {"lam": 0, "method": bp.BPIREe()},
    "cannot honour a lam for each task": {"lam": [1, 2, 3], "method": bp.BPIREe()},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_cannot_be_honoured_is_refused_by_name(message):
    with pytest.raises(bp.InputError, match=message):
        bp.solve(*regression(), **{"penalty": bp.L1(), "lam": 1} | REFUSALS[message])
