"""The thorough search, beside a search of every support."""

from itertools import combinations

import numpy as np
import pytest
from helpers.truth import regression

import bpiree_dist as bp


def least_objective(A, b, lam, p):
    """On each support, reweighted least squares descends from the plain fit to the minimum of F there."""
    gram, pull, least = A.T @ A, A.T @ b, b @ b / 2
    for size in range(1, A.shape[1] + 1):
        supports = np.array(list(combinations(range(A.shape[1]), size)))
        H, c, ridge = gram[supports[:, :, None], supports[:, None]], pull[supports][..., None], 0.0
        for _ in range(15):
            x = np.linalg.solve(H + ridge * np.eye(size), c)
            ridge = lam * p * np.maximum(np.abs(x), 1e-9) ** (p - 2)
        values = (x * (H @ x / 2 - c) + lam * np.abs(x) ** p).sum(axis=(1, 2))
        least = min(least, b @ b / 2 + values.min())
    return least


def both_searches(A, B, **options):
    methods = bp.WorkingSet(search="thorough"), bp.WorkingSet()
    return [bp.solve(A, B, method=method, **options).objective for method in methods]


@pytest.mark.parametrize("seed", range(12))
def test_it_finds_the_global_minimum(seed):
    A, b, _ = regression(n=14, q=11, k=4, seed=seed, rho=0.95, noise=1.0)
    p, lam = (0.5, 0.1)[seed % 2], (0.3, 1.0, 2.0)[seed % 3]
    thorough, default = both_searches(A, b, penalty=bp.Lp(p), lam=lam)
    assert thorough == pytest.approx(least_objective(A, b, lam, p), rel=1e-5)
    assert thorough <= default * (1 + 1e-9)


def test_it_is_never_above_the_default_and_sometimes_below():
    ratios = []
    for seed, (penalty, tasks, loss) in enumerate(
        [
            (bp.Lp(0.5), None, "squared"),
            (bp.Lp(0.1), None, "squared"),
            (bp.Log(0.1), None, "squared"),
            (bp.MCP(3.0), 3, "squared"),
            (bp.Rows(bp.Lp(0.5)), 3, "squared"),
            (bp.Lp(0.5), None, "logistic"),
        ]
    ):
        A, B, _ = regression(n=30, q=80, k=8, t=tasks, seed=seed, rho=0.9, noise=1.0)
        B, ratio = (B > 0, 0.2) if loss == "logistic" else (B, 0.01)
        ratios.append(np.divide(*both_searches(A, B, penalty=penalty, loss=loss, lam_ratio=ratio)))
    assert max(ratios) <= 1 + 1e-9 and min(ratios) < 0.999
