"""A sample of rows proves a minimum in the ordinary case, and never where there is none."""

import numpy as np
import pytest

import bpiree_dist as bp
from bpiree_dist.fitting import unpenalised

N = 4000
RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(N, 3))
CENTRE = np.where(np.arange(N) < 12, "tiny", RANDOM.choice(["north", "south"], N))
COVARIATES = {"centre": CENTRE, "age": RANDOM.normal(size=N)}
TIMES = RANDOM.exponential(size=N)
LOSSES = {
    "logistic": lambda cases: cases,
    "poisson": lambda cases: 2 * cases,
    "multinomial": lambda cases: np.where(cases, 2, np.arange(N) % 2),
    "cox": lambda cases: np.c_[TIMES, cases],
}


def fit(loss, tiny_cases, **options):
    cases = np.r_[np.arange(12) < tiny_cases, RANDOM.random(N - 12) < 0.1]
    options |= {"penalty": bp.L1(), "lam": 0.1, "intercept": loss != "cox"}
    return bp.solve(A, LOSSES[loss](cases), loss=loss, covariates=COVARIATES, **options)


@pytest.mark.parametrize("loss", LOSSES)
def test_one_case_in_a_small_level_needs_no_search_of_all_rows(loss, monkeypatch):
    monkeypatch.setattr(unpenalised, "find_recession", lambda *_: pytest.fail("all rows were searched"))
    assert fit(loss, 1).converged


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("tiny_cases", [0, 1], ids=["no case", "a case without weight"])
def test_a_level_without_cases_is_still_named(loss, tiny_cases, caplog):
    fit(loss, tiny_cases, sample_weight=np.arange(N) > 0)
    assert "tiny" in caplog.text and "no finite best value" in caplog.text
