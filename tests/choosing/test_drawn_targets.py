"""Targets and L0 under losses, penalties, storage and options drawn at random, checked in plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest
from helpers.drawn import Case
from helpers.objective import Objective

import bpiree_dist as bp

pytestmark = pytest.mark.filterwarnings("ignore")  # the status is checked, and advice is beside the point


def with_l0(penalty):
    return replace(penalty, penalty=with_l0(penalty.penalty)) if hasattr(penalty, "penalty") else bp.L0()


@pytest.mark.parametrize("seed", range(32))
def test_l0_ends_at_a_minimum(seed, tmp_path):
    case = Case.draw(seed)
    case.penalty = with_l0(case.penalty)
    for result in case.fit(tmp_path):
        case.check(result)


@pytest.mark.parametrize("seed", range(56))
def test_nonzeros_holds_at_a_stationary_point(seed, tmp_path):
    case = Case.draw(seed)
    case.penalty = with_l0(case.penalty) if seed % 3 == 0 else case.penalty
    case.goal = {"nonzeros": 1 + seed % 5}
    [result] = case.fit(tmp_path)
    objective = Objective(case.A, case.B, result, case.penalty, case.loss, **case.options)
    counts = np.zeros(result.n_tasks, int)
    for index, _ in objective.blocks:
        counts[index[1]] += objective.X[index].any()
    assert counts.max() <= case.goal["nonzeros"]
    if result.status is bp.Status.SEPARABLE or isinstance(objective.penalty, bp.L1 | bp.ElasticNet):
        return case.check(result)
    assert result.converged
    objective.assert_reported()
    objective.blocks = [
        block for block in objective.blocks if objective.X[block[0]].any()
    ]  # the cap bars others
    objective.assert_stationary()


@pytest.mark.parametrize("seed", [seed for seed in [*range(80), 715] if seed % 8 in (0, 2, 3)])
def test_noise_is_met_at_a_minimum(seed, tmp_path):
    case = Case.draw(seed)
    weights = case.options.get("sample_weight")
    B = case.B.reshape(len(case.B), -1)
    level = 0.8 * np.sqrt(np.average((B - B.mean(axis=0)) ** 2, axis=0, weights=weights).mean())
    case.goal = {"noise": level}
    [result] = case.fit(tmp_path)
    objective = Objective(case.A, case.B, result, case.penalty, case.loss, **case.options)
    squares = np.average((objective.Z - B) ** 2, axis=0, weights=weights)
    if isinstance(case.penalty, bp.Rows):
        squares[:] = squares.mean()
    assert np.array_equal(squares > level**2, result.statuses == bp.Status.OUT_OF_REACH)
    if result.status is not bp.Status.OUT_OF_REACH:
        case.check(result)
