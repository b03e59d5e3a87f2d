"""What only large or extreme blocks reach: tiles, shared rows, integer limits, and the lack of AVX2."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers.gram import grow_gram

from bpiree_dist.core.designs import loops
from bpiree_dist.core.runner import Runner
from bpiree_dist.data.matrices.blocks import DenseBlock
from bpiree_dist.model.block import in_turn


@pytest.fixture(params=["this processor", "no AVX2"])
def processor(request):
    loops.use_avx2(request.param != "no AVX2")
    yield
    loops.use_avx2(True)


def on_threads(function, items):
    with ThreadPoolExecutor(3) as pool:
        return list(pool.map(function, items))


def genotypes(n, count):
    return np.random.default_rng(0).integers(0, 3, (count, n), dtype=np.int8).T


def grown(values, centre, weights, exact, stops=(), parallel=on_threads):
    count = values.shape[1]
    out, block = np.empty((count, count)), DenseBlock(values)
    for start, stop in zip((0, *stops), (*stops, count), strict=True):
        grow_gram(
            block.design, np.arange(stop), centre[:stop], weights, out[:stop, :stop], start, exact, parallel
        )
    return out


def gram_error(found, values, centre, weights):
    scaled = (values - centre) * np.sqrt(weights)[:, None]
    norms = np.linalg.norm(scaled, axis=0)
    return np.abs((found - scaled.T @ scaled) / np.outer(norms, norms)).max()


@pytest.mark.parametrize("dtype", ["i1", "f8"])
@pytest.mark.parametrize(("n", "count", "share"), [(300, 1100, 1), (40_001, 60, 0.9), (40_001, 60, 0.2)])
def test_tiles_and_shares_of_rows_make_one_gram_matrix(processor, dtype, n, count, share):
    values, weights = genotypes(n, count).astype(dtype), 0.7 * (np.random.default_rng(1).random(n) < share)
    found = grown(values, values.mean(0), weights, True, [count // 11])
    assert gram_error(found, values, values.mean(0), weights) < 1e-12
    np.testing.assert_array_equal(found, grown(values, values.mean(0), weights, True, [count // 11], in_turn))


@pytest.mark.parametrize(("dtype", "value"), [("i1", -128), ("i1", 127), ("u1", 255), ("u1", 0)])
def test_long_columns_of_extreme_bytes_neither_overflow_nor_lose_digits(processor, dtype, value):
    n, count = 140_000, 33
    values = np.full((n, count), value, dtype, order="F")
    values[np.arange(count), np.arange(count)] ^= 1
    centre, vector = values.mean(0), np.full((1, n), -0.3)
    exact_gram = np.eye(count) - 1 / n
    np.testing.assert_allclose(grown(values, centre, np.ones(n), True), exact_gram, rtol=0, atol=1e-13)
    np.testing.assert_allclose(DenseBlock(values).correlate(vector)[0], -0.3 * values.sum(0), rtol=1e-11)


@pytest.mark.parametrize("decades", [0.5, 3, 12])
def test_rounded_weights_stay_the_same_as_wider_columns_enter(processor, decades):
    values, weights = genotypes(3000, 40), 10 ** np.random.default_rng(1).uniform(-decades, 0, 3000)
    values[:, 20:] = 50 * values[:, :20]
    centre = np.r_[values[:, :20].mean(0), values[:, 20:].mean(0)]
    found = grown(values, centre, weights, False, [3, 20])
    assert gram_error(found, values, centre, weights) < 1e-3
    tolerance = (1e-6 if decades == 12 else 1e-12) * found.max()
    np.testing.assert_allclose(found[20:, 20:], 2500 * found[:20, :20], rtol=0, atol=tolerance)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_an_inexact_gram_matrix_is_right_beyond_single_precision(scale):
    values = np.random.default_rng(0).normal(size=(40, 1000)).T
    values[:, 7] *= scale
    centre, weights = np.zeros(40), np.ones(1000)
    assert gram_error(grown(values, centre, weights, False), values, centre, weights) < 2e-6


@pytest.mark.parametrize("dtype", ["i1", "f4"])
def test_no_weight_at_all(dtype):
    assert not grown(genotypes(2000, 40).astype(dtype), np.ones(40), np.zeros(2000), False).any()


def test_vectors_of_any_size_and_those_that_are_not_finite():
    values, vectors = genotypes(1000, 70), np.random.default_rng(1).normal(size=(7, 1000))
    scales = np.array([[1e-200], [1e200], [0.0], [1.0]])
    vectors[4:, 5] = np.nan, np.inf, -np.inf
    expected = vectors[:4] @ values * scales
    vectors[:4] *= scales
    with np.errstate(invalid="ignore"):
        found = DenseBlock(values).correlate(vectors)
    assert (np.abs(found[:4] - expected) <= 1e-11 * scales).all()
    assert not np.isfinite(found[4:]).any()


@pytest.mark.parametrize("dtype", ["i1", "f8"])
@pytest.mark.parametrize("m", [1, 5, 20])
def test_products_in_pieces(dtype, m):
    rng, values = np.random.default_rng(1), genotypes(17_001, 261).astype(dtype)
    indices, centre = rng.permutation(261), rng.random(261)
    block, centred = DenseBlock(values), values[:, indices] - centre
    vectors, coefficients = rng.normal(size=(m, 17_001)), rng.normal(size=(m, 261)) * (rng.random(261) < 0.9)
    found = block.design.py_correlate(indices, centre, vectors, runner=Runner(on_threads))
    np.testing.assert_allclose(found, vectors @ centred, rtol=0, atol=1e-10)
    found = block.design.py_combine(indices, centre, coefficients, runner=Runner(on_threads))
    np.testing.assert_allclose(found, coefficients @ centred.T, rtol=0, atol=1e-12)
