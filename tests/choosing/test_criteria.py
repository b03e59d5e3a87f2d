"""`path.select`, a path's losses and sizes, and `summary`."""

from math import comb, log
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers.models import loss_and_gradient, sample
from helpers.paper_cases import LogCosh
from helpers.truth import regression
from sklearn.metrics import d2_tweedie_score, r2_score

import bpiree_dist as bp


def gaussian_criteria(residuals, n_coefficients, n_choices):
    """AIC, BIC and EBIC. `n_choices` is the number of supports like this one."""
    misfit = residuals.size * log((residuals**2).mean())
    bic = misfit + n_coefficients * log(len(residuals))
    return misfit + 2 * n_coefficients, bic, bic + 2 * log(n_choices)


@pytest.mark.parametrize("penalty", [bp.L1(), bp.Lp(0.5), bp.L0()], ids=repr)
@pytest.mark.filterwarnings("ignore:The .?IC is least at the end")
def test_the_criteria_are_those_of_the_textbooks(penalty):
    A, b, _ = regression(noise=0.5)
    path = bp.solve_path(A, b, penalty=penalty, intercept=True, max_nonzeros=14, l2=0.5)
    residuals = path.predict(A) - b
    sizes = [point.nonzeros for point in path]
    np.testing.assert_allclose(path.losses, (residuals**2).sum(axis=1) / 2)
    assert path.sizes.tolist() == sizes
    truth = np.array([gaussian_criteria(r, k, comb(300, k)) for r, k in zip(residuals, sizes, strict=True)])
    for name, values in zip(("aic", "bic", "ebic"), truth.T, strict=True):
        np.testing.assert_allclose(path.criterion(name), values)
        np.testing.assert_allclose(path.select(name).x, path[values.argmin()].x, atol=1e-9)
    np.testing.assert_allclose(path.criterion("ebic", gamma=0.5), truth[:, 1:].mean(axis=1))


def test_ebic_is_no_worse_than_at_the_true_support():
    A, b, x = regression(noise=0.3)
    chosen = bp.solve_path(A, b, penalty=bp.L0(), max_nonzeros=12).select()
    residuals = A[:, x != 0] @ np.linalg.lstsq(A[:, x != 0], b)[0] - b
    ours = gaussian_criteria(chosen.predict(A) - b, chosen.nonzeros, comb(300, chosen.nonzeros))
    assert ours[2] <= gaussian_criteria(residuals, 6, comb(300, 6))[2] + 1e-9
    assert chosen.x[x != 0].all()


def test_without_noise_the_sparsest_exact_fit_is_chosen():
    A, b, x = regression(noise=0.0)
    path = bp.solve_path(A, b, penalty=bp.L0(), lam_min_ratio=1e-6)
    assert np.array_equal(path.select().x != 0, x != 0)


@pytest.mark.parametrize("loss", ["logistic", "poisson", "cox", "multinomial"])
def test_a_likelihoods_criterion_differs_from_its_formula_by_a_constant(loss):
    A, b = sample(loss)
    path = bp.solve_path(
        A, b, penalty=bp.Lp(0.5), loss=loss, intercept=loss != "cox", n_lams=8, lam_min_ratio=0.2
    )
    truth = []
    for point in path:
        mean = loss_and_gradient(loss, point.predict(A).reshape(80, -1), b, np.ones(80))[0]
        shared = np.count_nonzero(point.x.all(axis=1)) if loss == "multinomial" else 0
        truth.append(160 * mean + log(80) * (point.nonzeros - shared))
    assert len(set(path.sizes)) > 2
    assert np.ptp(path.criterion("bic") - truth) < 1e-7


def test_rows_and_groups_count_as_one_choice_and_many_coefficients():
    A, B, _ = regression(q=60, t=3, k=2, noise=0.5)
    path = bp.solve_path(A, B, penalty=bp.Rows(bp.Groups(bp.Lp(0.5), 2)), n_lams=12, lam_min_ratio=0.01)
    sizes = [point.x.reshape(30, -1).any(axis=1).sum() for point in path]
    assert path.sizes.tolist() == sizes
    truth = [
        gaussian_criteria(z - B, 6 * k, comb(30, k))[2] for z, k in zip(path.predict(A), sizes, strict=True)
    ]
    np.testing.assert_allclose(path.criterion(), truth)


