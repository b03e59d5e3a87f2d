"""What the paper proves, checked on runs."""

from itertools import pairwise

import numpy as np
import pytest
from helpers.paper_cases import Arctangent, LogCosh, Welsch, for_sweeps, planted, started
from hypothesis import given
from hypothesis import strategies as st

import bpiree_dist as bp
from bpiree_dist.methods.blockwise.schedules import SCHEDULES, Schedule

seeds, schedules = st.integers(0, 10_000), st.sampled_from(SCHEDULES)
penalties = st.sampled_from(
    [
        bp.L1(),
        bp.Log(0.1),
        bp.Lp(0.5),
        bp.Lp(0.1, 0.01),
        bp.MCP(),
        bp.SCAD(),
        bp.Rows(bp.Lp(0.5)),
        Arctangent(),
    ]
)


def windows_hold_every_block(order, m, period):
    return all(len(set(order[start : start + period])) == m for start in range(len(order) - period + 1))


@pytest.mark.parametrize("kind", SCHEDULES)
@given(m=st.integers(1, 12), slack=st.integers(0, 15), seed=seeds)
def test_every_window_of_the_period_holds_every_block(kind, m, slack, seed):
    schedule, random, order = Schedule(kind, m, m + slack, seed), np.random.default_rng(seed), []
    for step in range(200):
        order.append(schedule.take(step))
        foreseen = schedule.peek(step + 1)
        schedule.gains[order[-1]] = (
            random.random() * 100.0 ** -order[-1]
        )  # greed would starve the last blocks
        assert schedule.peek(step + 1) == foreseen
    assert windows_hold_every_block(order, m, m + slack)


@given(kind=schedules, slack=st.integers(0, 8), seed=seeds)
def test_a_run_keeps_to_its_period(kind, slack, seed):
    method = bp.BPIREe(6, kind, period=6 + slack)
    result = for_sweeps(*planted(), 10, penalty=bp.Log(0.1), lam=0.01, method=method, seed=seed)
    assert len(result.steps) == 60
    assert windows_hold_every_block([step.block for step in result.steps], 6, 6 + slack)


def test_the_schedules_do_what_their_names_say():
    def sweeps(kind, seed=0):
        schedule = Schedule(kind, 5, 40, seed)
        schedule.gains[:] = 1, 5, 2, 9, 3
        return [tuple(schedule.take(5 * sweep + place) for place in range(5)) for sweep in range(6)]

    assert set(sweeps("cyclic")) == {(0, 1, 2, 3, 4)}
    assert {tuple(sorted(sweep)) for sweep in sweeps("shuffled")} == {(0, 1, 2, 3, 4)}
    assert len(set(sweeps("shuffled"))) > 3
    assert any(len(set(sweep)) < 5 for sweep in sweeps("random"))
    assert sweeps("random", seed=1) != sweeps("random") == sweeps("random")
    assert sweeps("greedy")[0] == (3, 1, 3, 1, 3)


@pytest.mark.parametrize("loss", ["squared", "logistic", "huber", "cauchy", LogCosh(), Welsch()])
@given(seed=seeds, penalty=penalties, kind=schedules, rule=st.sampled_from(["fista", "theory", "none"]))
def test_the_objective_never_rises(loss, seed, penalty, kind, rule):
    A, B = planted(seed)
    method = bp.BPIREe(3, kind, extrapolation=rule)
    B, lam = (B > 0, 0.002) if loss == "logistic" else (B, 0.03)
    result = for_sweeps(A, B, 20, penalty=penalty, lam=lam, loss=loss, method=method, intercept=seed % 2 == 0)
    levels = np.array([step.objective for step in result.steps])
    assert (np.diff(levels) <= 1e-12 * levels[1:]).all()


