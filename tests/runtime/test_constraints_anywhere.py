"""Constrained tasks give the same answer on workers and across a checkpoint."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp

import bpiree_dist as bp

RNG = np.random.default_rng(0)
A = 1.0 * (RNG.random((120, 48)) < 0.2)
B = A[:, :6] @ RNG.dirichlet(np.ones(6), 5).T + 0.05 * RNG.standard_normal((120, 5))
JOBS = {
    "recommender": {"exclude": "self", "positive": True, "l2": 2.0, "lam": 0.5},
    "own columns": {"allowed": np.arange(48)[:, None] // 6 == np.arange(5), "lam": np.linspace(0.3, 0, 5)},
    "unmixing": {"bounds": (0, 0.6), "sum_to": 1, "lam": 0.1, "method": bp.WorkingSet(pool_size=4)},
}
CHANGES = {"recommender": {"l2": 3}, "own columns": {"lam": np.full(5, 0.3)}, "unmixing": {"sum_to": 0.9}}


@pytest.mark.parametrize("job", JOBS)
def test_the_answer_is_the_same(job, farm, tmp_path):
    store = bp.convert(sp.csc_array(A), tmp_path / "A", block_columns=16)
    data = store, store if job == "recommender" else B
    options = JOBS[job] | {"penalty": bp.Lp(0.5)}
    expected = bp.solve(*data, threads=1, **options)
    with warnings.catch_warnings(category=bp.ConvergenceWarning, action="ignore"):
        stopped = bp.solve(*data, checkpoint=tmp_path / "run", callback=lambda state: True, **options)
    assert stopped.status is bp.Status.STOPPED
    with pytest.raises(bp.CheckpointError, match=next(iter(CHANGES[job]))):
        bp.solve(*data, checkpoint=tmp_path / "run", **options | CHANGES[job])
    for where in ({"client": farm.resize(2)}, {"checkpoint": tmp_path / "run"}):
        np.testing.assert_allclose(bp.solve(*data, **where, **options).x, expected.x, atol=1e-9)
