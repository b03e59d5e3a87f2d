"""A level with no cases, counts or events is named, and X is that of the other rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

import bpiree_dist as bp

N = 240
RNG = np.random.default_rng(0)
G = RNG.binomial(2, 0.3, (N, 20)).astype(float)
Z = 1.2 * G[:, 1] - 1.2 * G[:, 2]
AGE = RNG.uniform(40, 70, N)
CENTRE = RNG.choice(["north", "south"], N)
FEW, HALF, NONE = (np.arange(N) < count for count in (12, N // 2, 0))
TINY = pd.DataFrame({"age": AGE, "centre": np.where(FEW, "tiny", CENTRE)})
FIRST = pd.DataFrame({"age": AGE, "centre": np.where(FEW, "alpha", CENTRE)})
TABLES = {
    "'centre=tiny'": (TINY, FEW),
    "'centre=alpha'": (FIRST, FEW),
    "'sex'": (pd.DataFrame({"age": AGE, "sex": 1.0 + HALF, "centre": CENTRE}), HALF),
    "'centre_north', 'centre_south'": (pd.get_dummies(FIRST, drop_first=True).astype(float), FEW),
}
LASSO = {"penalty": bp.L1(), "loss": "logistic", "intercept": True}


def responses(loss, spared):
    rng = np.random.default_rng(1)
    if loss == "cox":
        return np.c_[rng.exponential(np.exp(-Z)), (rng.random(N) < 0.7) & ~spared]
    return rng.poisson(np.exp(Z)) * ~spared if loss == "poisson" else (rng.random(N) < expit(Z)) & ~spared


@pytest.mark.parametrize("loss", ["logistic", "poisson", "cox"])
@pytest.mark.parametrize("named", TABLES)
def test_the_path_is_that_of_the_other_rows(loss, named, caplog):
    table, spared = TABLES[named]
    y = responses(loss, spared)
    options = {"penalty": bp.L1(), "loss": loss, "intercept": loss != "cox"}
    path = bp.solve_path(G, y, covariates=table, n_lams=8, method=bp.WorkingSet(pool_size=3), **options)
    assert len(path) == 8 and path.converged
    assert f" {named} can set apart rows" in caplog.text
    lams = path.lams / (~spared).mean()
    wanted = bp.solve_path(G[~spared], y[~spared], covariates=table[~spared], lams=lams, **options)
    np.testing.assert_allclose([point.x for point in path], [point.x for point in wanted], atol=1e-6)


def test_bpiree_converges_beside_a_level_too_unless_it_is_a_column_of_a(caplog):
    y = responses("logistic", FEW)
    options = {"method": bp.BPIREe(), "lam": 0.03, "tol": 1e-2, **LASSO}
    result = bp.solve(G, y, covariates=TINY, **options)
    assert result.converged
    assert " 'centre=tiny' can set apart rows" in caplog.text
    wanted = bp.solve(G[~FEW], y[~FEW], covariates=TINY[~FEW], lam=0.03 / (~FEW).mean(), **LASSO)
    np.testing.assert_allclose(result.x, wanted.x, atol=0.01)
    with pytest.warns(bp.ConvergenceWarning, match="unpenalised column"):
        among_features = bp.solve(np.c_[G, FEW], y, penalty_factor=np.r_[np.ones(20), 0], **options)
    assert among_features.status is bp.Status.SEPARABLE


@pytest.mark.parametrize("loss", ["logistic", "poisson", "cox"])
def test_sound_covariates_are_not_accused(loss, caplog):
    table = TINY.assign(skewed=np.exp(3 * G[:, 5] + AGE / 10))
    bp.solve(G, responses(loss, NONE), covariates=table, penalty=bp.L1(), loss=loss, lam_ratio=0.5)
    assert not caplog.text


def test_a_level_that_lacks_one_of_many_classes(caplog):
    labels = np.where(FEW, np.arange(N) % 2, np.digitize(Z + RNG.logistic(size=N), [-0.7, 0.7]))
    path = bp.solve_path(G, labels, covariates=TINY, n_lams=6, **LASSO | {"loss": "multinomial"})
    assert len(path) == 6 and "'centre=tiny' can set apart rows in which some class" in caplog.text
    fit = path[2]
    slopes = G.T @ (np.eye(3)[labels] - softmax(fit.predict(G, covariates=TINY), axis=1)) / N
    assert fit.nonzeros and np.abs(slopes).max() < fit.lam + 1e-6
    np.testing.assert_allclose(slopes[fit.x != 0], fit.lam * np.sign(fit.x[fit.x != 0]), atol=1e-6)


def test_an_unpenalised_column_of_a_is_named_and_ends_nothing():
    y = responses("logistic", FEW)
    A = pd.DataFrame(G).add_prefix("v").assign(tiny=FEW * 1.0)
    options = LASSO | {"penalty_factor": np.arange(21) < 20, "method": bp.WorkingSet(pool_size=3)}
    with pytest.warns(bp.ConvergenceWarning, match="the unpenalised column 'tiny'") as caught:
        path = bp.solve_path(A, y, n_lams=8, **options)
    assert len(path) == 8 and "L1" not in str(caught[0].message)
    wanted = bp.solve(G[~FEW], y[~FEW], lam=path.lams[-1] / (~FEW).mean(), **LASSO)
    np.testing.assert_allclose(path[-1].x[:20], wanted.x, atol=1e-6)
    assert bp.solve(A, y, lam=0.01, positive=True, **options).converged  # it may not go to −∞ there


def test_a_covariate_that_explains_everything():
    with pytest.raises(bp.InputError, match="all rows are separable along the covariate 'age'"):
        bp.solve(G, AGE > 55, covariates={"age": AGE}, lam=0.01, **LASSO)
    with pytest.raises(bp.InputError, match="all rows are separable along the covariate 'age',"):
        bp.solve(G, np.c_[np.exp(-AGE / 10), ~NONE], covariates=TINY, loss="cox", penalty=bp.L1(), lam=0.01)
    traits = pd.DataFrame({"old": AGE > 55, "ill": responses("logistic", NONE)})
    with pytest.warns(bp.ConvergenceWarning, match="rows of task 'old' are separable along the covariate"):
        path = bp.solve_path(G, traits, covariates={"age": AGE}, n_lams=6, **LASSO)
    alone = bp.solve_path(G, traits.ill, covariates={"age": AGE}, n_lams=6, **LASSO)
    np.testing.assert_allclose([point.x[:, 1] for point in path], [point.x for point in alone], atol=1e-6)


def test_a_separable_task_is_named_and_does_not_end_the_path_of_another(tmp_path):
    traits = pd.DataFrame({"ill": responses("logistic", NONE), "carrier": G[:, 7] > 0})
    options = LASSO | {"penalty": bp.MCP(3), "standardize": True}
    with pytest.warns(bp.ConvergenceWarning, match="separable.* of task 'carrier'"):
        path = bp.solve_path(G, traits, n_lams=10, out=tmp_path / "path", **options)
    alone = bp.solve_path(G, traits.ill, lams=path.lams, **options)
    assert len(path) == 10 and "'carrier'" in bp.load_result(tmp_path / "path")[-1].message
    np.testing.assert_allclose(path[-1].x[:, 0], alone[-1].x, atol=1e-5)


def test_the_only_case_of_a_level_is_not_scored_by_the_fold_that_never_saw_one(caplog):
    traits = pd.DataFrame({"common": responses("logistic", NONE), "rare": responses("logistic", FEW)})
    traits.loc[0, "rare"] = True
    test = np.arange(N) % 3 == 0
    options = LASSO | {"lams": [0.05, 0.01, 0.0001]}
    cv = bp.cross_validate(G, traits, covariates=TINY, folds=test, **options)
    assert (
        "coefficient of task 'rare' no finite best value" in caplog.text
        and "contradict it (1)" in caplog.text
    )
    for task, scored in enumerate([test, test & (np.arange(N) > 0)]):
        y = traits.to_numpy()[:, task]
        path = bp.solve_path(G[~test], y[~test], covariates=TINY[~test], **options)
        z = path.predict(G[scored], covariates=TINY[scored].reset_index(drop=True))
        wanted = (np.logaddexp(0, z) - y[scored] * z).mean(axis=1)
        np.testing.assert_allclose(cv.losses[:, 0, task], wanted, atol=1e-6)


def test_a_stalled_fit_is_not_told_to_standardise_twice():
    with pytest.warns(bp.ConvergenceWarning, match=r"Rounding.* Loosen tol\.$"):
        bp.solve(G, Z + AGE, penalty=bp.L1(), lam=1.0, tol=1e-30, standardize=True)
