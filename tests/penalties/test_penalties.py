import numpy as np
import pytest
from helpers.truth import PENALTIES, penalty_value
from hypothesis import given
from hypothesis import strategies as st

import bpiree_dist as bp

exponents = st.floats(-2, 2)


@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
@given(log_lam=exponents, log_step=exponents, log_size=exponents)
def test_prox_is_no_worse_than_brute_force(penalty, log_lam, log_step, log_size):
    lam, step = 10**log_lam, 10**log_step
    v = 10**log_size * np.linspace(-3, 3, 41)
    grid = v[:, None] * np.linspace(0, 1, 2001)
    brute = (0.5 * (grid - v[:, None]) ** 2 + step * penalty_value(penalty, grid, lam)).min(axis=1)
    x = penalty.prox(v, step, lam)
    assert (0.5 * (x - v) ** 2 + step * penalty_value(penalty, x, lam) <= brute * (1 + 1e-10)).all()


@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
def test_row_prox_is_no_worse_than_brute_force_in_the_plane(penalty):
    v = np.random.default_rng(0).normal(scale=1.5, size=(20, 2))
    grid = np.stack(np.meshgrid(*[np.linspace(-5, 5, 401)] * 2), axis=-1).reshape(-1, 2)
    charge = 0.7 * penalty_value(penalty, np.linalg.norm(grid, axis=1), 1.2)
    for point, x in zip(v, bp.Rows(penalty).prox(v, 0.7, 1.2), strict=True):
        cost = 0.5 * ((x - point) ** 2).sum() + 0.7 * penalty_value(penalty, np.linalg.norm(x), 1.2)
        assert cost <= (0.5 * ((grid - point) ** 2).sum(axis=1) + charge).min() + 1e-9


@pytest.mark.parametrize("penalty", PENALTIES, ids=repr)
def test_value_and_weight_follow_the_formula(penalty):
    x = np.linspace(0.013, 5, 60)
    np.testing.assert_allclose(penalty.value(-x, 0.8), penalty_value(penalty, x, 0.8), rtol=1e-12)
    rise = penalty_value(penalty, x + 1e-7, 0.8) - penalty_value(penalty, x - 1e-7, 0.8)
    slope = rise / (penalty.g.value(x + 1e-7) - penalty.g.value(x - 1e-7))
    np.testing.assert_allclose(penalty.weight(x, 0.8), slope, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: bp.Lp(1.0), "p must"),
        (lambda: bp.Lp(0), "p must"),
        (lambda: bp.Lp(float("nan")), "p must"),
        (lambda: bp.Lp("0.5"), "p must"),
        (lambda: bp.Lp(0.5, eps=-1), "eps must"),
        (lambda: bp.Log(0), "eps must"),
        (lambda: bp.MCP(0), "gamma must"),
        (lambda: bp.SCAD(2), "gamma must"),
        (lambda: bp.ElasticNet(1.5), "l1_ratio must"),
        (lambda: bp.Rows(bp.Rows(bp.L1())), "Rows takes"),
        (lambda: bp.Huber(0), "delta must"),
        (lambda: bp.Cauchy(-1), "scale must"),
    ],
)
def test_constructors_name_what_is_wrong(make, words):
    with pytest.raises(bp.InputError, match=words):
        make()


@pytest.mark.parametrize("unit", [1e-100, 1.0, 1e100])
def test_the_prox_of_the_root_has_every_digit(unit):
    """Any size from λ^⅔ on is the prox of that size plus the slope there."""
    sizes = unit * np.geomspace(1 + 1e-9, 1e12, 500)
    lam = unit**1.5
    wishes = sizes + 0.5 * lam / np.sqrt(sizes)
    np.testing.assert_allclose(bp.Lp(0.5).compiled().prox(wishes, 1.0, lam), sizes, rtol=4e-15)
