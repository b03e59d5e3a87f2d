"""Two ways of stating one problem give one answer."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers.truth import regression

import bpiree_dist as bp


def assert_same(result, expected, rel=1e-9):
    np.testing.assert_array_equal(result.x != 0, expected.x != 0)
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-5, atol=1e-7)
    assert result.objective == pytest.approx(expected.objective, rel=rel)


@pytest.mark.parametrize("penalty", [bp.Lp(0.5), bp.Log(0.1), bp.Rows(bp.Lp(0.5))], ids=repr)
def test_storage_chunking_and_threads_do_not_change_the_route(tmp_path, penalty):
    rng = np.random.default_rng(0)
    A = rng.binomial(2, 0.2, (80, 1003)).astype(np.int8)
    A[:, 500:] = A[:, :503].copy()  # duplicates tie
    B = A[:, :8] @ rng.normal(size=(8, 3)) + rng.normal(size=(80, 3))
    options = {"penalty": penalty, "lam_ratio": 0.03, "intercept": True, "standardize": True}
    expected = bp.solve(A.astype(float), B, threads=1, **options)
    stores = [bp.convert(A, tmp_path / f"{width}.zarr", block_columns=width) for width in (7, 400)]
    kinds = [
        A,
        A.astype(np.uint8),
        A.astype(np.float32, order="F"),
        sp.csr_array(A),
        sp.coo_matrix(A),
        *stores,
    ]
    for kind in kinds:
        assert_same(bp.solve(kind, B, threads=3, **options), expected)


@pytest.mark.filterwarnings("ignore:.*cut short the search")
@pytest.mark.parametrize(
    ("shape", "loss", "penalty", "memory", "n_lams"),
    [
        ((40, 120), "squared", bp.Lp(0.5), None, 1),  # many tasks share a Gram matrix, and one does not
        ((40, 120), "squared", bp.Log(0.1), None, 6),
        ((400, 40), "squared", bp.Lp(0.5), "1MB", 6),
        ((100, 1500), "squared", bp.Lp(0.5), "2MB", 6),
        ((100, 1500), "squared", bp.Groups(bp.Lp(0.5), 4), "1MB", 1),
        ((100, 1500), "logistic", bp.Lp(0.5), "2MB", 6),
        ((300, 4000), "squared", bp.Lp(0.5), None, 1),
    ],
    ids=repr,
)
def test_a_minimum_owes_nothing_to_threads_chunks_or_other_tasks(
    tmp_path, shape, loss, penalty, memory, n_lams
):
    A, B, _ = regression(*shape, k=10, t=4, rho=0.9, noise=1.0)
    B = B > 0 if loss == "logistic" else B * np.geomspace(0.3, 3, 4)
    options = {"loss": loss, "penalty": penalty, "intercept": True, "memory": memory}
    top = bp.solve(A, B[:, 2], lam_ratio=1, **options).lam
    lams = top * np.geomspace(0.2 if loss == "logistic" else 0.02, 1.5, n_lams)[::-1]
    stores = [bp.convert(A, tmp_path / str(width), block_columns=width) for width in (23, 60)]

    def path(store, responses, threads):
        points = bp.solve_path(store, responses, lams=lams, threads=threads, **options)
        return np.array([point.x for point in points])

    expected = path(stores[0], B, 1)
    np.testing.assert_allclose(path(stores[1], B, 3), expected, atol=1e-5)
    for task in (0, 3):
        np.testing.assert_allclose(path(stores[1], B[:, task], 2), expected[..., task], atol=1e-5)


def test_tasks_in_batches_equal_tasks_at_once(tmp_path):
    A, B, _ = regression(n=200, q=100, t=90)
    options = {"penalty": bp.Lp(0.5), "lam_ratio": 0.01, "intercept": True}
    whole = bp.solve(A, B, **options)
    batched = bp.solve(A, B, memory="1MB", threads=1, out=tmp_path / "out", **options)
    assert batched.sweeps > 2 * whole.sweeps
    assert_same(batched, whole)
    assert_same(bp.load_result(tmp_path / "out"), whole)
    alone = bp.solve(A, B[:, 77], penalty=bp.Lp(0.5), lam=whole.lam, intercept=True)
    np.testing.assert_allclose(alone.x, whole.x[:, 77], atol=1e-8)


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("penalty", [bp.L1(), bp.Lp(0.5)], ids=repr)
def test_integer_weights_equal_repeated_rows(penalty, loss):
    A, b, _ = regression(n=90, noise=1.0)
    b, counts = b > 0 if loss == "logistic" else b, np.random.default_rng(0).integers(0, 4, 90)
    options = {"penalty": penalty, "lam_ratio": 0.1, "loss": loss, "intercept": True, "standardize": True}
    repeated = bp.solve(A.repeat(counts, axis=0), b.repeat(counts), **options)
    assert_same(bp.solve(A, b, sample_weight=counts, **options), repeated)


@pytest.mark.parametrize("penalty", [bp.L1(), bp.Lp(0.5), bp.Lp(0.1)], ids=repr)
@pytest.mark.parametrize(
    ("a_unit", "b_unit"), [(1e-6, 1), (1e6, 1), (1, 1e-6), (1, 1e6), (1e6, 1e-6), (1e-6, 1e-6)]
)
def test_the_answer_scales_with_the_data(penalty, a_unit, b_unit):
    A, b, _ = regression(noise=0.5)
    expected = bp.solve(A, b, penalty=penalty, lam_ratio=0.02)
    scaled = bp.solve(A * a_unit, b * b_unit, penalty=penalty, lam_ratio=0.02)
    np.testing.assert_allclose(scaled.x * a_unit / b_unit, expected.x, atol=1e-7)


def test_standardising_on_the_fly_equals_standardising_first():
    A, b, _ = regression(noise=0.5)
    raw = A * np.geomspace(1e-3, 1e3, A.shape[1]) + 1e4
    expected = bp.solve((raw - raw.mean(0)) / raw.std(0), b - b.mean(), penalty=bp.Lp(0.5), lam=2.0)
    result = bp.solve(raw, b + 1e6, penalty=bp.Lp(0.5), lam=2.0, intercept=True, standardize=True)
    np.testing.assert_allclose(result.x * raw.std(0), expected.x, atol=1e-6)
    assert (raw @ result.x + result.intercept).mean() == pytest.approx(b.mean() + 1e6, abs=1e-5)


def test_a_warm_start_is_kept_if_it_is_a_minimum():
    A, B, _ = regression(t=3, rho=0.9, noise=1.0)
    options = {"penalty": bp.Lp(0.5), "lam": 3.0, "intercept": True, "method": bp.WorkingSet(search=False)}
    first = bp.solve(A, B, **options)
    for x0 in (first, first.x, first.x_sparse):
        again = bp.solve(A, B, x0=x0, **options)
        assert_same(again, first)
        assert again.sweeps <= 2


def test_inputs_are_not_modified():
    A, B, X = regression(t=2)
    arrays = {"sample_weight": np.full(60, 2.0), "penalty_factor": np.ones(300), "x0": X}
    for array in (A, B, *arrays.values()):
        array.flags.writeable = False
    assert bp.solve(A, B, penalty=bp.Lp(0.5), lam=1.0, intercept=True, standardize=True, **arrays).converged
