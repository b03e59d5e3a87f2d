"""A snapshot resumes bit for bit."""

from itertools import islice

import numpy as np
import pytest
from helpers.paper_cases import Welsch, planted, started

import bpiree_dist as bp

CASES = {
    "cyclic": (bp.Lp(0.3), bp.BPIREe(5), {}),
    "shuffled": (bp.Lp(0.3, 0.01), bp.BPIREe(5, "shuffled", period=6), {"seed": 3}),
    "random": (
        bp.Rows(bp.Lp(0.5)),
        bp.BPIREe(5, "random", period=17),
        {"intercept": True, "standardize": True},
    ),
    "backtracking": (
        bp.Log(0.1),
        bp.BPIREe(5, "greedy", extrapolation="theory"),
        {"loss": Welsch(), "intercept": True},
    ),
    "packed": (bp.Lp(0.3), bp.BPIREe(5), {"memory": 70_000}),
    "parallel": (bp.MCP(), bp.PIREPS(5), {}),
}


def outcome(run):
    [fit] = run.solutions()
    return (
        fit.x.toarray().tolist(),
        fit.intercept.tolist(),
        fit.objective,
        fit.status,
        fit.optimality,
        list(run.steps),
    )


def frozen(snapshot):
    """As a checkpoint gives it back."""
    copies = {name: np.array(values) for name, values in snapshot.items()}
    assert all(values.dtype.kind in "if" for values in copies.values())
    return copies


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("stop", [1, 7, None])
def test_a_run_resumes_as_if_it_had_not_stopped(case, stop):
    penalty, method, options = CASES[case]
    arguments, options = (*planted(), penalty, 0.03, method), {"tol": 1e-2, **options}
    with started(*arguments, **options) as run:
        reports = run.advance()
        list(islice(reports, stop))
        snapshot = frozen(run.snapshot())
        rest = list(reports)
        undisturbed = outcome(run)
    with started(*arguments, threads=2, **options) as run:
        run.restore(snapshot)
        assert list(run.advance()) == rest
        assert outcome(run) == undisturbed
    assert bool(rest) == (stop is not None)


def test_a_run_that_met_its_limit_goes_on_under_a_higher_one(tmp_path):
    options = {"penalty": bp.Lp(0.5), "lam": 0.03, "method": bp.BPIREe(5, "random")}
    with pytest.warns(bp.ConvergenceWarning):
        short = bp.solve(*planted(), max_sweeps=4, checkpoint=tmp_path / "run", **options)
    sweeps = []
    resumed = bp.solve(
        *planted(), checkpoint=tmp_path / "run", callback=lambda s: sweeps.append(s.sweeps), **options
    )
    assert (short.status, sweeps[0]) == (bp.Status.MAX_SWEEPS, 5)
    np.testing.assert_array_equal(resumed.x, bp.solve(*planted(), **options).x)


def test_a_callback_stops_the_run():
    with pytest.warns(bp.ConvergenceWarning):
        result = bp.solve(
            *planted(), penalty=bp.L1(), lam=0.03, method=bp.BPIREe(), callback=lambda s: s.sweeps == 2
        )
    assert (result.status, result.sweeps) == (bp.Status.STOPPED, 2)


def test_a_methods_repr_tells_apart_all_that_changes_the_answer():
    methods = [bp.BPIREe([[0, 1], [2]]), bp.BPIREe([[0], [1, 2]]), bp.BPIREe([[2], [0, 1]]), bp.BPIREe(2)]
    methods += [bp.IRL1(), bp.IRL1(mu=0.5), bp.IRL1e1(), bp.PIREAU(2), bp.PIREPS(2), bp.PIREPS(3)]
    assert len({repr(method) for method in methods}) == len(set(methods)) == len(methods)
    assert bp.BPIREe([(1, 0), np.array([2])]) == methods[0]
    assert repr(bp.BPIREe(np.int64(2), gamma=2, eps0=1)) == repr(bp.BPIREe(2, gamma=2.0))