def test_each_task_chooses_by_its_own_rows_and_columns():
    A, B, X = regression(q=100, t=3, k=3, noise=0.2)
    B[:, 1] *= 0.3
    B[:15, 2] = np.nan
    allowed = (X != 0) | (np.arange(100)[:, None] < [100, 50, 20])
    options = {"penalty": bp.L0(), "intercept": True, "lams": np.geomspace(200, 0.004, 30)}
    path = bp.solve_path(A, B, allowed=allowed, drop_missing="per_task", **options)
    chosen = path.select()
    for task, rows in enumerate(~np.isnan(B.T)):
        alone = bp.solve_path(A[rows][:, allowed[:, task]], B[rows, task], **options)
        np.testing.assert_allclose(path.criterion()[:12, task], alone.criterion()[:12])
        np.testing.assert_allclose(chosen.x[allowed[:, task], task], alone.select().x, atol=1e-8)
        assert chosen.lam[task] == alone.select().lam
    assert chosen.loss == pytest.approx(np.nansum((chosen.predict(A) - B) ** 2) / 2)


def test_whole_weights_count_as_rows_and_others_are_relative():
    A, b, _ = regression(q=30, noise=0.5)
    counts = np.arange(60) % 3
    lams = np.geomspace(100, 2, 6)
    repeated = bp.solve_path(A.repeat(counts, axis=0), b.repeat(counts), penalty=bp.L1(), lams=lams)
    weighted = bp.solve_path(A, b, penalty=bp.L1(), lams=lams, sample_weight=counts)
    np.testing.assert_allclose(weighted.criterion(), repeated.criterion())
    plain = bp.solve_path(A, b, penalty=bp.L1(), lams=lams)
    as_mean = bp.solve_path(A, b, penalty=bp.L1(), lams=lams / 60, sample_weight=np.full(60, 1 / 60))
    np.testing.assert_allclose(as_mean.criterion(), plain.criterion())


def test_a_choice_at_the_end_of_the_path_warns():
    A, b, _ = regression(noise=0.5)
    with pytest.warns(UserWarning, match="EBIC is least at the end"):
        bp.solve_path(A, b, penalty=bp.L0(), max_nonzeros=4).select()


def test_ebic_does_not_follow_a_path_into_interpolation():
    A, b, x = regression(n=80, q=200, k=4, noise=0.5)
    path = bp.solve_path(A, b, penalty=bp.L0())
    assert path.sizes[path.criterion().argmin()] > 25
    with pytest.warns(UserWarning, match="minimum before that rise"):
        assert np.array_equal(path.select().x != 0, x != 0)


def test_a_separable_point_is_never_chosen():
    A, b, _ = regression(q=20, k=2)
    with pytest.warns(bp.ConvergenceWarning):
        path = bp.solve_path(A, b > 0, penalty=bp.L0(), loss="logistic", lams=np.geomspace(0.5, 0.01, 12))
    assert path[-1].status is bp.Status.SEPARABLE
    assert path.losses[-1] < 1e-6 and path.criterion("aic")[-1] == np.inf
    assert path.select("aic").converged


def test_what_has_no_criterion_is_refused():
    A, b, _ = regression()
    path = bp.solve_path(A, b, penalty=bp.L1(), n_lams=3)
    with pytest.raises(bp.InputError, match="'ebic', 'bic', 'aic'"):
        path.select("cp")
    with pytest.raises(bp.InputError, match="gamma"):
        path.select("bic", gamma=0.5)
    with pytest.raises(bp.InputError, match="loss of your own"):
        bp.solve_path(A, b, penalty=bp.L1(), lams=[50.0], loss=LogCosh()).select()
    old = bp.load_result(Path(__file__).parents[1] / "reports" / "format_3" / "path.result")
    with pytest.raises(bp.InputError, match="holds no losses"):
        old.select()
    assert "explained" not in old[1].summary()


@pytest.mark.parametrize("method", [bp.WorkingSet(), bp.BPIREe()], ids=repr)
def test_a_summary_tells_what_is_explained_and_by_which_features(method):
    A, b, _ = regression(q=30, noise=0.5)
    frame = pd.DataFrame(A).add_prefix("gene")
    result = bp.solve(frame, b + 5, penalty=bp.Lp(0.5), lam=5.0, intercept=True, method=method)
    assert result.explained == pytest.approx(r2_score(b + 5, result.predict(frame)))
    lines = result.summary(rows=2).splitlines()
    assert "Squared(), Lp(p=0.5" in lines[1]
    assert any(f"{result.explained:.2%} of the sum of squares" in line for line in lines)
    assert [line.split()[0] for line in lines[-2:]] == [f"gene{k}" for k in np.argsort(-np.abs(result.x))[:2]]


def test_under_counts_it_is_the_deviance_that_is_explained():
    A, b = sample("poisson")
    result = bp.solve(A, b, penalty=bp.L1(), loss="poisson", lam_ratio=0.2, intercept=True)
    assert result.explained == pytest.approx(d2_tweedie_score(b, result.predict_mean(A), power=1))
