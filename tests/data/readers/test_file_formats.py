import gzip
import sys
import tracemalloc

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import zarr
from helpers.genotypes import write_bed
from helpers.readers import assemble, dense, paired, written
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import bpiree_dist as bp
from bpiree_dist.data.readers import open_source

RANDOM = np.random.default_rng(0)
X = RANDOM.standard_normal((23, 11)).round(6) * (RANDOM.random((23, 11)) < 0.6)
Y = RANDOM.standard_normal(23).round(6)
FRAME = pd.DataFrame(X, [f"s{i}" for i in range(23)]).add_prefix("g")


def write_mat73(path, **variables):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path, "w", userblock_size=512) as file:
        for key, values in variables.items():
            if sp.issparse(values):
                node = file.create_group(key)
                node.update(data=values.data, ir=values.indices.astype("u8"), jc=values.indptr.astype("u8"))
                node.attrs["MATLAB_sparse"] = values.shape[0]
            else:
                node = file.create_dataset(key, data=values.T)
            node.attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write_hdf5(path, **options):
    with pytest.importorskip("h5py").File(path, "w") as file:
        file.create_dataset("study/X", data=X, **options)


def write_anndata(path, values):
    data = pytest.importorskip("anndata").AnnData(values, pd.DataFrame({"y": Y}, FRAME.index), FRAME.T[[]])
    data.obs["kind"] = pd.Categorical(["a", "b", None, *"ab" * 10])
    data.layers["twice"] = 2 * values
    (data.write_zarr if path.suffix == ".zarr" else data.write_h5ad)(path)


