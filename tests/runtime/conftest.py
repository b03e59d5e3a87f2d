from types import SimpleNamespace

import numpy as np
import pytest
from helpers.farm import Farm, sparse_regression

import bpiree_dist as bp


@pytest.fixture(scope="session")
def farm(tmp_path_factory):
    """Each test resizes it to what it needs."""
    with Farm(tmp_path_factory.mktemp("farm")) as farm:
        yield farm


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    """A in memory, the same A as a store whose last block is narrower, and B."""
    A, B = sparse_regression()
    folder = tmp_path_factory.mktemp("data")
    np.save(folder / "B.npy", B)
    store = bp.convert(A, folder / "A.zarr", block_columns=256)
    return SimpleNamespace(A=A, store=store, B=B, files=[str(folder / "A.zarr"), str(folder / "B.npy")])
