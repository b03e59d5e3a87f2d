"""The default method ends at a coordinate-wise minimum, under every option."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers.truth import PENALTIES, assert_coordinatewise_minimum, regression
from hypothesis import given, settings
from hypothesis import strategies as st

import bpiree_dist as bp

LOSSES = ["squared", "logistic", "huber", "cauchy"]


@pytest.mark.filterwarnings("ignore:.*separable:bpiree_dist.errors.ConvergenceWarning")
@settings(max_examples=250)
@given(
    seed=st.integers(0, 10**6),
    penalty=st.sampled_from(PENALTIES),
    loss=st.sampled_from(LOSSES),
    ratio=st.sampled_from([0.6, 0.2, 0.03]),
    switches=st.tuples(*[st.booleans()] * 7),
)
def test_any_combination_of_options(seed, penalty, loss, ratio, switches):
    intercept, standardize, positive, weighted, factored, sparse, small_pool = switches
    rng = np.random.default_rng(seed)
    A, b, _ = regression(n=50, q=int(rng.choice([20, 200])), seed=seed, rho=rng.choice([0, 0.9]), noise=0.5)
    A = (A + rng.normal(size=A.shape[1])) * np.exp(rng.normal(size=A.shape[1])) * (rng.random(A.shape) < 0.7)
    b = (b > np.median(b)).astype(float) if loss == "logistic" else b + 2
    options = dict(loss=loss, intercept=intercept, standardize=standardize, positive=positive)
    if weighted:
        options["sample_weight"] = rng.integers(0, 4, len(b))
    if factored:
        options["penalty_factor"] = np.append([0, 0], rng.uniform(0.3, 3, A.shape[1] - 2))
    method = bp.WorkingSet(pool_size=5 if small_pool else None)
    result = bp.solve(
        sp.csr_array(A) if sparse else A, b, penalty=penalty, lam_ratio=ratio, method=method, **options
    )
    if result.status is bp.Status.SEPARABLE:
        assert loss == "logistic" and (factored or isinstance(penalty, bp.MCP | bp.SCAD))
    else:
        assert result.converged and result.optimality <= 1e-8
        assert_coordinatewise_minimum(A, b, result, penalty, **options)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
def test_lam_max_is_where_the_first_entry_enters(penalty, loss):
    A, b, _ = regression(seed=1, noise=2.0)
    A, b = A * np.geomspace(0.01, 10, A.shape[1]) + 1, b > 0.5 if loss == "logistic" else b
    factor = np.append(0, np.random.default_rng(0).uniform(0.5, 2, A.shape[1] - 1))
    for options in (
        {},
        {"intercept": True, "penalty_factor": factor},
        {"standardize": True, "positive": True},
    ):
        options = {"loss": loss, **options}
        at = bp.solve(A, b, penalty=penalty, lam_ratio=1.0, **options)
        penalised = options.get("penalty_factor", np.ones(len(at.x))) > 0
        assert not at.x[penalised].any()
        assert_coordinatewise_minimum(A, b, at, penalty, **options)
        assert bp.solve(A, b, penalty=penalty, lam=0.999 * at.lam_max, **options).x[penalised].any()


@pytest.mark.parametrize("name", ["riboflavin", "cookie_nir", "mice_eqtl", "colon"])
@pytest.mark.parametrize("penalty", [bp.Lp(0.5), bp.Log(0.1), bp.L1()], ids=repr)
def test_real_data(shared_data, name, penalty):
    data = np.load(shared_data / "sets" / f"{name}.npz")
    A, b = data["A"], data["B"].reshape(len(data["A"]), -1)[:, 0]
    for options in ({}, {"intercept": True, "standardize": True}):
        options["loss"] = "logistic" if name == "colon" else "squared"
        result = bp.solve(A, b, penalty=penalty, lam_ratio=0.002, **options)
        assert_coordinatewise_minimum(A, b, result, penalty, **options)


@pytest.mark.parametrize("penalty", [bp.Lp(0.5), bp.Log(0.1), bp.L1()], ids=repr)
def test_a_working_set_beyond_the_budget_is_streamed(penalty):
    A, b, x = regression(n=1500, q=400, k=150, noise=0.5)
    options = {"intercept": True, "standardize": True}
    result = bp.solve(A, b, penalty=penalty, lam_ratio=0.01, memory="2MB", threads=1, **options)
    assert A[:, result.x != 0].nbytes > 1e6  # the share of the budget that a job has
    assert (result.x[x != 0] != 0).all()
    assert_coordinatewise_minimum(A, b, result, penalty, **options)


def test_swaps_find_the_best_subset_more_often():
    from itertools import combinations

    def best_objective(A, b, lam):  # ℓp with a tiny p is nearly a count of nonzeros
        subsets = (list(s) for k in range(1, 5) for s in combinations(range(A.shape[1]), k))
        fits = ((A[:, s], np.linalg.lstsq(A[:, s], b)[0]) for s in subsets)
        return min(0.5 * ((M @ x - b) ** 2).sum() + lam * (np.abs(x) ** 0.01).sum() for M, x in fits)

    hits = {True: 0, False: 0}
    for seed in range(12):
        A, b, _ = regression(n=30, q=12, k=3, seed=seed, rho=0.9, noise=0.5)
        best = best_objective(A, b, 1.0)
        for swaps in hits:
            result = bp.solve(A, b, penalty=bp.Lp(0.01), lam=1.0, method=bp.WorkingSet(search=swaps))
            hits[swaps] += result.objective <= best * (1 + 1e-9)
    assert hits[True] >= 10 and hits[True] > hits[False]


def test_the_order_of_steps_keeps_the_t_rule():
    """Scans are a bounded number of steps apart, and no entry wants to move for long without a step."""
    A, b, _ = regression(n=150, q=512, k=60, noise=1.0)
    lam, violators = 0.02 * np.abs(A.T @ b).max(), []

    def note_violators(state):
        violators.append(
            set(np.flatnonzero((np.abs(A.T @ (A @ state.x - b)) > lam * 1.000001) & (state.x == 0)))
        )

    method = bp.WorkingSet(pool_size=1, record_steps=True)
    result = bp.solve(A, b, penalty=bp.L1(), lam=lam, method=method, callback=note_violators)
    assert [step.kind for step in result.steps] == ["scan"] + ["refine", "scan"] * (result.sweeps - 1)
    refines = result.steps[1::2]
    assert all(set(step.stepped) <= set(step.pool) for step in refines)
    assert all(len(step.stepped) <= 1400 * len(step.pool) for step in refines)
    assert set(np.flatnonzero(result.x)) <= set(np.concatenate([step.stepped for step in refines]))
    waiting = [wanting - set(step.pool) for wanting, step in zip(violators, refines, strict=False)]
    longest_wait = int(np.log2(A.shape[1]))
    assert waiting[0] and waiting[1] and not violators[-1]
    assert not any(set.intersection(*[*waiting, set()][k : k + longest_wait]) for k in range(len(waiting)))


@pytest.mark.parametrize("lam", [1e-3, 1e-7])
def test_exact_recovery_from_few_rows_at_a_tiny_lam(lam):
    A, _, X = regression(n=100, q=4000, k=9, t=10, noise=0.0)
    X *= np.random.default_rng(0).random(X.shape)
    np.testing.assert_allclose(bp.solve(A, A @ X, penalty=bp.Lp(0.5), lam=lam).x, X, atol=1e-3)


def test_uncentred_columns_with_as_many_nonzeros_as_rows_take_few_sweeps():
    A, b, _ = regression(n=100, q=900, rho=0.9)
    result = bp.solve(A + 100, b + 3, penalty=bp.L1(), lam_ratio=1e-5, standardize=True, max_sweeps=3)
    assert_coordinatewise_minimum(A + 100, b + 3, result, bp.L1(), standardize=True)
