import json
import os
import subprocess
import sys
import tracemalloc
from fractions import Fraction

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from helpers.stores import Tiles, assert_holds, contents, example
from hypothesis import given
from hypothesis import strategies as st

import bpiree_dist as bp
from bpiree_dist.data.convert import load
from bpiree_dist.data.matrices.blocks import SparseBlock
from bpiree_dist.data.source import Piece, Source, Targets
from bpiree_dist.data.stores import reblock

both_layouts = pytest.mark.parametrize("sparse", [False, True])
every_order = pytest.mark.parametrize("order", ["rows", "columns", "any"])


@both_layouts
@every_order
@given(
    shape=st.tuples(st.integers(1, 24), st.integers(1, 24)),
    tile=st.tuples(st.integers(1, 12), st.integers(2, 12)),
    dtype=st.sampled_from(["int8", "uint8", "int64", "float32", "float64"]),
    options=st.sampled_from([{"memory": 2500}, {"memory": 12_000}, {"block_columns": 5}, {}]),
    compression=st.sampled_from([None, "zstd", "lz4"]),
)
def test_any_pieces_give_the_same_values(
    tmp_path_factory, sparse, order, shape, tile, dtype, options, compression
):
    dense, values = example(sparse, shape, dtype)
    path = tmp_path_factory.mktemp("store")
    store = bp.convert(Tiles(values, order, tile), path, compression=compression, **options)
    assert store.dtype == dtype
    assert_holds(store, dense)
    assert_holds(load(Tiles(values, order, tile)), dense)
    assert store.nbytes == (values.nnz * (store.dtype.itemsize + 4) if sparse else dense.nbytes)
    bp.verify(store)


@pytest.mark.parametrize("compression", [None, "zstd", "lz4"])
@pytest.mark.parametrize("dtype", ["int8", "float64"])
def test_plain_zarr_and_dask_read_a_dense_store(tmp_path, compression, dtype):
    dense, _ = example(dtype=dtype)
    names = [f"gène {j}" for j in range(23)]
    source = Tiles(dense, column_names=names, targets=Targets(dense[:, :2] / 2, ["u", "v"]))
    bp.convert(source, tmp_path, block_columns=5, compression=compression)
    group = zarr.open_group(tmp_path, mode="r")
    assert group["A"].chunks == (11, 5)
    assert group["A"].dtype == dtype
    np.testing.assert_array_equal(group["A"][:], dense)
    np.testing.assert_array_equal(da.from_zarr(tmp_path, "A").compute(scheduler="sync"), dense)
    np.testing.assert_array_equal(group["targets"][:], dense[:, :2] / 2)
    np.testing.assert_allclose(group["mean"][:], dense.mean(axis=0))
    assert group["column_names"][:].tolist() == names
    assert set(group) == set(os.listdir(tmp_path)) - {"zarr.json"}


@pytest.mark.parametrize("compression", [None, "lz4"])
def test_plain_zarr_reads_a_sparse_store(tmp_path, compression):
    dense, _ = example(dtype="float32")
    dense[:, 5:10] = 0
    store = bp.convert(sp.csr_array(dense), tmp_path, block_columns=5, compression=compression)
    group = zarr.open_group(tmp_path, mode="r")
    data, indices = (
        np.concatenate([group[f"A/{name}/{i}"][:] for i in range(5)]) for name in ("data", "indices")
    )
    rebuilt = sp.csc_array((data, indices, group["indptr"][:]), shape=group["A"].attrs["shape"])
    np.testing.assert_array_equal(rebuilt.toarray(), dense)
    assert isinstance(store.columns(np.arange(3)), SparseBlock)
    np.testing.assert_array_equal(store.column_memory(np.arange(23)), 12 * (dense != 0).sum(axis=0))
    assert_holds(store, dense)


@both_layouts
def test_a_store_converts_to_another_with_its_names_and_targets(tmp_path, sparse):
    dense, values = example(sparse)
    labels = np.array([["yes"], ["=1+1"], [""], *[["nó"]] * 8], dtype=object)
    names = {"row_names": list("abcdefghijk"), "column_names": [f"c{j}" for j in range(23)]}
    first = bp.convert(
        Tiles(values, targets=Targets(labels, ["kind"]), **names), tmp_path / "1", block_columns=4
    )
    second = bp.convert(tmp_path / "1", tmp_path / "2", block_columns=9, compression="zstd")
    assert_holds(second, dense)
    assert {"row_names": second.row_names, "column_names": second.column_names} == names
    assert second.targets.values.tolist() == labels.tolist()
    assert second.fingerprint() == first.fingerprint()
    facts = json.loads(json.dumps(second.describe()))
    assert (facts["shape"], facts["blocks"], facts["target_names"]) == ([11, 23], 3, ["kind"])
    assert facts["stored_entries"] == (values.nnz if sparse else dense.size)
    assert bp.convert(example(sparse, seed=1)[1], tmp_path / "3").fingerprint() != first.fingerprint()


