"""A covariate that adds nothing on the rows of one task or fold gets 0, as in a separate fit."""

import numpy as np
import pandas as pd
import pytest

import bpiree_dist as bp

N = 200
RNG = np.random.default_rng(3)
G = RNG.binomial(2, 0.3, (N, 15)).astype(float)
HAS = np.arange(N) >= 80
AGE = RNG.uniform(40, 70, N)
Z = G[:, 1] - G[:, 2] + 0.05 * (AGE - 55) + RNG.normal(size=N)
SITE = RNG.choice(["b", "c", "d"], N)
TABLES = {  # each with what a separate fit on the rows HAS would keep
    "constant": ({"sex": 1.0 + HAS, "age": AGE}, ["age"]),
    "zero": ({"age": AGE, "dose": AGE**2 * ~HAS, "pc": G[:, 3] + RNG.random(N)}, ["age", "pc"]),
    "follows": ({"age": AGE, "onset": np.where(HAS, AGE - 5, 30.0), "pc": RNG.random(N)}, ["age", "pc"]),
    "text": ({"sex": np.where(HAS, "m", "f"), "age": AGE}, ["age"]),
    "reference": ({"site": np.where(np.arange(N) < 30, "a", SITE), "age": AGE}, ["site", "age"]),
}
RESPONSES = {"squared": Z, "huber": Z, "logistic": (Z > 0) * 1.0, "poisson": np.floor(np.exp(Z / 2))}


def coefficients(fit, values):
    return {name: value for name, value in zip(fit.covariate_names, values, strict=True) if value}


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize(
    "options",
    [
        {"loss": "squared", "lam": 5},
        {"loss": "squared", "lam": 5, "positive": True, "method": bp.WorkingSet(pool_size=3)},
        {"loss": "huber", "lam": 5, "standardize": True},
        {"loss": "logistic", "lam": 0.01, "penalty": bp.Groups(bp.L1(), 3)},
        {"loss": "poisson", "lam": 0.01, "method": bp.WorkingSet(pool_size=3)},
    ],
    ids=lambda options: options["loss"],
)
def test_in_a_task(kind, options, caplog):
    table, kept = pd.DataFrame(TABLES[kind][0]), TABLES[kind][1]
    y = RESPONSES[options["loss"]]
    options = {"penalty": bp.L1(), "intercept": True, "tol": 1e-10} | options
    traits = pd.DataFrame({"all": y, "some": np.where(HAS, y, np.nan)})
    both = bp.solve(G, traits, covariates=table, drop_missing="per_task", **options)
    assert "on the rows of task 'some', these covariates are constant" in caplog.text
    whole = bp.solve(G, y, covariates=table, **options)
    part = bp.solve(G[HAS], y[HAS], covariates=table[HAS][kept], **options)
    for task, alone in enumerate([whole, part]):
        found = coefficients(both, both.covariate_coefficients[:, task])
        assert found == pytest.approx(coefficients(alone, alone.covariate_coefficients), abs=1e-5)
        np.testing.assert_allclose(both.x[:, task], alone.x, atol=1e-5)
        assert both.intercept[task] == pytest.approx(alone.intercept, abs=1e-4)


@pytest.mark.parametrize("kind", ["constant", "zero", "follows", "text"])
@pytest.mark.parametrize("loss", ["squared", "logistic", "multinomial", "cox"])
def test_in_a_fold(kind, loss):
    table, kept = pd.DataFrame(TABLES[kind][0]), TABLES[kind][1]
    y = RESPONSES | {"multinomial": np.digitize(Z, [-1, 1]), "cox": np.c_[np.exp(-Z), np.arange(N) % 4 > 0]}
    lams = np.array([5.0, 1.0, 0.001]) / (1 if loss == "squared" else N)
    options = {"penalty": bp.L1(), "loss": loss, "intercept": loss != "cox", "lams": lams, "folds": ~HAS}
    found, wanted = (bp.cross_validate(G, y[loss], covariates=c, **options) for c in (table, table[kept]))
    np.testing.assert_allclose(found.losses, wanted.losses, rtol=1e-5)


def test_a_start_keeps_its_meaning():
    table = pd.DataFrame(TABLES["follows"][0])
    options = {"covariates": table, "penalty": bp.L1(), "lam": 5, "intercept": True}
    traits = np.c_[Z, np.where(HAS, Z, np.nan)]
    fit = bp.solve(G, traits, drop_missing="per_task", **options)
    again = bp.solve(G, traits, drop_missing="per_task", x0=bp.solve(G, np.c_[Z, Z], **options), **options)
    np.testing.assert_allclose(again.covariate_coefficients, fit.covariate_coefficients, atol=1e-5)
    assert again.covariate_coefficients[1, 1] == 0