WRITERS = {
    "rows.npy": lambda path: np.save(path, X),
    "columns.npy": lambda path: np.save(path, np.asfortranarray(X)),
    "big-endian.npy": lambda path: np.save(path, X.astype(">f8")),
    "one.npz": lambda path: np.savez_compressed(path, values=X, version=3),
    "csr.npz": lambda path: sp.save_npz(path, sp.csr_array(X)),
    "csc.npz": lambda path: sp.save_npz(path, sp.csc_array(X), compressed=False),
    "coo.npz": lambda path: sp.save_npz(path, sp.coo_array(X)),
    "tiles.zarr": lambda path: zarr.create_array(path, data=X, chunks=(5, 4)),
    "rows-v2.zarr": lambda path: zarr.create_array(path, data=X, chunks=(4, 11), zarr_format=2),
    "one-chunk.zarr": lambda path: zarr.create_array(path, data=X, chunks=X.shape),
    "shards.zarr": lambda path: zarr.create_array(path, data=X, chunks=(23, 2), shards=(23, 6)),
    "group.zarr": lambda path: zarr.open_group(path).create_array("study/X", data=X),
    "store.zarr": lambda path: bp.convert(X, path, block_columns=4),
    "sparse-store.zarr": lambda path: bp.convert(sp.csr_array(X), path, block_columns=4),
    "table.csv.bz2": FRAME.to_csv,
    "table.parquet": lambda path: FRAME.to_parquet(path, row_group_size=7),
    "parts": lambda path: dd.from_pandas(FRAME, chunksize=2, sort=False).to_parquet(path),
    "v5.mat": lambda path: scipy.io.savemat(path, {"X": X, "remark": "text"}),
    "sparse-v5.mat": lambda path: scipy.io.savemat(path, {"X": sp.csc_array(X)}, do_compression=True),
    "v73.mat": lambda path: write_mat73(path, X=X),
    "sparse-v73.mat": lambda path: write_mat73(path, X=sp.csc_array(X)),
    "plain.h5": write_hdf5,
    "chunked.h5": lambda path: write_hdf5(path, chunks=(6, 3), compression="gzip"),
    "dense.h5ad": lambda path: write_anndata(path, X),
    "csr.h5ad": lambda path: write_anndata(path, sp.csr_matrix(X)),
    "anndata.zarr": lambda path: write_anndata(path, sp.csc_matrix(X)),
    "libsvm": lambda path: dump_svmlight_file(X, Y, str(path), zero_based=False),
    "zero-based.txt": lambda path: dump_svmlight_file(X, Y, str(path), comment="a remark"),
    "sparse.mtx": lambda path: scipy.io.mmwrite(path, sp.coo_array(X)),
    "dense.mtx": lambda path: scipy.io.mmwrite(path, X),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_every_format_streams_its_values(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    source = open_source(path)
    assert source.sparse == any(
        word in name for word in ("sparse", "csr", "csc", "coo", "anndata", "libsvm", "zero")
    )
    for max_bytes in (1, 700, 1 << 20):
        np.testing.assert_array_equal(assemble(source, max_bytes), X)
    turned = open_source(path, transpose=True, target=-1, ignore=0)
    np.testing.assert_array_equal(assemble(turned, 700), X.T[:, 1:-1])
    np.testing.assert_array_equal(turned.targets.values, X.T[:, -1:])
    assert turned.identity != source.identity == open_source(path).identity
    np.testing.assert_array_equal(dense(bp.convert(path, tmp_path / "converted.zarr")), X)


@pytest.mark.parametrize(
    "values",
    [
        X,
        X.tolist(),
        np.asfortranarray(X),
        sp.csr_array(X),
        sp.lil_matrix(X),
        da.from_array(X, chunks=((3, 0, 20), (5, 6))),
        da.from_array(X, chunks=7)[da.ones(23, dtype=bool, chunks=7)],
        da.from_array(X, chunks=7).map_blocks(sp.csr_matrix),
        FRAME,
        FRAME.astype(pd.SparseDtype(float, 0)),
        FRAME.astype({"g1": "Float64", "g2": object}),
        dd.from_pandas(FRAME, npartitions=3, sort=False),
    ],
)
def test_objects_stream_their_values(values):
    np.testing.assert_array_equal(assemble(open_source(values), 500), X)


@pytest.mark.parametrize(
    "name", ["rows.npy", "tiles.zarr", "one-chunk.zarr", "table.csv.bz2", "table.parquet"]
)
def test_pieces_keep_to_their_size(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert max(piece.values.nbytes for piece in open_source(tmp_path / name).pieces(400)) <= 400


@pytest.mark.parametrize("name", ["a.h5", "a.mat", "a.h5ad", "a.npz", "a.zarr"])
def test_containers_are_not_loaded_whole(tmp_path, name):
    path, values = tmp_path / name, np.ones((1000, 1000))
    if name == "a.h5":
        with pytest.importorskip("h5py").File(path, "w") as file:
            file["X"] = values
    elif name == "a.h5ad":
        pytest.importorskip("anndata").AnnData(values).write_h5ad(path)
    elif name == "a.zarr":
        zarr.create_array(path, data=values, chunks=(100, 100))
    else:
        (write_mat73 if name == "a.mat" else np.savez_compressed)(path, X=values)
    open_source(path)  # imports the libraries
    tracemalloc.start()
    total = sum(piece.values.sum() for piece in open_source(path).pieces(400_000))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert total == values.size
    assert peak < values.nbytes / 3


def test_a_row_major_file_gives_columns_where_that_is_cheap(tmp_path):
    np.save(tmp_path / "a.npy", values := RANDOM.standard_normal((5, 1000)))
    source = open_source(tmp_path / "a.npy")
    source.favour_columns(1000)
    assert source.order == "rows"
    source.favour_columns(12_000)
    assert source.order == "columns"
    np.testing.assert_array_equal(assemble(source, 12_000), values)


@pytest.mark.parametrize("mode", ["r", "c"])
def test_a_memmap_keeps_its_values(tmp_path, mode):
    np.save(tmp_path / "a.npy", X)
    mapped = np.load(tmp_path / "a.npy", mmap_mode=mode)
    if mode == "c":
        mapped[-1, -1] = 99
    expected = np.array(mapped)
    np.testing.assert_array_equal(assemble(open_source(mapped), 200), expected)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "float32"])
def test_compact_types_stay_compact(tmp_path, dtype):
    frame = FRAME.abs().astype(dtype)
    frame.to_parquet(tmp_path / "a.parquet")
    np.save(tmp_path / "a.npy", frame)
    assert {open_source(item).dtype for item in (frame, tmp_path / "a.parquet", tmp_path / "a.npy")} == {
        np.dtype(dtype)
    }


def test_parquet_gaps_identifiers_and_text(tmp_path):
    frame = pd.DataFrame(
        {"id": [7, 3, 9], "a.b": pd.array([1, None, 3], "Int8"), "a": np.int8([1, 0, 1]), "y": list("uvu")}
    )
    frame.set_axis([0, 2, 5]).to_parquet(path := tmp_path / "a.parquet")
    source = open_source(path, target="y")
    assert (source.row_names, source.targets.values.ravel().tolist()) == (["7", "3", "9"], list("uvu"))
    np.testing.assert_array_equal(assemble(source), [[1, 1], [np.nan, 0], [3, 1]])
    with pytest.raises(bp.InputError, match=r"column 'y' .* holds text"):
        open_source(path)


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "v73.mat"])
def test_several_candidates_are_listed(tmp_path, name):
    path, arrays = tmp_path / name, {"X": X, "y": Y[None, :]}
    {"a.npz": np.savez, "a.mat": lambda path, **rest: scipy.io.savemat(path, rest), "v73.mat": write_mat73}[
        name
    ](path, **arrays)
    with pytest.raises(bp.InputError, match=r"'X' \(23 × 11\), 'y' \(1 × 23\).*--key"):
        open_source(path)
    with pytest.raises(bp.InputError, match="no array 'Z'"):
        open_source(path, key="Z")
    for inputs in (paired(bp.read(path, key="X", target="y")), paired(bp.read(path, target="y"))):
        np.testing.assert_array_equal(dense(inputs.responses).ravel(), Y)
    if name.endswith("mat"):
        assert paired(X, bp.read(path, key="y")).is_vector


