"""Converged holds for the true F, by brute force, where a quadratic bound on the loss misses jumps."""

import numpy as np
import pytest
from helpers.objective import assert_minimum
from helpers.truth import assert_coordinatewise_minimum, awkward_problem

import bpiree_dist as bp

PENALTIES = [bp.Lp(0.5), bp.Lp(0.1), bp.Log(0.1), bp.MCP(3), bp.SCAD(3.7), bp.Rows(bp.Lp(0.5))]


def drawn(seed, loss):
    rng, penalty = np.random.default_rng([seed, 1]), PENALTIES[seed % len(PENALTIES)]
    A, B = awkward_problem(seed, loss, 2 if isinstance(penalty, bp.Rows) else None)
    options = {"loss": loss, "intercept": rng.random() < 0.7, "standardize": rng.random() < 0.3}
    if rng.random() < 0.5:
        options["sample_weight"] = rng.lognormal(0, 1, len(A))
    return A, B, penalty, options | {"positive": rng.random() < 0.15}, rng


@pytest.mark.filterwarnings("ignore:.*separable:bpiree_dist.errors.ConvergenceWarning")
@pytest.mark.parametrize("loss", ["logistic", "poisson", "huber"])
@pytest.mark.parametrize("seed", range(18))
def test_no_single_move_lowers_f(seed, loss):
    A, B, penalty, options, rng = drawn(seed, loss)
    method = bp.WorkingSet(pool_size=rng.choice([None, 2]), search=rng.random() < 0.5)
    result = bp.solve(A, B, penalty=penalty, lam_ratio=rng.choice([0.9, 0.5, 0.2]), method=method, **options)
    if result.converged:
        assert_coordinatewise_minimum(A, B, result, penalty, **options)
    assert result.nonzeros or not result.lam_max


@pytest.mark.parametrize("loss", ["logistic", "poisson", "huber"])
@pytest.mark.parametrize("seed", range(6))
def test_nothing_enters_just_above_lam_max(seed, loss):
    A, B, penalty, options, _ = drawn(seed, loss)
    result = bp.solve(A, B, penalty=penalty, lam_ratio=1.001, **options)
    assert result.nonzeros == 0
    assert_coordinatewise_minimum(A, B, result, penalty, **options)


@pytest.mark.parametrize(
    ("loss", "size"), [("logistic", 1), ("poisson", 1), ("logistic", 3), ("poisson", 3), ("squared", 3)]
)
def test_screening_clears_only_blocks_that_cannot_jump(loss, size):
    """With many rows and weak effects, many blocks lie near their thresholds, and their moves are gentle."""
    rng = np.random.default_rng(size)
    alleles = rng.random((2, 2000, 90)) < rng.uniform(0.05, 0.5, 90)
    alleles[:, :, 1::3] = np.where(rng.random((2, 2000, 30)) < 0.8, alleles[:, :, ::3], alleles[:, :, 1::3])
    A = alleles.sum(axis=0) * 1.0
    score = (A - A.mean(axis=0)) @ rng.normal(0, 0.1, 90) - 1.0
    b = rng.poisson(np.exp(score)) if loss == "poisson" else rng.logistic(size=len(A)) < score
    penalty = bp.Groups(bp.Lp(0.5), size) if size > 1 else bp.Log(0.01)
    path = bp.solve_path(A, b, penalty=penalty, loss=loss, intercept=True, n_lams=6, lam_min_ratio=0.3)
    assert path.converged
    assert path[-1].nonzeros
    for point in path[1::2]:  # brute force is slow on so many rows
        assert_minimum(A, b, point, penalty, loss=loss, intercept=True)
