"""Inside scikit-learn's tools the estimators give what `Lasso` gives, and get their metadata."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.ensemble import BaggingClassifier, BaggingRegressor
from sklearn.linear_model import Lasso
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    cross_val_predict,
    cross_val_score,
    learning_curve,
    permutation_test_score,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import bpiree_dist as bp

N = 90
RNG = np.random.default_rng(0)
PEOPLE = pd.Index([f"p{i}" for i in range(N)], name="IID")
X = pd.DataFrame(RNG.standard_normal((N, 6)), PEOPLE).add_prefix("v")
Y = X.v1 - X.v2 + 0.3 * RNG.standard_normal(N)
GROUPED = {"groups": np.arange(N) % 6, "cv": GroupKFold(3)}
ROWS = {
    "offset": pd.Series(RNG.uniform(0, 2, N), PEOPLE),
    "covariates": pd.DataFrame({"age": RNG.normal(size=N), "site": RNG.choice(["n", "s"], N)}, PEOPLE),
    "sample_weight": pd.Series(RNG.uniform(1, 2, N), PEOPLE),
}
Z = (Y + ROWS["offset"] + ROWS["covariates"].age).to_numpy()
MODELS = {
    "counts": (bp.SparseRegressor(bp.L1(), loss="poisson"), RNG.poisson(np.exp(Z / 2))),
    "classes": (bp.SparseClassifier(bp.L1()), Z + RNG.logistic(size=N) > 1),
    "times": (bp.SparseCox(bp.L1()), np.c_[RNG.exponential(np.exp(-Z)), np.arange(N) % 4 > 0]),
    "chosen": (bp.SparseRegressorCV(bp.L1(), n_alphas=4, cv=2), Z),
}
TOOLS = {
    "permutations": lambda model, y: np.hstack(
        permutation_test_score(model, X, y, n_permutations=4, **GROUPED)
    ),
    "scores": lambda model, y: cross_val_score(model, X, y, **GROUPED),
    "predictions": lambda model, y: cross_val_predict(model, X, y, **GROUPED),
    "search": lambda model, y: GridSearchCV(model, {"alpha": [0.01, 0.3]}, cv=3).fit(X, y).predict(X),
    "curve": lambda model, y: learning_curve(model, X, y, train_sizes=[0.5, 1.0], cv=3)[2],
    "pipeline": lambda model, y: cross_val_score(
        make_pipeline(StandardScaler().set_output(transform="pandas"), model), X, y, **GROUPED
    ),
    "bagging": lambda model, y: BaggingRegressor(model, 3, random_state=0).fit(X, y).predict(X),
}


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


@pytest.mark.parametrize("tool", TOOLS.values(), ids=TOOLS)
@pytest.mark.parametrize(
    "y", [Y, Y.iloc[np.arange(N) // 6 * 6 + np.arange(N) % 6 ^ 1]], ids=["same", "swapped"]
)
def test_they_give_what_lasso_gives(tool, y):
    wanted = tool(Lasso(0.05, tol=1e-12), y)
    np.testing.assert_allclose(tool(bp.SparseRegressor(bp.L1(), 0.05), y), wanted, atol=1e-5)


def test_a_shuffled_y_is_never_paired_in_silence(caplog):
    model, shuffled = bp.SparseRegressor(bp.L1()), Y.sample(frac=1, random_state=0)
    wanted = clone(model).fit(X, Y).coef_
    assert not caplog.text
    for own in (clone(model), make_pipeline(clone(model))):
        np.testing.assert_allclose(own.fit(X, shuffled).predict(X), clone(model).fit(X, Y).predict(X))
    np.testing.assert_allclose(clone(model).fit(X, shuffled).coef_, wanted)
    assert "y is put in the order of X by label" in caplog.text and "although" not in caplog.text
    GridSearchCV(model, {"alpha": [0.1]}, cv=2).fit(X, shuffled)
    assert "y is paired with X by position, although their labels differ" in caplog.text


@pytest.mark.parametrize(("model", "y"), MODELS.values(), ids=MODELS)
def test_metadata_reach_fit_and_score(model, y, routing):
    def part(rows):
        return {name: values.iloc[rows] for name, values in ROWS.items()}

    wanted = [
        clone(model).fit(X.iloc[train], y[train], **part(train)).score(X.iloc[test], y[test], **part(test))
        for train, test in KFold(3).split(X)
    ]
    model = clone(model).set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
    np.testing.assert_allclose(cross_val_score(model, X, y, cv=KFold(3), params=ROWS), wanted)
    search = GridSearchCV(make_pipeline(model), {}, cv=KFold(3)).fit(X, y, **ROWS)
    assert search.best_score_ == pytest.approx(np.mean(wanted))


def test_metadata_reach_predictions_under_their_alias(routing):
    model, y = MODELS["classes"]
    offset = ROWS["offset"].to_numpy()
    wanted = clone(model).fit(X, y, offset=offset).predict_proba(X, offset=offset)
    aliased = clone(model).set_fit_request(offset="prior").set_predict_proba_request(offset="prior")
    pipeline = clone(make_pipeline(aliased)).fit(X, y, prior=offset)
    np.testing.assert_allclose(pipeline.predict_proba(X, prior=offset), wanted)
    bag = BaggingClassifier(model, 1, bootstrap=False).fit(X, y, offset=offset)
    np.testing.assert_allclose(bag.predict_proba(X, offset=offset), wanted)


@pytest.mark.parametrize("name", ["offset", "covariates"])
@pytest.mark.parametrize("is_routed", [False, True])
def test_a_scorer_that_lacks_them_is_refused(name, is_routed):
    options = {"params": {name: ROWS[name]}, "scoring": "r2" if is_routed else None, "error_score": "raise"}
    with (
        sklearn.config_context(enable_metadata_routing=is_routed),
        pytest.raises(bp.InputError, match=f"fitted with {name}, but is scored without") as caught,
    ):
        cross_val_score(bp.SparseRegressor(bp.L1()), X, Z, **options)
    assert ("enable_metadata_routing" in str(caught.value)) != is_routed


def test_a_file_of_covariates_pairs_by_identifier(tmp_path):
    ROWS["covariates"].sample(frac=1, random_state=0).to_csv(file := tmp_path / "covariates.csv")
    found, wanted = (
        bp.SparseRegressor(bp.L1()).fit(X, Z, **rows).predict(X, **rows)
        for rows in ({"offset": ROWS["offset"], "covariates": given} for given in (file, ROWS["covariates"]))
    )
    np.testing.assert_allclose(found, wanted)
