"""Other ways to a minimum of ½‖AX − B‖² + penalty, and that objective in plain NumPy."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import bpiree_dist as bp


class Penalty(NamedTuple):
    """`value` and `slope` take magnitudes and λ."""

    ours: Any
    value: Callable
    slope: Callable
    share_power: float = 1


def _lp(p):
    return Penalty(bp.Lp(p), lambda u, lam: lam * u**p, lambda u, lam: lam * p * u ** (p - 1))


PENALTIES = {
    "ℓ0.5": _lp(0.5),
    "ℓ0.3": _lp(0.3),
    "log": Penalty(bp.Log(0.1), lambda u, lam: lam * np.log1p(u / 0.1), lambda u, lam: lam / (0.1 + u)),
    # The gradient that lets an entry in goes with λ under MCP, and with λ^⅔ under ℓ0.5.
    "MCP": Penalty(
        bp.MCP(3.0),
        lambda u, lam: np.where(u < 3 * lam, lam * u - u**2 / 6, 1.5 * lam**2),
        lambda u, lam: np.maximum(lam - u / 3, 0),
        share_power=2 / 3,
    ),
}


def row_norms(X):
    return np.linalg.norm(X.reshape(len(X), -1), axis=1)


def objective(A, B, name, lam, X):
    return float(((A @ X - B) ** 2).sum() / 2 + PENALTIES[name].value(row_norms(X), lam).sum())


def reweighted_lasso(A, b, name, lam):
    """A lasso, then up to 20 more, each weighted by the penalty's slope at the last answer.

    The first takes the slope at zero, or λ where that is infinite.
    """
    from skglm import datafits, penalties, solvers

    (n, q), slope = A.shape, PENALTIES[name].slope
    solver = solvers.AndersonCD(tol=1e-5 * lam / n, max_epochs=5000, fit_intercept=False)
    x = np.zeros(q)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        weights = np.nan_to_num(slope(x, lam), posinf=lam)
        for _ in range(21):
            before, penalty = x.copy(), penalties.WeightedL1(1 / n, weights)
            x = solver.solve(A, b, datafits.Quadratic(), penalty, x, A @ x)[0]
            if np.allclose(x, before, rtol=1e-5, atol=0):
                break
            weights = np.minimum(slope(np.abs(x), lam), 1e12 * lam)
    return x


def irmxne(A, B, lam):
    """MNE-Python's solver for ℓ0.5 on rows, at the tolerance of its `mixed_norm`."""
    from mne.inverse_sparse.mxne_optim import iterative_mixed_norm_solver

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows, active, _ = iterative_mixed_norm_solver(B, A, lam, 20, tol=1e-4, debias=False, verbose="error")
    X = np.zeros((A.shape[1], B.shape[1]))
    X[active] = rows
    return X


def reweighted_least_squares(A, b, p=0.5):
    """Chartrand and Yin (2008): ε falls tenfold whenever the iterates settle."""
    x = np.linalg.lstsq(A, b, rcond=None)[0]
    for eps in 10.0 ** -np.arange(11):
        for _ in range(200):
            scaled, before = A * (x**2 + eps) ** (1 - p / 2), x
            x = np.linalg.solve(scaled @ A.T, b) @ scaled
            if np.linalg.norm(x - before) < np.sqrt(eps) / 100 * np.linalg.norm(x):
                break
    return x


def basis_pursuit(A, b):
    from scipy.optimize import linprog

    halves = linprog(np.ones(2 * A.shape[1]), A_eq=np.hstack([A, -A]), b_eq=b, options={"presolve": False}).x
    return np.subtract(*np.split(halves, 2))


def exhaustive(A, b, lam):
    """The lowest F under ℓ0.5 over every support, each descended from its least-squares fit.

    Columns must have norm 1, and be independent. At a global minimum no nonzero is then below λ^⅔, which
    bounds a support's F from below and rules most of them out.
    """
    joined = np.column_stack([A, b])
    gram, q, least = joined.T @ joined, A.shape[1], lam ** (2 / 3)
    complements, sizes = gram[None], np.zeros(1, int)
    for _ in range(q):  # leave the next column out, or eliminate it: bit j of a place marks column j
        without, column = complements[:, 1:, 1:], complements[:, 1:, :1]
        eliminated = without - column * column.swapaxes(1, 2) / complements[:, :1, :1]
        complements, sizes = np.concatenate([without, eliminated]), np.append(sizes, sizes + 1)
    bounds, best = complements.ravel() / 2 + sizes * lam * np.sqrt(least), b @ b / 2
    for size in range(1, q + 1):
        places = np.flatnonzero((sizes == size) & (bounds < best))
        supports = np.nonzero(places[:, None] >> np.arange(q) & 1)[1].reshape(-1, size)
        grams, products = gram[supports[:, :, None], supports[:, None]], gram[supports, q][..., None]
        x = np.linalg.solve(grams, products)
        for _ in range(100):
            alive = (abs(x) > least / 4).all(axis=(1, 2))  # the others are bound for a smaller support
            grams, products, x = grams[alive], products[alive], x[alive]
            x = np.linalg.solve(grams + np.eye(size) * lam / 2 * abs(x) ** -1.5, products)
        values = b @ b / 2 + (x * (grams @ x / 2 - products) + lam * np.sqrt(abs(x))).sum(axis=(1, 2))
        best = values.min(initial=best)
    return float(best)
