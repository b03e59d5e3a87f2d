"""Converged holds for the true F, by brute force, where a quadratic bound on the loss misses jumps."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers.objective import Objective, assert_minimum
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


@pytest.mark.parametrize("seed", [253, 516])
def test_counts_far_above_their_means_hide_no_jump(seed):
    """The curvature at zero then promises a step that is far too long."""
    A, B, penalty, options, _ = drawn(seed, "poisson")
    result = bp.solve(A, B, penalty=penalty, lam_ratio=0.9, **options)
    assert result.nonzeros
    assert_coordinatewise_minimum(A, B, result, penalty, **options)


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


@pytest.mark.parametrize("seed", range(24))
def test_under_cauchy_no_entry_gains_by_fitting_one_row_exactly(seed):
    """Each row has a valley along each column, which may be narrow, far away, and uphill from zero."""
    rng = np.random.default_rng(seed)
    A = rng.standard_t(2, (80, 20)) if seed % 3 else rng.lognormal(0, 1, (80, 20))
    A *= rng.random(A.shape) < rng.choice([0.04, 0.2, 1.0])
    b = A[:, :4] @ rng.normal(0, rng.choice([5, 30]), 4) + 3 * rng.standard_t(1, 80)
    penalty = [bp.L1(), bp.Lp(0.5), bp.Log(0.1), bp.MCP(3)][seed % 4]
    options = {"loss": "cauchy", "intercept": seed % 5 < 2, "positive": seed % 7 == 0}
    result = bp.solve(sp.csc_array(A), b, penalty=penalty, lam=rng.choice([0.3, 1.0]), **options)
    assert result.converged
    objective = Objective(A, b, result, penalty, **options)
    residual = b - objective.Z[:, 0]
    for a, x in zip(A.T, result.x, strict=True):
        trials = np.maximum(x + residual[a != 0] / a[a != 0], objective.lower.min())
        losses = 0.5 * np.log1p((residual - np.outer(trials - x, a)) ** 2).sum(axis=1)
        changes = losses - objective.loss + objective.charge(1, trials) - objective.charge(1, x)
        assert changes.min(initial=0) >= -1e-8 * objective.size


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("loss", ["logistic", "multinomial", "poisson"])
def test_no_rare_column_could_jump(loss, intercept):
    """Such columns are judged on their own rows. One class is rare, so the intercept has work to do."""
    rng = np.random.default_rng(3)
    A = rng.uniform(0.5, 2, (300, 150)) * (rng.random((300, 150)) < 0.4 / np.arange(1, 151) ** 0.8)
    score = A @ rng.laplace(0, 1.5, 150) + rng.logistic(size=300)
    b = np.digitize(score, np.quantile(score, [0.85] if loss == "logistic" else [0.6, 0.9]))
    options = {"penalty": bp.Lp(0.5), "loss": loss, "intercept": intercept}
    for point in bp.solve_path(sp.csc_array(A), b, n_lams=3, lam_min_ratio=0.15, **options):
        assert point.converged
        assert_minimum(A, b, point, **options)


@pytest.mark.parametrize("loss", ["squared", "huber", "logistic"])
@pytest.mark.parametrize("seed", range(4))
def test_a_group_enters_by_the_difference_of_two_like_columns(seed, loss):
    """Its gradient is then small, and so is the curvature in the direction that matters."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((400, 24))
    A[:, 7] = A[:, 6] + 0.1 * A[:, 7]
    score = A[:, :3].sum(axis=1) + 15 * (A[:, 7] - A[:, 6])
    b = rng.logistic(score) > 0 if loss == "logistic" else rng.normal(score)
    options = {"penalty": bp.Groups(bp.Lp(0.1), 3), "loss": loss, "intercept": True}
    result = bp.solve(A, b, lam_ratio=0.2, method=bp.WorkingSet(search=False), **options)
    assert result.x[7] > 5
    assert_minimum(A, b, result, **options)