def test_matlab_labels(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"X": X[:3], "y": np.array(["ill", "healthy", "ill"], dtype=object)})
    inputs = paired(bp.read(tmp_path / "a.mat", target="y"))
    assert inputs.labels[dense(inputs.responses).ravel().astype(int)].tolist() == ["ill", "healthy", "ill"]


def test_anndata_names_layers_and_annotations(tmp_path):
    write_anndata(path := tmp_path / "a.h5ad", sp.csr_matrix(X))
    source = open_source(path, key="layers/twice", target="y")
    assert (source.row_names, source.column_names) == (list(FRAME.index), list(FRAME.columns))
    np.testing.assert_array_equal(assemble(source), 2 * X)
    np.testing.assert_array_equal(source.targets.values.ravel(), Y)
    inputs = paired(path, bp.read(path, target="kind"), drop_missing=True)
    assert (inputs.labels.tolist(), np.flatnonzero(~inputs.kept_rows).tolist()) == (["a", "b"], [2])
    with pytest.raises(bp.InputError, match="obs has 'y', 'kind'"):
        open_source(path, target="z")


@pytest.mark.parametrize("layout", [np.asarray, sp.coo_array])
@pytest.mark.parametrize("symmetry", ["symmetric", "skew-symmetric"])
def test_matrix_market_triangles(tmp_path, layout, symmetry):
    values = X[:11] + (1 if symmetry == "symmetric" else -1) * X[:11].T
    scipy.io.mmwrite(tmp_path / "a.mtx", layout(values), symmetry=symmetry)
    np.testing.assert_allclose(assemble(open_source(tmp_path / "a.mtx"), 900), values, rtol=1e-14)


def test_10x_folder(tmp_path):
    text = "%%MatrixMarket matrix coordinate pattern general\n2 3 2\n1 3\n2 1\n"
    for name, content in {
        "matrix.mtx": text,
        "features.tsv": "G1\ta\nG2\tb\n",
        "barcodes.tsv": "x\ny\nz\n",
    }.items():
        (tmp_path / f"{name}.gz").write_bytes(gzip.compress(content.encode()))
    source = open_source(tmp_path, transpose=True)
    assert (source.row_names, source.column_names) == (list("xyz"), ["G1", "G2"])
    assert assemble(source).tolist() == [[0, 1], [0, 0], [1, 0]]


def test_cell_rangers_hdf5(tmp_path):
    counts = sp.csc_array(X)
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as file:
        group = file.create_group("matrix")
        group.update(data=counts.data, indices=counts.indices, indptr=counts.indptr, shape=counts.shape)
        group["barcodes"], group["features/id"] = (
            np.array(names, "S") for names in (FRAME.columns, FRAME.index)
        )
    source = open_source(tmp_path / "a.h5", transpose=True)
    assert (source.row_names, source.column_names) == (list(FRAME.columns), list(FRAME.index))
    np.testing.assert_array_equal(assemble(source, 300), X.T)


