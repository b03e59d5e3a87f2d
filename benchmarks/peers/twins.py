"""Nonconvex fits beyond least squares, each beside its twin: the same model under L1, or without a bound."""

from functools import partial

import numpy as np
import scipy.sparse as sp

import bpiree_dist as bp
from peers import cases
from peers.run import timed

HALF = bp.Lp(0.5)


def documents(n, q, length=100):
    """Zipf's words hashed into q columns, as rows of unit norm, and a class that 2,000 common ones decide."""
    rng = np.random.default_rng(0)
    frequencies = np.arange(3, 4 * q) ** -1.05
    places = rng.integers(q, size=len(frequencies))
    words = rng.choice(len(frequencies), (n, length), p=frequencies / frequencies.sum())
    counts = sp.csr_array((np.ones(words.size), places[words].ravel(), length * np.arange(n + 1)), (n, q))
    counts.sum_duplicates()
    A = counts.log1p()
    A = sp.csc_array(sp.diags_array(A.power(2).sum(axis=1) ** -0.5) @ A)
    telling = places[20 + rng.permutation(20_000)[:2000]]
    score = A[:, telling] @ rng.laplace(size=len(telling))
    return A, rng.logistic(5 * (score - score.mean()) / score.std()) > 0


def digits(n):
    from sklearn.datasets import load_digits

    A, classes = load_digits(return_X_y=True)
    return A[:n], classes[:n]


def _nonzeros(answer):
    return (answer if isinstance(answer, bp.Result) else answer[-1]).nonzeros


def _row(case, fit, twin):
    seconds, answer = timed(fit)
    plain_seconds, _ = timed(partial(fit, method=bp.WorkingSet(search=False)))
    twin_seconds, twin_answer = timed(twin)
    assert answer.converged and twin_answer.converged, case
    return {
        "case": case,
        "s": seconds,
        "nonzeros": _nonzeros(answer),
        "twin's s": twin_seconds,
        "twin's nonzeros": _nonzeros(twin_answer),
        "time ÷ twin's": seconds / twin_seconds,
        "the same without the search": plain_seconds / twin_seconds,
    }


def _text(run):
    n, q = run.size((20_000, 2**20), (1000, 2**14))
    for intercept in (False, True):
        if not run.wants(case := f"logistic, text {n:,} × {q:,}{', with an intercept' * intercept}"):
            continue
        solve = partial(bp.solve, *documents(n, q), loss="logistic", intercept=intercept)
        fit = partial(solve, penalty=HALF, lam=1 / n)
        twin = partial(solve, penalty=bp.L1(), lam=1 / n)
        wanted = fit().nonzeros
        while twin().nonzeros < wanted:
            twin = partial(twin, lam=0.9 * twin.keywords["lam"])
        yield _row(case, fit, twin)


def _beside_lasso(case, A, b, kind, lam_min_ratio):
    loss = "logistic" if kind == "grouped logistic" else kind.lower()
    options = {"loss": loss, "intercept": loss != "cox", "n_lams": 15, "lam_min_ratio": lam_min_ratio}
    penalties = [bp.Groups(each, 5) if kind == "grouped logistic" else each for each in (HALF, bp.L1())]
    return _row(case, *(partial(bp.solve_path, A, b, penalty=each, **options) for each in penalties))


def _paths(run):
    if run.wants(case := f"multinomial path, {(n := run.size(600, 150))} digits"):
        yield _beside_lasso(case, *digits(n), "multinomial", run.size(0.01, 0.1))
    matrices = [
        ("floats", partial(_floats, rho=0.5), run.size((300, 500), (100, 100))),
        ("floats", partial(_floats, rho=0.5), run.size((2000, 20_000), (200, 1000))),
        ("genotypes", cases.genotypes, run.size((5000, 10_000), (300, 500))),
    ]
    for name, make, (n, q) in matrices:
        for kind in ("multinomial", "Cox", "grouped logistic"):
            if run.wants(case := f"{kind} path, {name} {n:,} × {q:,}"):
                A = make(n, q)
                yield _beside_lasso(case, A, _outcome(kind, A), kind, 0.1)


def _floats(n, q, rho):
    return cases.gaussian(n, q, 1, rho)[0]


def _outcome(kind, A):
    return (
        cases.outcome("groups", A, 40) > 0
        if kind == "grouped logistic"
        else cases.outcome(kind.lower(), A, 20)
    )


def _unmixing(run):
    file = run.data and run.data / "usgs_minerals.npz"
    pixels = run.size(200, 10)
    if file and file.exists() and run.wants(case := f"`Rows`, `positive`, {pixels} mixtures of minerals"):
        A = np.asfortranarray(np.load(file)["A"], float)
        twin = partial(bp.solve, A, cases.mixtures(A, pixels)[0], penalty=bp.Rows(HALF), lam=0.1)
        yield _row(case, partial(twin, positive=True), twin)


def measure(run):
    yield from _text(run)
    yield from _paths(run)
    yield from _unmixing(run)
