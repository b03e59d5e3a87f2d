"""The iterates are those of the plain NumPy reference, wherever A lies and whoever does the work."""

from itertools import pairwise

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import paper_reference as reference
from helpers.paper_cases import Welsch, for_sweeps, planted

import bpiree_dist as bp
from bpiree_dist.data.matrices.in_memory import ArrayMatrix
from bpiree_dist.methods.blockwise import partition

LAM = 0.03
PENALTIES = {
    "log": (bp.Log(0.2), reference.log(0.2), {}),
    "lp": (bp.Lp(0.3, 0.01), reference.lp(0.3, 0.01), {}),
    "exact lp": (bp.Lp(0.5), reference.lp(0.5, 0), {"eps0": 1.0, "mu": 0.95}),
}
RUNS = np.array_split(np.arange(47), 5)
SCATTERED = [list(part) for part in np.array_split(np.random.default_rng(1).permutation(47), 4)]


def traced(A, B, sweeps, **options):
    iterates = []
    result = for_sweeps(A, B, sweeps, lam=LAM, callback=lambda state: iterates.append(state.x), **options)
    return result, np.array(iterates)


def expected(A, B, penalty, blocks, order, **options):
    steps = reference.iterates(A, B, penalty, LAM, blocks, order, **options)
    return np.array([X.copy() for X, _ in steps])[len(blocks) - 1 :: len(blocks)]


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize(
    ("rule", "gamma"), [("fista", 1), ("fista", 1.5), ("theory", 2), ("theory", 1), ("none", 1)]
)
def test_each_rule(name, rule, gamma):
    (A, B), (penalty, plain, smoothing) = planted(), PENALTIES[name]
    _, ours = traced(A, B, 25, penalty=penalty, method=bp.BPIREe(5, extrapolation=rule, gamma=gamma))
    theirs = expected(A, B, plain, RUNS, list(range(5)) * 25, rule=rule, gamma=gamma, **smoothing)
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("schedule", ["cyclic", "shuffled", "random", "greedy"])
def test_each_schedule_on_scattered_blocks(schedule):
    (A, B), (penalty, plain, smoothing) = planted(), PENALTIES["exact lp"]
    result, ours = traced(A, B, 40, penalty=penalty, method=bp.BPIREe(SCATTERED, schedule))
    order = [step.block for step in result.steps]
    np.testing.assert_allclose(ours, expected(A, B, plain, SCATTERED, order, **smoothing), atol=1e-9)
    assert any(step.beta == 0 for step in list(result.steps)[20:]), "no step was done again"


@pytest.mark.parametrize(
    ("method", "blocks", "options"),
    [
        (bp.IRL1(), [np.arange(47)], {"rule": "none"}),
        (bp.IRL1e1(), [np.arange(47)], {"redo": False, "restart": 200}),
        (bp.PIREAU(5), RUNS, {"rule": "none"}),
        (bp.PIREPS(5), [np.arange(47)], {"rule": "none"}),
        (bp.PIREPS(SCATTERED), [np.arange(47)], {"rule": "none"}),
    ],
)
def test_baselines(method, blocks, options):
    A, B = planted(n=12)  # slow enough to be still moving at the restart
    _, ours = traced(A, B, 215, penalty=bp.Log(5.0), method=method)
    theirs = expected(A, B, reference.log(5.0), blocks, list(range(len(blocks))) * 215, **options)
    np.testing.assert_allclose(ours, theirs, atol=1e-8)


@pytest.mark.parametrize("blocks", [5, 1, SCATTERED], ids=["five", "one", "scattered"])
@pytest.mark.parametrize(
    "form", ["sparse", "int8", "store", "compressed store", "sparse store", "small budget"]
)
def test_storage_does_not_change_the_iterates(form, blocks, tmp_path):
    A, B = planted()
    A = np.round(5 * A)
    options = {"penalty": bp.Lp(0.5), "method": bp.BPIREe(blocks), "intercept": True, "standardize": True}
    held = sp.csc_array(A) if "sparse" in form else A.astype(np.int8) if form == "int8" else A
    if "store" in form:
        compression = "zstd" if "compressed" in form else None
        held = bp.convert(held, tmp_path / "A.zarr", block_columns=7, compression=compression, progress=False)
    budget = {"memory": 100_000, "threads": 8} if form == "small budget" else {}
    np.testing.assert_allclose(
        traced(held, B, 12, **options, **budget)[1], traced(A, B, 12, **options)[1], atol=1e-9
    )