@both_layouts
def test_statistics_stay_accurate_beside_a_large_mean(tmp_path, sparse):
    dense = 1e9 + np.random.default_rng(0).standard_normal((200, 4))
    mean, spread = bp.convert(sp.csc_array(dense) if sparse else dense, tmp_path).known_moments(0)
    for j in range(4):
        column = list(map(Fraction, dense[:, j]))
        centre = sum(column) / len(column)
        assert mean[j] == pytest.approx(float(centre), rel=1e-14)
        assert spread[j] == pytest.approx(float(sum((value - centre) ** 2 for value in column)), rel=1e-9)


@both_layouts
@every_order
@pytest.mark.parametrize(
    ("value", "impute", "cause"), [(np.nan, None, "missing"), (-np.inf, "mean", "infinite")]
)
def test_a_bad_value_is_located_and_leaves_nothing(tmp_path, sparse, order, value, impute, cause):
    dense, _ = example()
    dense[7, 18] = value
    source = Tiles(sp.csc_array(dense) if sparse else dense, order, column_names=[f"g{j}" for j in range(23)])
    message = rf"{cause}.* row 7, column 18 \('g18'\)"
    with pytest.raises(bp.InputError, match=message):
        bp.convert(source, tmp_path / "A.zarr", block_columns=5, impute=impute)
    assert not os.listdir(tmp_path)
    with pytest.raises(bp.InputError, match=message):
        load(source, impute)


def test_huge_finite_values_are_not_taken_for_infinities(tmp_path):
    dense = np.full((4, 3), 3e38, np.float32)
    assert_holds(bp.convert(dense, tmp_path), dense)


@both_layouts
@every_order
def test_gaps_get_the_mean_of_the_rest_of_their_column(tmp_path, sparse, order):
    dense, _ = example()
    dense[np.random.default_rng(1).random(dense.shape) < 0.2] = np.nan
    expected = np.where(np.isnan(dense), np.nanmean(dense, axis=0), dense)
    dense[:, 4], expected[:, 4] = np.nan, 0
    source = Tiles(sp.csc_array(dense) if sparse else dense, order)
    store = bp.convert(source, tmp_path, impute="mean", block_columns=5)
    for matrix in (store, load(source, "mean")):
        np.testing.assert_allclose(matrix.columns(np.arange(23)).dense(), expected, rtol=1e-14)
    assert store.describe()["imputed"] == np.isnan(dense).sum()
    np.testing.assert_allclose(store.known_moments(1)[1], 11 * expected[:, 5:10].var(axis=0))


@both_layouts
@every_order
@pytest.mark.parametrize(
    ("value", "dtype", "message"),
    [
        (0.5, "int8", "int8 cannot hold the value 0.5"),
        (128, "int8", "int8 cannot hold the value 128"),
        (-1, "uint8", "uint8 cannot hold the value -1"),
        (1e39, "float32", r"float32 cannot hold the value 1e\+39"),
        (np.nan, "int8", "the gap"),
    ],
)
def test_a_narrower_type_never_changes_a_value_unseen(tmp_path, sparse, order, value, dtype, message):
    dense = example()[0].round()
    wrap = sp.csc_array if sparse else np.asarray
    store = bp.convert(Tiles(wrap(dense), order), tmp_path / "fits", dtype=dtype, block_columns=5)
    assert store.dtype == dtype
    assert_holds(store, dense)
    dense[9, 13] = value
    with pytest.raises(bp.InputError, match=f"{message}.* at row 9, column 13"):
        bp.convert(Tiles(wrap(dense), order), tmp_path / "A", dtype=dtype, block_columns=5, impute="mean")


def test_overlapping_sparse_pieces_add_up_without_wrapping(tmp_path):
    class Twice(Tiles):
        def pieces(self, max_bytes):
            yield from super().pieces(max_bytes)
            yield from super().pieces(max_bytes)

    dense, values = example(True, dtype="int8")
    assert_holds(bp.convert(Twice(values, "any"), tmp_path / "1", dtype="int16", memory=4000), 2.0 * dense)
    with pytest.raises(bp.InputError, match="int8 cannot hold"):
        bp.convert(Twice(values, "any"), tmp_path / "2")


