"""`Rows` in bands of tasks, from stores, on workers and across a checkpoint."""

import warnings

import numpy as np
import pytest
from helpers.many_tasks import shared_support, tight
from helpers.objective import assert_minimum

import bpiree_dist as bp

A, B = shared_support(n=40, q=16, t=72, k=3, rho=0.0)
PENALTY = bp.Rows(bp.Lp(0.5))
REQUEST = {"penalty": PENALTY, "n_lams": 3, "lam_min_ratio": 0.02, "intercept": True}


def interrupt(*data, **request):
    with warnings.catch_warnings(category=bp.ConvergenceWarning, action="ignore"):
        path = bp.solve_path(*data, callback=lambda state: state.sweeps > 1, **request)
    assert path[-1].status is bp.Status.STOPPED


@pytest.mark.parametrize("positive", [False, True])
def test_workers_and_a_checkpoint_give_the_same_path(positive, farm, tmp_path):
    stores = bp.convert(A, tmp_path / "A", block_columns=8), bp.convert(B, tmp_path / "B", block_columns=40)
    request = REQUEST | {"memory": tight(B), "positive": positive}
    expected = bp.solve_path(*stores, threads=1, **request)
    assert_minimum(A, B, expected[-1], PENALTY, intercept=True, positive=positive)
    interrupt(*stores, checkpoint=tmp_path / "run", **request)
    places = [{"checkpoint": tmp_path / "run"}] + [{"client": farm.resize(2)}] * (not positive)
    for where in places:
        path = bp.solve_path(*stores, **where, **request)
        assert path[-1].sweeps == expected[-1].sweeps
        for point, own in zip(path, expected, strict=True):
            np.testing.assert_allclose(point.x, own.x, atol=1e-9)


@pytest.mark.parametrize(("first", "second"), [(tight(B), "1GB"), ("1GB", tight(B))])
def test_a_checkpoint_goes_on_under_a_budget_on_the_other_side_of_the_residual(first, second, tmp_path):
    request = REQUEST | {"penalty": bp.Rows(bp.L1()), "checkpoint": tmp_path / "run"}
    request["method"] = bp.WorkingSet(pool_size=2)
    interrupt(A, B, memory=first, **request)
    path = bp.solve_path(A, B, memory=second, **request)
    assert len(path) == 3
    for point in path:
        assert_minimum(A, B, point, request["penalty"], intercept=True)
