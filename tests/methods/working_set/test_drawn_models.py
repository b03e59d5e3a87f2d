"""Losses, penalties, storage and options drawn at random, each fit checked in plain NumPy."""

import numpy as np
import pytest
from helpers.drawn import Case
from scipy.optimize import linprog

import bpiree_dist as bp

ONCE_WRONG = [147, 497, 603, 783, 888, 1006, 1095, 1293]


@pytest.mark.filterwarnings("ignore")  # the status is checked, and advice is beside the point
@pytest.mark.parametrize("seed", [*range(96), *ONCE_WRONG])
def test_a_drawn_model_ends_at_a_minimum_of_f(seed, tmp_path):
    case = Case.draw(seed)
    for result in case.fit(tmp_path):
        case.check(result)


@pytest.mark.filterwarnings("ignore")
def test_a_cox_fit_that_orders_all_but_its_tied_events_is_separable(tmp_path):
    case = Case.draw(1006)
    case.options["max_sweeps"] = 30
    [result] = case.fit(tmp_path)
    assert result.status is bp.Status.SEPARABLE
    # Along some direction among the unshrunk columns no event falls behind its risk set, and one draws ahead.
    free = case.A[:, np.abs(result.x) >= case.penalty.gamma * result.lam]
    time, event = case.B.T
    leads = np.vstack([free[row] - free[time >= time[row]] for row in np.flatnonzero(event)])
    assert linprog(-leads.sum(axis=0), -leads, np.zeros(len(leads)), bounds=(-1, 1)).fun < -1