@every_order
@pytest.mark.parametrize("shape", [(11, 24), (11, 22), (12, 23)])
def test_a_source_that_does_not_fill_its_shape_is_refused(tmp_path, order, shape):
    class Wrong(Source):
        def pieces(self, max_bytes):
            return Tiles(example()[0], order).pieces(max_bytes)

    source = Wrong()
    source.shape, source.dtype, source.order = shape, np.dtype(float), order
    with pytest.raises(bp.InputError, match="its shape"):
        bp.convert(source, tmp_path)
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize(
    "option",
    [{"dtype": "complex64"}, {"dtype": "nonsense"}, {"dtype": "float16"}, {"impute": "median"}]
    + [{"compression": value} for value in ("rar", True, [])]
    + [{"block_columns": value} for value in (0, 2.5, True, "3")],
)
def test_a_bad_option_is_named(tmp_path, option):
    with pytest.raises(bp.InputError, match=f"^{next(iter(option))} must"):
        bp.convert(np.eye(3), tmp_path / "A", **option)
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("shape", "options"), [((3000, 4), {}), ((2, 900), {}), ((90, 90), {"block_columns": 40})]
)
def test_a_small_budget_is_told_what_would_do(tmp_path, sparse, shape, options):
    dense, values = example(sparse, shape)
    with pytest.raises(bp.InputError, match="too small") as refusal:
        bp.convert(values, tmp_path / "A", memory="10kB", **options)
    assert_holds(
        bp.convert(values, tmp_path / "A", memory=str(refusal.value).split('"')[1], **options), dense
    )


def test_a_store_larger_than_the_disk_is_refused_at_once(tmp_path):
    with pytest.raises(bp.InputError, match=r"needs .*B of disk"):
        bp.convert(np.broadcast_to(1.0, (10**7, 10**7)), tmp_path / "A", memory="1GB")
    assert not os.listdir(tmp_path)


def test_an_existing_destination_is_left_alone(tmp_path):
    bp.convert(np.eye(3), tmp_path / "store")
    zarr.create_array(tmp_path / "array", data=np.eye(3))
    (tmp_path / "file").write_text("precious")
    before = contents(tmp_path)
    for name in ("store", "array", "file", "."):
        with pytest.raises(bp.InputError, match="already exists"):
            bp.convert(np.eye(3), tmp_path / name)
    with pytest.raises(bp.InputError, match="cannot write"):
        bp.convert(np.eye(3), tmp_path / "file" / "inside")
    assert contents(tmp_path) == before


class Rows(Source):
    """Makes each row, or each of its nonzeros, only when asked."""

    order, dtype = "rows", np.dtype(np.float64)

    def __init__(self, n, q, sparse):
        self.shape, self.sparse = (n, q), sparse

    def pieces(self, max_bytes):
        for row in range(self.shape[0]):
            values = np.arange(1.0, self.shape[1] + 1)[None] + row
            yield Piece(row, 0, sp.coo_array(values) if self.sparse else values)


@both_layouts
def test_conversion_stays_within_its_budget(tmp_path, sparse):
    bp.convert(Rows(3, 3, sparse), tmp_path / "warm")
    tracemalloc.start()
    store = bp.convert(Rows(200, 8000, sparse), tmp_path / "A", memory="6MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6e6 < store.nbytes / 2
    assert_holds(store, np.add.outer(np.arange(200), np.arange(1.0, 8001)))


@both_layouts
def test_the_spill_is_read_back_once_and_in_large_parts(tmp_path, monkeypatch, sparse):
    read, sizes = reblock.Spill.read, []

    def counted(*arguments):
        sizes.append((values := read(*arguments)).nbytes)
        return values

    monkeypatch.setattr(reblock.Spill, "read", counted)
    store = bp.convert(Rows(300, 2000, sparse), tmp_path, memory="10MB")
    assert store.nbytes <= sum(sizes) < 1.1 * store.nbytes
    assert np.mean(sizes) > 4096  # a row at a time would give reads of a few hundred bytes


def test_progress_is_plain_lines_away_from_a_terminal(tmp_path, capsys):
    bp.convert(np.eye(3), tmp_path / "quiet")
    assert capsys.readouterr() == ("", "")
    bp.convert(Tiles(np.eye(3), "rows"), tmp_path / "loud", progress=True)
    out, err = capsys.readouterr()
    assert not out
    assert [line.split(" after")[0] for line in err.splitlines()] == ["Reading: 100%", "Writing blocks: 100%"]


def test_progress_is_a_bar_on_a_terminal(tmp_path):
    screen, terminal = os.openpty()
    code = "import sys, numpy, bpiree_dist; bpiree_dist.convert(numpy.eye(3), sys.argv[1])"
    environment = {**os.environ, "TERM": "xterm", "PYTHONUTF8": "1"}
    subprocess.run(
        [sys.executable, "-c", code, tmp_path], stderr=terminal, env=environment, check=True, timeout=120
    )
    shown = os.read(screen, 1 << 16).decode(errors="replace")
    os.close(screen)
    os.close(terminal)
    assert "Writing blocks" in shown
    assert "━" in shown
