"""The arithmetic on blocks, against plain NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers.gram import grow_gram

import bpiree_dist as bp
from bpiree_dist.core.runner import Runner
from bpiree_dist.data.matrices.blocks import DenseBlock, SparseBlock
from bpiree_dist.data.matrices.in_memory import ArrayMatrix, SparseMatrix

KINDS = ["float64", "large mean", "float32", "genotypes", "int8", "uint8", "sparse", "sparse and full"]
SHAPES = [(37, 11), (1301, 210)]


def backwards(function, items):
    return [function(item) for item in list(items)[::-1]][::-1]


def draw(kind, shape, rng):
    if kind in ("genotypes", "int8", "uint8"):
        low, high = {"genotypes": (0, 3), "int8": (-128, 128), "uint8": (0, 256)}[kind]
        return rng.integers(low, high, shape).astype("u1" if kind == "uint8" else "i1")
    values = rng.normal(size=shape) + 1e7 * (kind == "large mean")
    if kind == "sparse":
        values *= rng.random(shape) < 0.2
    if kind == "sparse and full":
        values *= rng.random(shape) < rng.choice([0, 0.05, 0.3, 0.8], shape[1])
        values[:, 2:4] = 1e7 + rng.normal(size=(shape[0], 2))
    return values.astype("f4" if kind == "float32" else "f8")


class Case:
    def __init__(self, kind, shape):
        self.rng = rng = np.random.default_rng(0)
        self.values = values = np.asfortranarray(draw(kind, shape, rng))
        self.block = SparseBlock(sp.csc_array(values)) if "sparse" in kind else DenseBlock(values)
        self.indices = np.r_[2, rng.integers(0, shape[1], shape[1]), 3]
        self.means = values.mean(0, dtype=float) + 0.1 * rng.normal(size=shape[1])
        self.centre = self.means[self.indices]
        self.centred = values[:, self.indices] - self.centre
        self.n = shape[0]

    def weights(self, kind):
        held = self.rng.random(self.n) < (0.1 if kind == "few" else 0.8)
        return {"equal": np.full(self.n, 0.3), "fold": 0.3 * held}.get(kind, self.rng.random(self.n) * held)


@pytest.fixture(params=[(kind, shape) for kind in KINDS for shape in SHAPES], ids=str)
def case(request):
    return Case(*request.param)


def assert_product(found, left, right, tolerance=1e-13):
    bound = np.outer(np.linalg.norm(left, axis=1), np.linalg.norm(right, axis=0))
    assert found.shape == bound.shape
    assert (np.abs(found - left @ right) <= tolerance * bound).all()


@pytest.mark.parametrize("m", [1, 3, 21])
def test_products_with_chosen_columns(case, m):
    vectors, coefficients = case.rng.normal(size=(m, case.n)), case.rng.normal(size=(m, len(case.indices)))
    chosen = case.indices, case.centre
    assert_product(case.block.correlate(vectors), vectors, case.values.astype(float))
    assert_product(
        case.block.design.py_correlate(*chosen, vectors, runner=Runner(backwards)), vectors, case.centred
    )
    assert_product(
        case.block.design.py_combine(*chosen, coefficients, runner=Runner(backwards)),
        coefficients,
        case.centred.T,
    )


@pytest.mark.parametrize("kind", ["equal", "fold", "uneven", "few"])
@pytest.mark.parametrize("exact", [True, False])
def test_a_gram_matrix_grows(case, kind, exact):
    weights, count = case.weights(kind), len(case.indices)
    room = np.full((count + 3, count + 3), np.nan)
    for start, stop in [(0, 5), (5, 5), (5, 6), (6, count)]:
        before, out = room[:start, :start].copy(), room[:stop, :stop]
        room[:start, :start] = -7
        grow_gram(
            case.block.design, case.indices[:stop], case.centre[:stop], weights, out, start, exact, backwards
        )
        assert (room[:start, :start] == -7).all()
        room[:start, :start] = before
    scaled = case.centred * np.sqrt(weights)[:, None]
    assert_product(out, scaled.T, scaled, 1e-12 if exact else 1e-2 if case.values.itemsize == 1 else 2e-6)
    assert (out == out.T).all()
    assert np.isnan(room[count:]).all() and np.isnan(room[:, count:]).all()
    if not exact:
        assert np.linalg.eigvalsh(out)[0] > -(1e-12 if case.values.itemsize == 1 else 1e-6) * out.trace()


def test_moments_of_chosen_columns(case):
    for weights in (None, case.weights("uneven")):
        mean, spread = case.block.moments_at(case.indices, weights)
        shift = np.average(case.centred, axis=0, weights=weights)
        squares = (case.centred - shift) ** 2
        np.testing.assert_allclose(mean, case.centre + shift, rtol=1e-12, atol=1e-12)
        expected = squares.sum(0) if weights is None else weights @ squares
        np.testing.assert_allclose(spread, expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("highest", [2, 3])
@pytest.mark.parametrize("m", [1, 7])
def test_power_sums(case, highest, m):
    vectors, offsets = case.rng.normal(size=(m, case.n)), case.values - case.means
    if highest == 2:  # as for folds
        vectors = 0.3 * (vectors > 0)
    for block in (case.block, DenseBlock(np.ascontiguousarray(case.values))):
        sums = block.design.py_power_sums(None, case.means, vectors, highest)
        for found, power in zip(sums, [offsets, offsets**2, np.abs(offsets) ** 3][:highest], strict=True):
            assert_product(found, vectors, power)


def test_no_columns(case):
    none, ones = (np.empty(0, np.int64), np.empty(0)), np.ones((2, case.n))
    assert case.block.design.py_correlate(*none, ones, runner=Runner(backwards)).shape == (2, 0)
    np.testing.assert_array_equal(
        case.block.design.py_combine(*none, np.empty((2, 0)), runner=Runner(backwards)), 0 * ones
    )
    assert case.block.moments_at(none[0], None)[1].shape == (0,)
    grow_gram(case.block.design, *none, ones[0], np.empty((0, 0)), 0, True, backwards)


def test_matrices_know_the_bytes_of_their_columns(tmp_path):
    values = np.asfortranarray(draw("genotypes", (30, 8), np.random.default_rng(0)))
    dense, sparse = ArrayMatrix(values), SparseMatrix(sp.csc_array(values))
    stores = [bp.convert(held.values, tmp_path / f"{i}.zarr") for i, held in enumerate([dense, sparse])]
    indices = np.array([1, 4, 7])
    for matrix in (dense, sparse, *stores):
        assert matrix.column_bytes(indices).sum() == matrix.columns(indices).nbytes
    assert np.shares_memory(dense.resident().values, values) and sparse.resident().values is sparse.values
    assert stores[0].resident() is None and ArrayMatrix(np.ascontiguousarray(values)).resident() is None