@given(
    seed=seeds,
    penalty=penalties,
    kind=schedules,
    loss=st.sampled_from(["squared", "cauchy"]),
    gamma=st.sampled_from([1.2, 2.0, 5.0]),
    delta=st.floats(0.1, 0.99),
)
def test_lemma_3_1_holds_at_each_step(seed, penalty, kind, loss, gamma, delta):
    """F(xᵏ⁻¹) − F(xᵏ) ≥ c₁·L·(‖this move‖² − δ²·‖the block's last move‖²), with c₁ = (γ − 1)/4."""
    method = bp.BPIREe(4, kind, extrapolation="theory", gamma=gamma, delta=delta)
    steps = list(for_sweeps(*planted(seed), 15, penalty=penalty, lam=0.03, loss=loss, method=method).steps)
    last_move = {steps[0].block: steps[0].squared_move}
    for before, step in pairwise(steps):
        least = (
            (gamma - 1) / 4 * step.lipschitz * (step.squared_move - delta**2 * last_move.get(step.block, 0))
        )
        assert before.objective - step.objective >= least - 1e-12
        last_move[step.block] = step.squared_move
    assert max(step.beta for step in steps) == pytest.approx(delta * (gamma - 1) / (2 * (gamma + 1)))


def test_the_record_of_steps_is_true():
    A, B = planted()
    xs = [np.zeros((47, 3))]
    options = {"penalty": bp.Log(0.1), "lam": 0.03, "method": bp.BPIREe(1, extrapolation="theory")}
    result = for_sweeps(A, B, 10, callback=lambda state: xs.append(state.x), **options)
    for step, old, new in zip(result.steps, xs, xs[1:], strict=False):
        level = 0.5 * np.sum((A @ new - B) ** 2) + 0.03 * np.log1p(np.abs(new) / 0.1).sum()
        assert step[2:] == pytest.approx((np.linalg.norm(A, 2) ** 2, np.sum((new - old) ** 2), level))


@pytest.mark.parametrize("seed", range(3))
def test_support_and_signs_settle_and_eps_vanishes_only_on_the_support(seed):
    A, B = planted(seed)
    signs, epsilons = [], []
    with started(A, B, bp.Lp(0.5), 0.03, bp.BPIREe(1, mu=0.8), tol=0, max_sweeps=150) as run:
        for _ in run.advance():
            signs.append(np.sign(run.current_x().toarray()))
            epsilons.append(np.sqrt(run.states[0].smoothing.rows(slice(0, 47))))
    support = signs[-1] != 0
    assert len(signs) > 100 and 0 < support.sum() < 20
    assert (np.array(signs[60:]) == signs[-1]).all()
    assert epsilons[-1][support].max() < 1e-4
    np.testing.assert_array_equal(epsilons[-1][~support], epsilons[60][~support])


def test_eps_cannot_underflow_into_an_infinite_weight():
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        result = for_sweeps(*planted(), 60, penalty=bp.Lp(0.01), lam=0.03, method=bp.BPIREe(2, mu=1e-30))
    assert np.isfinite([row.objective for row in result.history]).all()


def test_the_kept_residual_is_true_after_thousands_of_steps():
    A, B = planted(n=12)
    with started(A, B, bp.Log(5.0), 1e-4, bp.BPIREe(10, "random"), tol=0, max_sweeps=500) as run:
        assert len(list(run.advance())) == 500
        np.testing.assert_allclose(run.z.T, A @ run.current_x() - B, atol=1e-12)


@pytest.mark.parametrize("kind", ["cyclic", "random"])
def test_the_run_stops_at_the_first_whole_period_with_a_small_change(kind):
    xs = [np.zeros((47, 3))]
    options = {"penalty": bp.Log(0.1), "lam": 0.03, "tol": 1e-3, "method": bp.BPIREe(6, kind)}
    result = bp.solve(*planted(), callback=lambda state: xs.append(state.x), **options)
    order, start, changes = [step.block for step in result.steps], 0, []
    for sweep in range(1, result.sweeps + 1):
        if len(set(order[6 * start : 6 * sweep])) == 6:
            changes.append(np.linalg.norm(xs[sweep] - xs[start]) / (np.linalg.norm(xs[start]) or 1e-300))
            start = sweep
    assert start == result.sweeps
    assert changes[-1] < 1e-3 <= min(changes[:-1])
