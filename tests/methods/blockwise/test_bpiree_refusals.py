"""Bad options, data and users' functions get an error that names them."""

import re
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from helpers.paper_cases import Arctangent, LogCosh, for_sweeps, planted

import bpiree_dist as bp


def solve(A=None, B=None, **options):
    data = planted(q=6) if A is None else (A, B)
    return for_sweeps(*data, 5, **{"penalty": bp.L1(), "lam": 0.03, "method": bp.BPIREe(), **options})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"blocks": [[0, 1, 2], [2, 3, 4, 5]]}, "overlap: column 2 is in blocks 0 and 1"),
        ({"blocks": [[0, 1, 1], [2, 3, 4, 5]]}, "column 1 is twice in block 0"),
        ({"blocks": [[0, 1], [3, 5]]}, "miss 2 of A's 6 columns; the first is column 2"),
        ({"blocks": [range(7)]}, "name column 6"),
        ({"blocks": [range(-1, 5)]}, r"blocks\[0\] names a column"),
        ({"blocks": [range(6), []]}, r"blocks\[1\] is empty"),
        ({"blocks": [0, 0, 0, 1, 1, 1]}, r"blocks\[0\] must be a list"),
        ({"blocks": [[0.5, 1.0]]}, r"blocks\[0\] must be a list"),
        ({"blocks": []}, "blocks is empty"),
        ({"blocks": 0}, "blocks must be"),
        ({"blocks": 2.5}, "blocks must be"),
        ({"blocks": 7}, "blocks=7 is more than A's 6 columns"),
        ({"blocks": 3, "period": 2}, "period=2 .* at least 3"),
        ({"period": 5}, "period=5 .* at least 6"),
        ({"schedule": "sorted"}, "schedule must be one of cyclic"),
        ({"extrapolation": None}, "extrapolation must be one of fista"),
        ({"gamma": 0.5}, "gamma"),
        ({"delta": 1}, "delta"),
        ({"delta": -0.1}, "delta"),
        ({"mu": 0}, "mu"),
        ({"mu": 1}, "mu"),
        ({"mu": float("nan")}, "mu"),
        ({"eps0": 0}, "eps0"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(bp.InputError, match=words):
        solve(method=bp.BPIREe(**options))


def test_baselines_check_their_options_too():
    with pytest.raises(bp.InputError, match="mu"):
        bp.IRL1(mu=2)
    with pytest.raises(bp.InputError, match="overlap"):
        bp.PIREPS([[0], [0]])


def test_the_theory_needs_gamma_above_one_for_a_nonconvex_loss():
    with pytest.raises(bp.InputError, match="gamma must be above 1"):
        solve(loss="cauchy", method=bp.BPIREe(extrapolation="theory", gamma=1))


class Square(bp.Magnitude):
    def value(self, x):
        return x**2

    def prox(self, v, weight):
        return v / (1 + 2 * weight)


def with_broken(name, function):
    """Options under which one function of a class called Mine is replaced."""
    kind, _, method = name.partition(".")
    mine = type("Mine", ({"loss": LogCosh, "h": Arctangent, "g": Square}[kind],), {method: function})()
    if kind == "g":
        return {"penalty": type("Outer", (Arctangent,), {"g": mine})()}
    return {"loss" if kind == "loss" else "penalty": mine}


@pytest.mark.parametrize("name", ["loss.value", "loss.derivative", "h.h", "h.h_prime", "g.value", "g.prox"])
@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda self, x, *_: x * np.nan, "returned NaN"),
        (lambda self, x, *_: np.full(x.shape, np.inf), "returned infinity"),
        (lambda self, x, *_: x.sum(), r"returned the shape \(\)"),
        (lambda self, x, *_: None, "must return an array"),
    ],
)
def test_a_users_function_that_returns_nonsense_is_named(name, function, words):
    with pytest.raises(bp.InputError, match=f"Mine.{name.partition('.')[2]} {words}"):
        solve(**with_broken(name, function))


@pytest.mark.parametrize(
    ("name", "replacement", "words"),
    [
        ("loss.derivative", lambda self, z, b: np.tanh(b - z), "Mine.derivative is not the derivative"),
        ("loss.curvature", 0.01, "Mine.curvature bounds the second derivative"),
        ("loss.curvature", -1, "Mine.curvature must be"),
        ("h.h_prime", lambda self, u: -1 - u, "h must be increasing"),
        ("h.h", lambda self, u: 1e3 * u**2, "h is concave"),
        ("h.g", np.abs, "g must be an instance of a subclass of Magnitude"),
        ("g.value", lambda self, x: x - 1, "g must not be negative"),
    ],
)
def test_a_class_outside_the_model_is_named(name, replacement, words):
    with pytest.raises(bp.InputError, match=words):
        solve(**with_broken(name, replacement))


def test_positive_is_refused_for_an_own_g_that_joins_the_tasks():
    options = with_broken("g.value", lambda self, x: np.sum(x**2, axis=1, keepdims=True))
    with pytest.raises(bp.InputError, match="positive=True cannot be honoured"):
        solve(positive=True, **options)


@pytest.mark.parametrize("blocks", [2, [[0, 2, 4], [1, 3, 5]]])
@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("value", [np.nan, -np.inf])
def test_a_value_that_is_not_finite_is_located(value, form, blocks):
    A, B = planted(q=6)
    A[7, 4] = value
    with pytest.raises(bp.InputError, match=f"{value} at row 7, column 4"):
        solve(form(A), B, method=bp.BPIREe(blocks), sample_weight=np.arange(30) != 7)


def test_a_budget_too_small_for_the_residual_says_what_would_do():
    A, B = planted(n=400, q=6, tasks=200)
    with pytest.raises(bp.InputError, match="400×200 residual") as refusal:
        solve(A, B, memory="2MB", threads=2)
    enough = re.search(r"at least ([\d.]+ ?\w+)", str(refusal.value))[1]
    np.testing.assert_allclose(solve(A, B, memory=enough, threads=2).x, solve(A, B).x, atol=1e-12)


def test_a_sparse_iterate_fits_where_a_dense_one_is_refused():
    A, B = planted(n=20, q=20_000, tasks=100)
    options = {"penalty": bp.Lp(0.5), "memory": "12MB", "method": bp.IRL1()}
    solve(A[:, :9], B, lam=4.0, **options)  # imports and compiles
    tracemalloc.start()
    result = solve(A, B, lam=6.0, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.x_sparse.nnz > 0
    assert peak < 12e6 < 8 * 20_000 * 100
    with pytest.raises(bp.InputError, match="too dense for the memory budget"):
        solve(A, B, lam=1e-3, **options)


@pytest.mark.parametrize(("scale", "words"), [(1e200, "too large"), (1e-160, "too small")])
def test_values_whose_squares_leave_float64_are_refused(scale, words):
    A, B = planted()
    with pytest.raises(bp.InputError, match=words):
        solve(scale * A, B)


def test_a_limit_on_nonzeros_is_refused():
    with pytest.raises(bp.InputError, match="max_nonzeros"):
        bp.solve_path(*planted(), penalty=bp.L1(), lams=[0.01], max_nonzeros=1, method=bp.BPIREe())