def test_matlab_73_labels_and_text(tmp_path):
    write_mat73(path := tmp_path / "a.mat", X=X[:2])
    with pytest.importorskip("h5py").File(path, "r+") as file:
        for key in ("#refs#/ill", "#refs#/well", "title"):
            file[key] = np.uint16([[ord(letter)] for letter in key.split("/")[-1]])
            file[key].attrs["MATLAB_class"] = np.bytes_("char")
        cells = file.create_dataset("y", (1, 2), sys.modules["h5py"].ref_dtype)
        cells[0] = [file["#refs#/well"].ref, file["#refs#/ill"].ref]
        cells.attrs["MATLAB_class"] = np.bytes_("cell")
    assert open_source(path, target="y").targets.values.ravel().tolist() == ["well", "ill"]
    with pytest.raises(bp.InputError, match="MATLAB char"):
        open_source(path, key="title")


def test_libsvm_width_and_base(tmp_path):
    path = written(tmp_path, "+1 2:5\r\n-1\r\n\r\n-1 qid:3 1:2 # remark\r\n", "test.t", "utf-16")
    assert assemble(open_source(path, n_columns=3)).tolist() == [[0, 5, 0], [0, 0, 0], [2, 0, 0]]
    assert assemble(open_source(path, zero_based=True)).tolist() == [[0, 0, 5], [0, 0, 0], [0, 2, 0]]


def test_zarr_at_the_url_of_a_file_system_that_is_not_asynchronous(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=np.eye(3))
    np.testing.assert_array_equal(assemble(open_source(f"file://{tmp_path}/a.zarr")), np.eye(3))


@pytest.mark.parametrize("loss", ["poisson", "logistic"])
def test_zero_in_a_fam_file_is_a_count_or_an_unknown_status(tmp_path, loss):
    calls = np.random.default_rng(0).integers(0, 3, (30, 4)).astype(float)
    values = np.resize([0.0, 1, 2, 1, 2], 30)
    path = write_bed(tmp_path / "a", calls, phenotypes=values.astype(int).tolist())
    options = dict(loss=loss, penalty=bp.L1(), lam=0.01, intercept=True, drop_missing=True)
    expected = bp.solve(calls, values if loss == "poisson" else np.where(values, values, np.nan), **options)
    for given in (path, bp.convert(path, tmp_path / "store")):
        np.testing.assert_allclose(bp.solve(given, **options).x, expected.x, atol=1e-5)


@pytest.mark.parametrize("has_gaps", [False, True])
def test_plink(tmp_path, has_gaps):
    calls = RANDOM.integers(0, 3, (7, 5)).astype(np.float32)
    calls[6, 4] = np.nan if has_gaps else 1
    people, phenotypes = [f"0 {name}" for name in "abcdefg"], [*"12120", "-9", "1"]
    path = write_bed(tmp_path / "a", calls, variants=list("vwxyz"), samples=people, phenotypes=phenotypes)
    source = open_source(path)
    assert source.dtype == (np.float32 if has_gaps else np.int8)
    assert (source.row_names, source.column_names) == (list("abcdefg"), list("vwxyz"))
    np.testing.assert_array_equal(assemble(source, 20), calls)
    np.testing.assert_array_equal(source.targets.values.ravel(), [1, 2, 1, 2, 0, np.nan, 1])
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(bp.InputError, match=r"has 12 bytes.* need 13"):
        open_source(path)
    path.with_suffix(".fam").unlink()
    with pytest.raises(bp.InputError, match=r"needs .*a\.fam"):
        open_source(path)


MARKET = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.mtx", MARKET + "99999999999 3 1\n1 1 1\n", "impossible size"),
        ("a.mtx", MARKET + "9 9 999999999\n1 1 1\n", "impossible size"),
        ("a.mtx", MARKET + "-2 2 1\n1 1 1\n", "impossible size"),
        ("a.mtx", MARKET + "2 2 2\n1 1 1\n", "cut short"),
        ("a.mtx", MARKET + "2 2 1\n1 1 1\n2 2 1\n", "line 4 .* beyond"),
        ("a.mtx", MARKET + "2 2 2\n1 1 1\n2 2 1,5\n", "line 4 .*1,5"),
        ("a.mtx", MARKET + "2 2 2\n1 1 1\n0 2 1\n", "line 4 .* count from 1"),
        ("a.mtx", MARKET.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "both triangles"),
        ("a.mtx", MARKET.replace("real", "complex") + "1 1 1\n1 1 1 1\n", "complex"),
        ("a.svm", "1 1:1\n1 2:x\n", "line 2"),
        ("a.svm", "1 1:1\n1 99999999999:1\n", "line 2|impossible size"),
        ("a.svm", "1 1:1\n1 2000000000:1\n", "impossible size"),
        ("a.npy", "not an array", "cannot read"),
        ("a.parquet", "not a table", "cannot read"),
        ("a.xlsx", "PK", "save the sheet as CSV"),
        ("a.pkl", "x", "never loaded"),
    ],
)
def test_bad_files(tmp_path, name, text, message):
    with pytest.raises(bp.InputError, match=message):
        assemble(open_source(written(tmp_path, text, name)))


