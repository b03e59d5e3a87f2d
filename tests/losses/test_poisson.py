import numpy as np
import pytest
from helpers.models import assert_stationary, sample
from sklearn.linear_model import PoissonRegressor

import bpiree_dist as bp

A, b = sample("poisson")
EXPOSURE = np.random.default_rng(1).uniform(0.5, 4, len(A))
POISSON = {"loss": "poisson", "penalty": bp.L1(), "intercept": True}


def test_the_lasso_with_an_offset_is_glums():
    glum = pytest.importorskip("glum")
    theirs = glum.GeneralizedLinearRegressor(family="poisson", alpha=0.05, l1_ratio=1, gradient_tol=1e-10)
    theirs.fit(A, b, offset=np.log(EXPOSURE))
    ours = bp.solve(A, b, lam=0.05, offset=np.log(EXPOSURE), **POISSON)
    np.testing.assert_allclose(ours.x, theirs.coef_, atol=1e-5)
    means = ours.predict_mean(A, offset=np.log(EXPOSURE))
    np.testing.assert_allclose(means, theirs.predict(A, offset=np.log(EXPOSURE)), rtol=1e-4)


def test_the_estimator_predicts_counts_as_scikit_learn_does():
    ours = bp.SparseRegressor(bp.L1(), 1e-12, loss="poisson").fit(A, b, EXPOSURE)
    theirs = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(A, b, EXPOSURE)
    np.testing.assert_allclose(ours.predict(A), theirs.predict(A), rtol=1e-5)


@pytest.mark.filterwarnings("error")
def test_large_counts_and_offsets_do_not_overflow():
    plain = bp.solve(A, b, lam=0.05, **POISSON)
    large = bp.solve(A, 1e15 * b, lam=0.05e15, **POISSON)
    shifted = bp.solve(A, b, lam=0.05, offset=np.full(len(b), 2000.0), **POISSON)
    np.testing.assert_allclose([large.x, shifted.x], [plain.x] * 2, atol=1e-6)
    assert large.intercept - np.log(1e15) == pytest.approx(plain.intercept, abs=1e-6)
    assert shifted.intercept + 2000 == pytest.approx(plain.intercept, abs=1e-6)


def test_large_counts_without_an_intercept():
    result = bp.solve(np.abs(A), 1e6 * b, loss="poisson", penalty=bp.L1(), lam_ratio=0.05)
    assert_stationary(np.abs(A), 1e6 * b, result, bp.L1(), "poisson")


def test_a_negative_count_is_refused_by_row():
    with pytest.raises(bp.InputError, match="holds -1 at row 7"):
        bp.solve(A, np.where(np.arange(len(b)) == 7, -1, b), lam=0.1, **POISSON)
