"""Drawn models again, with bounds, masks, a ridge term, a fixed sum, and each task's own λ or none."""

from dataclasses import replace

import numpy as np
import pytest
from helpers.drawn import Case

import bpiree_dist as bp
from bpiree_dist.penalties.base import innermost


def draw_bounds(rng, q, is_boxed):
    ends = [0.0, np.inf, np.inf, 0.3, 0.05] if is_boxed else [0.0, np.inf, np.inf]
    if rng.random() < 0.5:
        return -rng.choice(ends), rng.choice(ends[1:])
    return -rng.choice(ends, q), rng.choice(ends, q)


def draw(seed):
    """Every other case has the squared loss, which all the constraints suit."""
    case = Case.draw(4 * seed if seed % 2 == 0 else seed // 2)
    rng = np.random.default_rng(seed)
    options = case.options
    case.goal.pop("x0", None)
    n, q = case.A.shape
    tasks = {"cox": 1, "multinomial": 3}.get(case.loss) or case.B.size // n
    is_rows = isinstance(case.penalty, bp.Rows)
    is_grouped = isinstance(case.penalty.penalty if is_rows else case.penalty, bp.Groups)
    is_convex = isinstance(innermost(case.penalty), bp.L1 | bp.ElasticNet)
    has_jumps = case.loss in ("cauchy", "logcosh") if is_convex else is_grouped or case.loss != "squared"
    has_jumps &= not (is_convex and case.loss == "logcosh")

    if rng.random() < 0.4:
        options["l2"] = rng.choice([0.01, 1.0]) * (n if case.loss in ("squared", "huber", "cauchy") else 0.2)
    if rng.random() < 0.5:
        options["bounds"] = draw_bounds(rng, q, not (has_jumps and (is_rows or is_grouped)))
    if rng.random() < 0.5:
        options["allowed"] = rng.random((q, tasks)) < rng.choice([0.3, 0.8])
    if rng.random() < 0.2 and not is_grouped:
        factor = options.get("penalty_factor", np.ones(q))
        options["penalty_factor"] = np.where(rng.random(q) < 0.2, np.inf, factor)
    if case.loss == "squared" and not has_jumps and rng.random() < 0.5:
        options["sum_to"] = rng.choice([1.0, 0.0, 0.1, -2.0])
        options["method"] = replace(options["method"], search=True)
    return case, rng, tasks if not is_rows and case.loss != "multinomial" else 0


def fit(seed, folder):
    case, rng, free_tasks = draw(seed)
    results = case.fit(folder)
    if rng.random() < 0.5 and (case.A.shape[0] > 2 * case.A.shape[1] or case.loss == "squared"):
        lam = results[0].lam * rng.choice([0, 0.5, 1], free_tasks) if free_tasks else 0
        case.goal = {"lam": lam}
        results += case.fit(folder / "again")
    return case, results


@pytest.mark.filterwarnings("ignore")  # the status is checked, and advice is beside the point
@pytest.mark.parametrize("seed", range(64))
def test_a_drawn_model_ends_at_a_minimum_within_its_constraints(seed, tmp_path):
    (tmp_path / "again").mkdir()
    try:
        case, results = fit(seed, tmp_path)
    except bp.InputError as error:
        case = draw(seed)[0]
        assert "cannot be reached" in str(error) and not can_reach_sum(case)
        return
    for result in results:
        case.check(result)


def can_reach_sum(case):
    total = case.options["sum_to"]
    q = case.A.shape[1]
    lower, upper = case.options.get("bounds", (-np.inf, np.inf))
    reach = np.broadcast_to(upper if total > 0 else 0 if case.options.get("positive") else -lower, q)
    allowed = case.options.get("allowed", np.ones((q, 1), bool))
    allowed = allowed & (case.options.get("penalty_factor", np.ones(q)) < np.inf)[:, None]
    return (np.where(allowed, reach[:, None], 0).sum(axis=0) >= abs(total)).all()