@pytest.mark.parametrize(
    "name", [name for name in WRITERS if name.endswith((".npy", ".npz", ".bz2", ".mat", ".h5", ".parquet"))]
)
def test_a_file_cut_short_is_bad_input(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(bp.InputError, match=name):
        assemble(open_source(path))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (X * 1j, "complex"),
        (X.astype(str), "text"),
        (X.astype(object), "pickled"),
        (X[None], "3 dimensions"),
        (X[:0], "empty"),
    ],
)
def test_arrays_that_are_no_matrix(tmp_path, values, message):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(bp.InputError, match=message):
        open_source(tmp_path / "a.npy")


def test_an_impossible_shape_is_refused_before_anything_is_allocated(tmp_path):
    with open(tmp_path / "a.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    zarr.create_array(tmp_path / "a.zarr", shape=(10**12, 10), chunks=(1, 1), dtype="f8")
    for name in ("a.npy", "a.zarr"):
        with pytest.raises(bp.InputError, match="impossible size"):
            open_source(tmp_path / name)


def test_options_are_checked(tmp_path):
    np.save(path := tmp_path / "a.npy", X)
    with pytest.raises(TypeError, match="did you mean 'transpose'"):
        open_source(path, transposed=True)
    for options, message in [
        ({"header": False}, "does not apply"),
        ({"header": 0}, "True or False"),
        ({"format": "xls"}, "none of"),
        ({"target": 11}, "position"),
    ]:
        with pytest.raises(bp.InputError, match=message):
            open_source(path, **options)
    with pytest.raises(bp.InputError, match="does not exist"):
        open_source(tmp_path / "absent.csv")


def test_an_absent_extra_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    (tmp_path / "a.h5").write_bytes(b"\x89HDF\r\n")
    with pytest.raises(bp.InputError, match="pip install h5py"):
        open_source(tmp_path / "a.h5")


def test_public_text_samples_match_their_own_libraries(shared_data):
    folder = shared_data / "formats"
    for name, expected in {
        "csv/gene.csv": pd.read_csv(folder / "csv/gene.csv").to_numpy(),
        "libsvm/heart_scale": load_svmlight_file(str(folder / "libsvm/heart_scale"))[0].toarray(),
        "mtx/lund_a.mtx": scipy.io.mmread(folder / "mtx/lund_a.mtx", spmatrix=False).toarray(),
        "mtx_10x": scipy.io.mmread(folder / "mtx_10x/matrix.mtx.gz", spmatrix=False).toarray(),
    }.items():
        np.testing.assert_array_equal(assemble(open_source(folder / name)), expected)


def test_public_binary_samples(shared_data):
    anndata = pytest.importorskip("anndata")
    folder = shared_data / "formats"
    bed, raw = (assemble(open_source(folder / f"plink/chr1.{end}")) for end in ("bed", "raw"))
    np.testing.assert_array_equal(bed, raw)
    marks = assemble(open_source(folder / "mat_v73/cytokine.mat"))
    assert (marks.shape, marks.sum()) == ((442_001, 1), 6711)
    words = open_source(folder / "mat_v5/BASEHOCK.mat", key="X", target="Y")
    assert (words.shape, words.dtype, (words.targets.values == 1).sum()) == ((1993, 4862), np.uint8, 994)
    cells = folder / "h5ad/10x_pbmc68k_reduced.h5ad"
    np.testing.assert_array_equal(
        assemble(open_source(cells, key="raw/X")), anndata.read_h5ad(cells).raw.X.toarray()
    )
