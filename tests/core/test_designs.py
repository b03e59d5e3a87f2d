"""Every operation of every kind of design, against plain NumPy."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp

from bpiree_dist.core.designs import loops
from bpiree_dist.core.designs.beside import Beside
from bpiree_dist.core.designs.dense import Dense, turn_columns
from bpiree_dist.core.designs.genotypes import Genotypes, PackedGenotypes
from bpiree_dist.core.designs.sparse import Sparse
from bpiree_dist.core.runner import Runner
from bpiree_dist.data.matrices.blocks import DenseBlock
from bpiree_dist.data.matrices.dtypes import WORKING_DTYPES

DTYPES = sorted(dtype.str[1:] for dtype in WORKING_DTYPES)
KINDS = [
    *(f"{layout} {dtype}" for layout in ("columns", "rows", "sparse") for dtype in DTYPES),
    *("strided f8", "sparse64 f8", "calls i1", "calls u1", "call-rows i1", "spoilt-calls i1"),
    *("packed 0", "packed 0.01", "packed 0.4", "beside f8", "beside packed"),
]
LARGE_KINDS = [kind for kind in KINDS if kind[-2:] not in DTYPES or kind[-2:] == "f8" or "call" in kind]
CASES = [(kind, 39, 14) for kind in KINDS] + [(kind, 2203, 45) for kind in LARGE_KINDS]


def numbers(rng, shape, dtype):
    if dtype[0] != "f":
        limits = np.iinfo(dtype)
        return rng.integers(max(limits.min, -(2**40)), min(limits.max, 2**40), shape, dtype, endpoint=True)
    values = rng.normal(size=shape)
    values[:, 2] += 1e7 if dtype == "f8" else 1e3
    return values.astype(dtype)


def packed(rng, shape, share):
    n, count = shape
    codes = rng.choice([0, 2, 3], (count, n + -n % 4))
    codes[:, n:] = 1
    codes[2:, :n][rng.random((count - 2, n)) < share] = 1
    lines = (codes.reshape(count, -1, 4) << [0, 2, 4, 6]).sum(axis=2).astype(np.uint8)
    codes, gaps = codes[:, :n].T, (codes[:, :n] == 1).sum(axis=1)
    fills = np.where(gaps, 2 * rng.random(count), np.nan)
    values = np.where(codes == 1, fills, np.array([2.0, 0, 1, 0])[codes])
    return PackedGenotypes(lines, n, gaps, fills), values


@cache
def make(kind, n, count):
    """A design, and its values."""
    rng, (layout, detail) = np.random.default_rng(0), kind.split()
    if layout == "packed":
        return packed(rng, (n, count), float(detail))
    if layout == "beside":
        left, values = make("packed 0.01" if detail == "packed" else "columns f8", n, count - 3)
        added = np.c_[rng.normal(size=(n, 2)), np.ones(n)]
        return Beside(left, Dense(np.asfortranarray(added))), np.c_[values, added]
    values = rng.integers(0, 3, (n, count), detail) if "call" in layout else numbers(rng, (n, count), detail)
    if layout == "spoilt-calls":
        values[n - 2, [5, 9]] = 3, -1
    if "sparse" in layout:
        shares = rng.choice([0, 0.02, 0.3, 0.8], count)
        shares[2] = 1
        values *= rng.random((n, count)) < shares
        held, index = sp.csc_array(values), np.int64 if layout == "sparse64" else np.int32
        design = Sparse(held.data, held.indices.astype(index), held.indptr.astype(index), n)
        return design, values.astype(float)
    wider = np.zeros((2 * n, count + 3), values.dtype, order="C" if "rows" in layout else "F")
    view = wider[::2, 3:] if layout == "strided" else wider[1 : n + 1, 2:-1]
    view[:] = values
    return (Genotypes if values.itemsize == 1 else Dense)(view), values.astype(float)


class Case:
    def __init__(self, kind, n, count):
        self.design, self.values = make(kind, n, count)
        self.rng = rng = np.random.default_rng(1)
        self.n = n
        self.columns = np.r_[count - 1, 2, rng.integers(0, count, count), 5, 9, 9, count - 2]
        self.centre = self.values.mean(0)[self.columns] + 0.1 * rng.normal(size=len(self.columns))
        self.centred = self.values[:, self.columns] - self.centre

    def weights(self, kind):
        held = self.rng.random(self.n) < 0.8
        levels = {"fold": 0.3 * held, "mild": self.rng.uniform(0.1, 0.25, self.n)}
        return levels.get(kind, self.rng.random(self.n) ** 2 * held)


@pytest.fixture(params=CASES, ids=str)
def case(request):
    return Case(*request.param)


@pytest.fixture(params=["AVX2", "plain"], autouse=True)
def processor(request):
    if request.param == "AVX2" and not loops.HAS_AVX2:
        pytest.skip("needs AVX2")
    loops.use_avx2(request.param == "AVX2")
    yield
    loops.use_avx2(True)


def framed(operation, shape, *arguments, **options):
    """The result, written into a slice of a wider array, of which the rest must stay as it was."""
    room = np.full((shape[0] + 2, shape[1] + 3), np.nan)
    inside = room[1:-1, 1:-2]
    found = operation(*arguments, **options, out=inside).copy()
    inside[:] = np.nan
    assert np.isnan(room).all()
    return found


def assert_product(found, left, right, tolerance=1e-13):
    bound = np.outer(np.linalg.norm(left, axis=1), np.linalg.norm(right, axis=0))
    assert found.shape == bound.shape
    assert (np.abs(found - left @ right) <= tolerance * bound).all()


def test_correlate(case):
    for m in (1, 4, 19):
        vectors = case.rng.normal(size=(m, case.n))
        found = framed(case.design.py_correlate, (m, len(case.columns)), case.columns, case.centre, vectors)
        assert_product(found, vectors, case.centred)
        run = np.arange(1, case.design.n_columns)
        assert_product(case.design.py_correlate(run, None, vectors), vectors, case.values[:, 1:])


def test_fewer_digits_stay_within_their_bound(case):
    vectors = case.rng.normal(size=(5, case.n)) * [[1e-9], [1], [0], [1e9], [1]]
    vectors[4, 1:] = 0
    for digits in (1, 2):
        found = case.design.py_correlate(case.columns, case.centre, vectors, digits)
        slips = np.abs(vectors).max(axis=1, keepdims=True) / (254 * 256 ** (digits - 1)) * (vectors != 0)
        bound = (case.design.rounds * slips + 1e-13 * np.abs(vectors)) @ np.abs(case.centred)
        assert (np.abs(found - vectors @ case.centred)[:4] <= bound[:4]).all()
        np.testing.assert_allclose(found[4], vectors[4, 0] * case.centred[0], rtol=1e-9)


def test_combine_and_expand(case):
    count = len(case.columns)
    for m, share in ((1, 0.7), (3, 1), (19, 0.1), (19, 0.9)):
        x = case.rng.normal(size=(m, count)) * (case.rng.random((m, count)) < share) * (case.columns != 5)
        found = framed(case.design.py_combine, (m, case.n), case.columns, case.centre, x)
        assert_product(found, x, case.centred.T)
    found = framed(case.design.py_expand, (count, case.n), case.columns, case.centre)
    np.testing.assert_array_equal(found, case.centred.T)


@pytest.mark.parametrize("exact", [True, False])
def test_cross_and_gram(case, exact):
    for kind in ("fold", "mild", "uneven"):
        weights, count = case.weights(kind), len(case.columns)
        used = weights if exact else case.design.py_rounded_weights(weights)
        assert np.abs(weights[weights > 0] / used[weights > 0] - 1).mean() < 0.01
        scaled, tolerance = case.centred * np.sqrt(used)[:, None], 1e-12 if exact else 2e-6
        gram = framed(case.design.py_gram, (count, count), case.columns, case.centre, weights, exact)
        assert_product(gram, scaled.T, scaled, tolerance)
        assert (gram == gram.T).all()
        for left, right in ((slice(3), slice(None)), (slice(1, None), slice(2, 17))):
            sides = case.columns[left], case.centre[left], case.columns[right], case.centre[right]
            found = framed(case.design.py_cross, gram[left, right].shape, *sides, weights, exact)
            assert_product(found, scaled.T[left], scaled[:, right], tolerance)


def test_power_sums(case):
    powers = [case.centred, case.centred**2, np.abs(case.centred) ** 3]
    for count, vectors in ((3, case.rng.normal(size=(4, case.n))), (2, case.weights("fold")[None])):
        sums = case.design.py_power_sums(case.columns, case.centre, vectors, count)
        for found, power in zip(sums, powers[:count], strict=True):
            assert_product(found, vectors, power)


def test_survey(case):
    vector = case.rng.normal(size=case.n)
    for columns, kind in ((case.columns, "uneven"), (np.arange(1, case.design.n_columns), "fold")):
        weights, values = case.weights(kind), case.values[:, columns]
        mean, spread, products = framed(case.design.py_survey, (3, len(columns)), columns, weights, vector)
        wanted = np.average(values, 0, weights)
        np.testing.assert_allclose(mean, wanted, rtol=1e-12, atol=1e-13 * np.abs(values[:, 3:]).max())
        np.testing.assert_allclose(spread, weights @ (values - wanted) ** 2, rtol=1e-10, atol=1e-20)
        assert_product(products[None], vector[None], values)


@pytest.mark.parametrize("kind", KINDS)
def test_no_columns_and_no_vectors(kind):
    design, ones, none = make(kind, 39, 14)[0], np.ones((2, 39)), ([], [])
    assert design.py_correlate(*none, ones).shape == (2, 0)
    assert design.py_correlate(None, None, ones[:0]).shape == (0, 14)
    assert not framed(design.py_combine, (2, 39), *none, np.empty((2, 0))).any()
    assert design.py_combine(None, None, np.empty((0, 14))).shape == (0, 39)
    assert design.py_cross(*none, None, None, ones[0]).shape == (0, 14)
    assert design.py_cross(None, None, *none, ones[0]).shape == (14, 0)
    assert design.py_gram(*none, ones[0]).shape == (0, 0)
    assert design.py_expand(*none).shape == (0, 39)
    assert design.py_power_sums(*none, ones).shape == (3, 2, 0)
    assert design.py_survey([], ones[0], ones[0]).shape == (3, 0)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("layout", ["F", "C", "sparse"])
def test_a_survey_shows_what_is_not_finite_even_without_weight(bad, layout):
    values, weights = np.eye(9, 6), np.arange(9.0)
    values[[0, 8, 3], [1, 2, 4]] = bad
    held = sp.csc_array(values)
    sparse = Sparse(held.data, held.indices, held.indptr, 9)
    design = sparse if layout == "sparse" else Dense(np.array(values, order=layout))
    assert np.isfinite(design.py_survey(None, weights, weights)[1]).tolist() == [1, 0, 0, 1, 0, 1]


@pytest.mark.parametrize("kind", ["columns f8", "rows f8", "sparse f8", "calls i1", "packed 0.01"])
@pytest.mark.parametrize(("n", "count"), [(40_001, 24), (900, 1100)])
def test_shared_work_is_right_and_does_not_depend_on_the_threads(kind, n, count):
    design, values = make.__wrapped__(kind, n, count)
    rng, shared = np.random.default_rng(1), []
    centre, weights = values.mean(0), 0.5 * (rng.random(n) < 0.8)
    vectors, x, centred = rng.normal(size=(30, n)), rng.normal(size=(30, count)), values - centre
    some = np.arange(count)[:530]
    scaled = centred[:, some] * np.sqrt(weights)[:, None]

    def on_threads(function, items):
        shared.append(len(items))
        with ThreadPoolExecutor(3) as pool:
            return list(pool.map(function, items))

    def results(runner):
        yield design.py_correlate(None, centre, vectors, runner=runner)
        yield design.py_combine(None, centre, x, runner)
        yield design.py_gram(some, centre[some], weights, True, runner)
        yield design.py_cross(some, centre[some], some[:20], centre[:20], weights, True, runner)
        yield design.py_power_sums(None, centre, vectors[:2], 2, runner)[1]
        yield design.py_survey(None, weights, vectors[0], runner)[2:]

    factors = [(vectors, centred), (x, centred.T), (scaled.T, scaled), (scaled.T, scaled[:, :20])]
    factors += [(vectors[:2], centred**2), (vectors[:1], values)]
    for found, alone, pair in zip(results(Runner(on_threads)), results(None), factors, strict=True):
        np.testing.assert_array_equal(found, alone)
        assert_product(found, *pair, 1e-12)
    assert shared


def test_a_block_pickles_without_its_design():
    block = DenseBlock(np.eye(3))
    assert block.design is block.design
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(block)).design.py_expand(), np.eye(3))


def test_a_long_call_can_be_given_up():
    def stop():
        raise InterruptedError

    design, columns = make("columns f8", 2203, 45)[0], np.zeros(3000, int)
    with pytest.raises(InterruptedError):
        design.py_gram(columns, None, np.ones(2203), True, Runner(None, stop))


@pytest.mark.parametrize("kind", ["columns f8", "sparse f8", "packed 0", "beside f8"])
def test_arguments_are_checked(kind):
    design, ones = make(kind, 39, 14)[0], np.ones((2, 39))
    for columns in ([14], [0, -1], [2**62]):
        with pytest.raises(IndexError, match="outside the design"):
            design.py_correlate(columns, None, ones)
    for refused in (
        lambda: design.py_correlate([0], [0.0, 0.0], ones),
        lambda: design.py_correlate([0], None, ones[:, 1:]),
        lambda: design.py_correlate([0], None, ones, digits=7),
        lambda: design.py_combine([0], None, ones),
        lambda: design.py_gram([0], None, ones[0, 1:]),
        lambda: design.py_gram([0, 1], None, ones[0], out=np.empty((2, 3))),
        lambda: design.py_gram([0, 1], None, ones[0], out=np.empty((2, 2)).T),
        lambda: design.py_power_sums([0], None, ones, 4),
        lambda: design.py_survey([0], ones[0], ones[0, 1:]),
    ):
        with pytest.raises(ValueError, match=r"do not fit|out must"):
            refused()


@pytest.mark.parametrize("dtype", DTYPES)
def test_turning_columns(dtype):
    rows, columns = numbers(np.random.default_rng(0), (77, 40), dtype)[:, 3:], np.array([5, 0, 36, 5])
    out = np.empty((4, 77), dtype)
    turn_columns(rows, columns, out)
    np.testing.assert_array_equal(out, rows[:, columns].T)
