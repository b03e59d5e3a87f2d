"""Rows and groups of positive entries, among columns as alike as the spectra of minerals."""

import numpy as np
import pytest
from helpers.objective import assert_minimum
from scipy.optimize import nnls

import bpiree_dist as bp


def mixed_spectra(n_tasks, seed=0):
    rng = np.random.default_rng(seed)
    A = 1 + 0.02 * rng.standard_normal((80, 60)).cumsum(axis=0)
    X = rng.dirichlet(np.full(6, 0.3), n_tasks).T
    return A, A[:, :6] @ X + 0.01 * rng.standard_normal((80, n_tasks))


@pytest.mark.parametrize("n_tasks", [3, 40])
@pytest.mark.parametrize("lam", [0.002, 0.02])
def test_no_task_of_positive_rows_gains_by_nonnegative_least_squares(n_tasks, lam):
    """At the minimum, each task also minimises the ridge that touches the penalty there."""
    A, B = mixed_spectra(n_tasks)
    result = bp.solve(A, B, penalty=bp.Rows(bp.L1()), lam=lam, positive=True, max_sweeps=2)
    assert result.converged
    assert_minimum(A, B, result, bp.Rows(bp.L1()), positive=True)
    sizes = np.linalg.norm(result.x, axis=1)
    used = sizes > 0
    ridged = np.vstack([A[:, used], np.diag(np.sqrt(lam / sizes[used]))])
    expected = np.array([nnls(ridged, np.r_[b, np.zeros(used.sum())])[0] for b in B.T]).T
    assert (expected == 0).any()
    np.testing.assert_allclose(result.x[used], expected, atol=1e-5)


@pytest.mark.parametrize("memory", [None, "2MB"])
@pytest.mark.parametrize("n_tasks", [1, 20])
@pytest.mark.parametrize("inner", [bp.L1(), bp.Lp(0.5), bp.Log(0.1)], ids=repr)
def test_positive_blocks_come_to_rest(inner, n_tasks, memory):
    A, B = mixed_spectra(n_tasks, seed=1)
    penalty = bp.Rows(inner) if n_tasks > 1 else bp.Groups(inner, 5)
    result = bp.solve(A, B, penalty=penalty, lam=0.005, positive=True, memory=memory)
    assert result.converged
    assert_minimum(A, B, result, penalty, positive=True)
