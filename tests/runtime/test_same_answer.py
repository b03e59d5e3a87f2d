"""The answer depends neither on where the jobs run nor on what befalls the workers."""

import threading

import numpy as np
import pytest
import scipy.sparse as sp
from helpers.farm import METHODS, Fatal, Signed, Twice, assert_same_answer, wait_until
from helpers.truth import regression

import bpiree_dist as bp
from bpiree_dist.runtime.remote.runtime import DaskRuntime


@pytest.fixture(scope="module")
def undisturbed(data):
    return {name: bp.solve(data.A, data.B, threads=1, **options) for name, options in METHODS.items()}


@pytest.fixture
def disturb(monkeypatch):
    """Put wrap(function) in the place of each job function on its way to the workers."""

    def install(wrap):
        monkeypatch.setattr(
            DaskRuntime, "_run", lambda self, function, *rest: plain(self, wrap(function), *rest)
        )

    plain = DaskRuntime._run
    return install


@pytest.mark.parametrize("method", METHODS)
def test_from_a_store_on_threads(data, undisturbed, method):
    assert_same_answer(bp.solve(data.store, data.B, threads=3, **METHODS[method]), undisturbed[method])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("workers", [1, 2, 6])
def test_from_a_store_on_workers(farm, data, undisturbed, disturb, tmp_path, workers, method):
    disturb(lambda function: Signed(function, tmp_path))
    result = bp.solve(data.store, data.B, client=farm.resize(workers), **METHODS[method])
    assert_same_answer(result, undisturbed[method])
    assert len(list(tmp_path.iterdir())) >= min(workers, 3)


# These come next to use up the six workers rather than start more.
@pytest.mark.parametrize(
    ("method", "phase"),
    [("working-set", "scan"), ("working-set", "solve"), ("bpiree", "measure"), ("bpiree", "step")],
)
def test_a_worker_is_killed_during_a_job(farm, data, undisturbed, disturb, tmp_path, method, phase):
    client, marker = farm.resize(count := max(2, len(farm.alive))), tmp_path / "died"
    disturb(lambda function: Fatal(function, marker) if phase in function.__name__ else function)
    assert_same_answer(bp.solve(data.store, data.B, client=client, **METHODS[method]), undisturbed[method])
    wait_until(lambda: len(farm.alive) == count - 1)


@pytest.mark.parametrize("method", METHODS)
def test_every_job_runs_twice(farm, data, undisturbed, disturb, method):
    disturb(Twice)
    result = bp.solve(data.store, data.B, client=farm.resize(2), **METHODS[method])
    assert_same_answer(result, undisturbed[method])


def test_a_sparse_matrix_in_memory_with_a_loss_of_the_users_own(farm, data):
    class Halved(bp.Loss):
        def value(self, z, b):
            return (z - b) ** 2 / 4

        def derivative(self, z, b):
            return (z - b) / 2

    A, options = sp.csc_array(data.A), {**METHODS["bpiree"], "loss": Halved(), "lam": 0.05}
    assert_same_answer(bp.solve(A, data.B, client=farm.resize(2), **options), bp.solve(A, data.B, **options))


def test_cross_validation_on_workers(farm, data):
    options = {"penalty": bp.MCP(3), "folds": 3, "n_lams": 8, "intercept": True, "standardize": True}
    remote = bp.cross_validate(data.store, data.B, client=farm.resize(2), **options)
    local = bp.cross_validate(data.A, data.B, **options)
    assert_same_answer(remote.best, local.best)
    np.testing.assert_allclose(remote.losses, local.losses, rtol=1e-7)


@pytest.mark.filterwarnings("ignore:.*cut short the search")
@pytest.mark.parametrize("memory", [None, "2MB"])
def test_the_search_on_all_columns_ends_alike_on_workers(farm, tmp_path, memory):
    A, B, _ = regression(n=80, q=4000, k=10, t=3, rho=0.9, noise=1.0)
    B += 5 * A[:, -1:]  # the last block must count too
    store = bp.convert(A, tmp_path / "A", block_columns=100)
    options = {"penalty": bp.Lp(0.5), "lam_ratio": 0.02, "memory": memory}
    method = bp.WorkingSet(pool_size=16)
    local = bp.solve(store, B, method=method, threads=1, **options)
    assert_same_answer(bp.solve(store, B, method=method, client=farm.resize(2), **options), local)
    plain = bp.solve(store, B, method=bp.WorkingSet(pool_size=16, search=False), **options)
    assert local.objective < 0.99 * plain.objective


def test_a_damaged_store_is_blamed_rather_than_a_worker(farm, data, tmp_path):
    store = bp.convert(data.A, tmp_path / "A.zarr", block_columns=256)
    (tmp_path / "A.zarr/A/c/0/3").unlink()
    with pytest.raises(bp.StoreError, match="block 3"):
        bp.solve(store, data.B, client=farm.resize(2), **METHODS["working-set"])
    (tmp_path / "A.zarr").rename(tmp_path / "moved.zarr")
    with pytest.raises(bp.StoreError, match=r"A\.zarr"):
        bp.solve(store, data.B, client=farm.client, **METHODS["working-set"])


@pytest.mark.parametrize(("method", "source"), [("working-set", "A"), ("bpiree", "store")])
def test_all_workers_are_killed_and_a_new_one_comes(farm, data, undisturbed, method, source):
    def strike(state):
        if first[0].is_alive():
            farm.kill(first)
            threading.Thread(target=farm.add).start()

    client, first = farm.resize(max(1, len(farm.alive))), farm.alive
    result = bp.solve(getattr(data, source), data.B, client=client, callback=strike, **METHODS[method])
    assert_same_answer(result, undisturbed[method])
    assert len(result.history) > 1 and not set(first) & set(farm.alive)
