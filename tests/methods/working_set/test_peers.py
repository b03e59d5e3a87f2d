"""Convex problems have one minimum, so other solvers must agree on it."""

import numpy as np
import pytest
from helpers.truth import penalty_value, regression
from sklearn import linear_model

import bpiree_dist as bp

TIGHT = {"tol": 1e-12, "max_iter": 100_000}


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("l1_ratio", [1.0, 0.3])
def test_lasso_and_elastic_net(l1_ratio, intercept, positive):
    A, b, _ = regression(rho=0.7, noise=1.0)
    A, b, penalty = A + 0.5, b + 3, bp.L1() if l1_ratio == 1 else bp.ElasticNet(l1_ratio)
    peer = linear_model.ElasticNet(
        0.05, l1_ratio=l1_ratio, fit_intercept=intercept, positive=positive, **TIGHT
    )
    peer.fit(A, b)
    expected = 0.5 * ((peer.predict(A) - b) ** 2).sum() + penalty_value(penalty, peer.coef_, 3.0).sum()
    result = bp.solve(A, b, penalty=penalty, lam=3.0, intercept=intercept, positive=positive)
    assert result.objective == pytest.approx(expected, rel=1e-9)
    np.testing.assert_allclose(result.x, peer.coef_, atol=1e-6)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
def test_l1_logistic():
    A, b, _ = regression(n=120, noise=2.0)
    sign = np.sign(b)
    peer = linear_model.LogisticRegression(solver="liblinear", fit_intercept=False, tol=1e-9, random_state=0)
    known = peer.set_params(l1_ratio=1).get_params()  # scikit-learn 1.10 renamed C
    peer.set_params(**({"alpha": 120 * 0.02} if "alpha" in known else {"C": 1 / (120 * 0.02)})).fit(A, sign)
    expected = np.logaddexp(0, -sign * (A @ peer.coef_[0])).mean() + 0.02 * np.abs(peer.coef_).sum()
    assert bp.solve(A, b > 0, loss="logistic", penalty=bp.L1(), lam=0.02).objective == pytest.approx(
        expected, rel=1e-7
    )


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("l1_ratio", [1.0, 0.5])
def test_rows(intercept, l1_ratio):
    A, B, _ = regression(t=4, rho=0.7, noise=1.0)
    A, B, inner = A + 0.5, B + 1, bp.ElasticNet(l1_ratio)
    peer = linear_model.MultiTaskElasticNet(0.2, l1_ratio=l1_ratio, fit_intercept=intercept, **TIGHT).fit(
        A, B
    )
    lengths = np.linalg.norm(peer.coef_, axis=0)
    expected = 0.5 * ((peer.predict(A) - B) ** 2).sum() + penalty_value(inner, lengths, 12.0).sum()
    result = bp.solve(A, B, penalty=bp.Rows(inner), lam=12.0, intercept=intercept)
    assert result.objective == pytest.approx(expected, rel=1e-9)
    np.testing.assert_allclose(result.predict(A), peer.predict(A), atol=1e-5)


def test_mcp_where_the_problem_is_convex():
    skglm = pytest.importorskip("skglm")
    A, b, _ = regression(n=400, q=20, noise=1.0)
    assert np.linalg.eigvalsh(A.T @ A / 400)[0] > 1 / 3
    peer = skglm.MCPRegression(alpha=0.3, gamma=3, fit_intercept=False, tol=1e-12).fit(A, b)
    result = bp.solve(A, b, penalty=bp.MCP(3), lam=0.3, sample_weight=np.full(400, 1 / 400))
    np.testing.assert_allclose(result.x, peer.coef_, atol=1e-8)


def test_no_penalty_gives_least_squares():
    A, b, _ = regression(n=80, q=25, rho=0.9, noise=1.0)
    expected = np.linalg.lstsq(np.c_[A, np.ones(80)], b + 5)[0]
    for level in ({"lam": 1.0}, {"lam_ratio": 0.1}):
        result = bp.solve(A, b + 5, penalty=bp.Lp(0.5), penalty_factor=np.zeros(25), intercept=True, **level)
        np.testing.assert_allclose(np.append(result.x, result.intercept), expected, atol=1e-8)