def test_a_large_blocks_parts_give_the_same_bits_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(partition, "_LEAST_PART_BYTES", 1000)
    (A, B), (penalty, plain, smoothing) = planted(), PENALTIES["exact lp"]
    one, three = (
        traced(A, B, 20, penalty=penalty, method=bp.BPIREe(2), threads=count)[1] for count in (1, 3)
    )
    np.testing.assert_array_equal(one, three)
    halves = np.array_split(np.arange(47), 2)
    np.testing.assert_allclose(one, expected(A, B, plain, halves, [0, 1] * 20, **smoothing), atol=1e-9)


@pytest.mark.parametrize("blocks", [1, 2])
def test_a_large_blocks_constant_is_at_most_a_thousandth_too_high(blocks):
    A, B = planted(n=300, q=7200, tasks=1)
    result = for_sweeps(A, B, 1, penalty=bp.L1(), lam=LAM, method=bp.BPIREe(blocks))
    for step, part in zip(result.steps, np.split(A, blocks, axis=1), strict=True):
        assert 1 <= step.lipschitz / np.linalg.eigvalsh(part @ part.T)[-1] <= 1.001


def test_passes_count_the_sweeps_the_two_surveys_and_the_last_check():
    A, B = planted()
    assert for_sweeps(A, B, 9, penalty=bp.L1(), lam=LAM, method=bp.PIREAU(5)).passes == pytest.approx(9 + 3)


def test_the_next_blocks_chunk_is_asked_for_before_this_one_is_read():
    events = []

    class Watched(ArrayMatrix):
        location = "somewhere"

        def block(self, index):
            events.append(("read", index))
            return super().block(index)

        def prefetch(self, index):
            events.append(("ahead", index))

    A, B = planted(q=48)
    matrix = Watched(A)
    matrix.edges = np.arange(0, 49, 12)
    method = bp.BPIREe(4, "random", extrapolation="none")
    result = for_sweeps(matrix, B, 5, penalty=bp.L1(), lam=LAM, method=method, threads=1)
    order = [step.block for step in result.steps]
    wanted = []
    for block, following in pairwise(order):
        wanted += [("ahead", following)] * (following != block) + [("read", block)]
    assert events[8 : 8 + len(wanted)] == wanted


def test_dask_workers_give_the_references_iterates(tmp_path):
    from distributed import Client, LocalCluster

    (A, B), (penalty, plain, smoothing) = planted(), PENALTIES["exact lp"]
    store = bp.convert(A, tmp_path / "A.zarr", block_columns=10, progress=False)

    class Own(bp.Loss):  # a local class, which workers cannot import
        value, derivative = (
            staticmethod(lambda z, b: np.cosh(z - b)),
            staticmethod(lambda z, b: np.sinh(z - b)),
        )

    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        result, ours = traced(
            store, B, 8, penalty=penalty, method=bp.BPIREe(SCATTERED, "shuffled"), client=client
        )
        order = [step.block for step in result.steps]
        np.testing.assert_allclose(ours, expected(A, B, plain, SCATTERED, order, **smoothing), atol=1e-9)
        for options in ({"method": bp.PIREPS(5), "loss": Own()}, {"method": bp.BPIREe(2), "loss": Welsch()}):
            remote, local = (
                traced(store, B, 5, penalty=penalty, **options, **where) for where in ({"client": client}, {})
            )
            np.testing.assert_array_equal(remote[1], local[1])
            assert remote[0].passes == local[0].passes
