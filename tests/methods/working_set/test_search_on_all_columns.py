"""The minima on matrices that need a working set. Each claim is also shown to fail without the search."""

import re
import warnings
from itertools import combinations

import numpy as np
import pytest
from helpers.objective import assert_minimum
from helpers.truth import regression

import bpiree_dist as bp

HALF = bp.Lp(0.5)
PLAIN = bp.WorkingSet(search=False)


def padded(A):
    """With zeros, to just beyond what is taken whole."""
    return np.pad(A, [(0, 0), (0, max(1_100_000 // len(A) - A.shape[1], 0))])


def solve_wide(A, B, **options):
    """Holds that no working set was all of A."""
    method = options.pop("method", bp.WorkingSet())
    method = bp.WorkingSet(pool_size=method.pool_size, search=method.search, record_steps=True)
    result = bp.solve(A, B, method=method, **options)
    assert result.converged
    assert 2 * max(len(step.pool) for step in result.steps if step.kind == "refine") < A.shape[1]
    return result


def alike(seed, loss="squared", tasks=1, n=80, q=3000, k=8):
    """Columns that resemble their neighbours, in a random order."""
    A, B, _ = regression(n=n, q=q, k=k, t=tasks if tasks > 1 else None, seed=seed, rho=0.95, noise=0.7)
    rng = np.random.default_rng(seed)
    responses = {
        "logistic": lambda: B > 0,
        "poisson": lambda: rng.poisson(np.exp(1.5 * B / B.std())),
        "multinomial": lambda: B.argmax(axis=1),
        "cox": lambda: np.c_[rng.exponential(np.exp(-3 * B / B.std())), np.ones(n)],
    }
    return A[:, rng.permutation(q)], responses.get(loss, lambda: B)()


MODELS = {
    "entries": ("squared", HALF, 1, 0.02),
    "log": ("squared", bp.Log(0.1), 1, 0.02),
    "rows": ("squared", bp.Rows(HALF), 3, 0.02),
    "groups": ("squared", bp.Groups(HALF, 2), 1, 0.04),
    "huber": ("huber", HALF, 1, 0.05),
    "logistic": ("logistic", HALF, 1, 0.15),
    "poisson": ("poisson", HALF, 1, 0.05),
    "cox": ("cox", HALF, 1, 0.2),
    "multinomial": ("multinomial", bp.Rows(HALF), 3, 0.4),
}


@pytest.mark.parametrize("model", MODELS)
def test_a_narrow_working_set_reaches_the_minima_of_one_that_holds_every_column(model):
    loss, penalty, tasks, lam_ratio = MODELS[model]
    options = {"loss": loss, "penalty": penalty, "lam_ratio": lam_ratio, "intercept": loss != "cox"}
    rises = []
    for seed in range(10):
        A, B = alike(seed, loss, tasks, q=2000)
        whole = bp.solve(A, B, **options).objective
        narrow = [bp.WorkingSet(pool_size=8, search=search) for search in (True, False)]
        ends = np.array([solve_wide(A, B, method=method, **options).objective for method in narrow])
        rises.append((ends - whole) / abs(whole))  # Poisson's F may be negative
    searched, plain = np.mean(rises, axis=0)
    assert searched < 0.01 < plain


@pytest.mark.parametrize("memory", [None, "4MB"])
def test_columns_of_zeros_do_not_raise_the_objective(memory):
    ratios = []
    for seed in range(6):
        A, b = alike(seed, n=100, q=5000, k=15)
        whole = bp.solve(A, b, penalty=HALF, lam_ratio=0.01)
        options = {"penalty": HALF, "lam": whole.lam, "memory": memory}
        fits = solve_wide(padded(A), b, **options), solve_wide(padded(A), b, method=PLAIN, **options)
        ratios.append([fit.objective / whole.objective for fit in fits])
    searched, plain = np.mean(ratios, axis=0)
    assert searched < 1.005 < plain


def test_a_path_is_searched_on_all_columns_too():
    ratios = []
    for seed in range(3):
        A, b = alike(seed)
        whole = bp.solve_path(A, b, penalty=HALF, n_lams=12, lam_min_ratio=0.02)
        for search in (True, False):
            method = bp.WorkingSet(pool_size=8, search=search)
            path = bp.solve_path(A, b, penalty=HALF, lams=whole.lams, method=method)
            ratios.append([ours.objective / best.objective for ours, best in zip(path, whole, strict=True)])
    assert np.mean(ratios[::2]) < 1.01 < np.mean(ratios[1::2])


def best_swap(A, b, x, lam):
    """By brute force, the lowest F under ℓ0.01 with one column of the support replaced by any other."""
    support = np.flatnonzero(x).tolist()
    lowest = np.inf
    for kept in combinations(support, len(support) - 1):
        columns = np.concatenate(
            [np.broadcast_to(A[:, kept], (A.shape[1], *A[:, kept].shape)), A.T[..., None]], 2
        )
        columns = np.delete(columns, support, axis=0)
        values = np.linalg.solve(columns.transpose(0, 2, 1) @ columns, (b @ columns)[..., None])
        losses = (((columns @ values)[..., 0] - b) ** 2).sum(axis=1) / 2
        lowest = min(lowest, (losses + lam * (np.abs(values) ** 0.01).sum(axis=(1, 2))).min())
    return lowest


def test_no_swap_with_any_column_lowers_the_objective():
    beaten = {True: 0, False: 0}
    for seed in range(6):
        A, b = alike(seed, n=50, q=1500, k=4)
        for search in beaten:
            method = bp.WorkingSet(pool_size=4, search=search)
            result = solve_wide(A, b, penalty=bp.Lp(0.01), lam=6.0, method=method)
            beaten[search] += best_swap(A, b, result.x, 6.0) < result.objective * (1 - 1e-6)
    assert beaten[True] == 0 and beaten[False] >= 2


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_a_support_of_hundreds_is_searched_by_neighbourhoods(loss):
    """Too many to price whole. Each column has three near copies, somewhere else in A."""
    rng = np.random.default_rng(0)
    originals = rng.standard_normal((1500, 2500), np.float32)
    A = np.vstack([originals + 0.3 * rng.standard_normal(originals.shape, np.float32) for _ in range(4)])
    A = A[rng.permutation(len(A))].T
    truth = rng.choice(A.shape[1], 650, replace=False)
    b = A[:, truth] @ rng.choice([-1.0, 1.0], 650) + rng.standard_normal(len(A))
    options = {"penalty": HALF, "lam": 250.0, "loss": bp.Huber(30.0) if loss == "huber" else loss}
    searched, plain = bp.solve(A, b, **options), bp.solve(A, b, method=PLAIN, **options)
    assert searched.converged and searched.nonzeros > 500
    assert searched.objective < 0.99 * plain.objective
    assert np.count_nonzero(searched.x[truth]) > np.count_nonzero(plain.x[truth])


@pytest.mark.parametrize("stored", [False, True])
def test_a_budget_too_small_for_the_search_names_one_that_will_do(stored, tmp_path):
    A, b = alike(0, n=200, q=1000, k=100)
    given = bp.convert(A, tmp_path / "A", block_columns=50) if stored else A
    options = {"penalty": HALF, "lam_ratio": 0.005}
    with pytest.warns(UserWarning, match="memory=600kB cut short the search") as caught:
        cramped = bp.solve(given, b, memory="600kB", **options)
    assert caught[0].filename == __file__
    assert_minimum(A, b, cramped, HALF)
    needed = re.search(r"memory=(\S+) would do", str(caught[0].message))[1]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert bp.solve(given, b, memory=needed, **options).converged
        assert bp.solve(given, b, memory="600kB", method=PLAIN, **options).converged


@pytest.mark.parametrize("path", [False, True])
def test_a_search_resumes_from_a_checkpoint_after_any_sweep(path, tmp_path):
    A, b = alike(1)
    goal = {"n_lams": 5, "lam_min_ratio": 0.02} if path else {"lam_ratio": 0.02}
    options = {"penalty": HALF, "method": bp.WorkingSet(pool_size=8), **goal}
    function = bp.solve_path if path else bp.solve

    def last(**more):
        answer = function(A, b, **options, **more)
        return answer[-1] if path else answer

    def interrupt(state):
        raise InterruptedError

    expected = last()
    for _ in range(expected.sweeps):
        with pytest.raises(InterruptedError):
            last(checkpoint=tmp_path, callback=interrupt)
    resumed = last(checkpoint=tmp_path)
    assert expected.sweeps > 4
    np.testing.assert_allclose(resumed.x, expected.x, atol=1e-8)
