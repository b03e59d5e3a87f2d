"""A shape that the budget cannot hold is refused on opening, by every way in."""

import re
from pathlib import Path

import numpy as np
import pytest
import zarr

import bpiree_dist as bp
from bpiree_dist.data.stores.files import LocalFiles

BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ["tall.mtx", "wide.svm", "tall.zarr", "chunk.zarr"])
def test_a_shape_beyond_the_budget(name):
    Path("tall.mtx").write_text(f"{BANNER}99999999 2 1\n1 1 1\n")
    Path("wide.svm").write_text("1 99999999:1\n0 1:1\n")
    zarr.create_array("tall.zarr", shape=(99999999, 2), chunks=(1, 1), dtype="f8")
    zarr.create_array("chunk.zarr", shape=(9000, 9000), chunks=(9000, 9000), dtype="f8")
    options = dict(penalty=bp.L1(), lam=1, memory="200MB")
    for use in (
        lambda: bp.convert(name, "out.zarr", memory="200MB"),
        lambda: bp.solve(name, np.ones(2), **options),
        lambda: bp.read(name, memory="200MB").shape,
    ):
        with pytest.raises(bp.InputError, match=f"budget of 200MB is too small for .*{name}"):
            use()


def test_the_budget_that_is_advised_will_do():
    Path("A.mtx").write_text(f"{BANNER}9000000 2 1\n1 1 1\n")
    with pytest.raises(bp.InputError) as caught:
        bp.convert("A.mtx", "A.zarr", memory="50MB")
    advised = re.search(r"--memory (\w+)", str(caught.value))[1]
    assert bp.convert("A.mtx", "A.zarr", memory=advised).shape == (9000000, 2)


def test_a_column_too_large_for_a_block_is_not_blamed_on_block_columns():
    tall = np.broadcast_to(1.0, (300_000_000, 2))
    with pytest.raises(bp.InputError, match=r"one column .* 2\.4GB.*--dtype float32"):
        bp.convert(tall, "A.zarr", memory="100GB", block_columns=1)


def test_a_conversion_killed_while_it_tidies_up_is_finished(monkeypatch):
    np.save("A.npy", np.eye(4))
    np.save("other.npy", -np.eye(4))
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(LocalFiles, "remove", lambda *_: 1 / 0)
        bp.convert("A.npy", "A.zarr")
    with pytest.raises(bp.InputError, match="already exists"):
        bp.convert("other.npy", "A.zarr")
    bp.verify(bp.convert("A.npy", "A.zarr"))
    assert not Path("A.zarr/unfinished").exists()
