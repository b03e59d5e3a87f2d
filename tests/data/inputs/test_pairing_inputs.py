import gc
import pickle
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from helpers.readers import dense, paired, written

import bpiree_dist as bp
from bpiree_dist.data.inputs import load_matrix
from bpiree_dist.model.system import disk_folder

RANDOM = np.random.default_rng(0)
X = RANDOM.standard_normal((30, 8))
Y = 3 * X[:, 2] + 0.1 * RANDOM.standard_normal(30)
SAMPLES = [f"s{i}" for i in range(30)]
FRAME = pd.DataFrame(X, SAMPLES).add_prefix("g")
SERIES = pd.Series(Y, SAMPLES, name="y")
SHUFFLE = RANDOM.permutation(30)


def responses(inputs):
    return dense(inputs.responses).ravel()


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", None)
    return folder


def test_arrays_are_not_copied_and_import_no_reader():
    inputs = paired(X, Y)
    assert inputs.is_vector and np.shares_memory(inputs.matrix.values, X)
    assert np.shares_memory(paired(FRAME, Y).matrix.values, FRAME.to_numpy())
    code = (
        "import sys, numpy as np; from bpiree_dist.data.inputs import load_inputs;"
        "load_inputs(np.eye(2), np.ones(2), memory=10**9, match='auto', drop_missing=False);"
        "print(sorted({'pandas', 'pyarrow', 'zarr', 'dask', 'bpiree_dist.data.readers'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize(
    ("B", "is_vector"),
    [
        (Y.tolist(), True),
        (Y.astype(object), True),
        (Y[:, None], False),
        (sp.csr_array(Y[:, None]), False),
        (da.from_array(Y, chunks=7), True),
        (zarr.array(Y), True),
        (SERIES, True),
        (SERIES.astype("Float64"), True),
        (SERIES.to_frame(), False),
        (bp.read(FRAME.assign(y=Y), target="y"), True),
    ],
)
def test_forms_of_b(B, is_vector):
    inputs = paired(X, B)
    assert inputs.is_vector == is_vector
    np.testing.assert_array_equal(responses(inputs), Y)


@pytest.mark.parametrize("form", [list, np.array, lambda x: np.array(x, "S"), pd.Series, pd.Categorical])
def test_text_labels(form):
    inputs = paired(X, form(["well", "ill", "ill"] * 10))
    assert inputs.labels.tolist() == ["ill", "well"]
    assert responses(inputs).tolist() == [1, 0, 0] * 10


@pytest.mark.parametrize(
    ("A", "B", "message"),
    [
        (X, Y[:-1], "A has 30 rows, but B has 29"),
        (X.T, Y, "--transpose"),
        (X, Y[None], "--b-transpose"),
        (X, Y[:0], "B is empty"),
        (X[:, :0], Y, "A is empty"),
        (FRAME[[]], Y, "A is empty"),
        (X, X[:, :, None], "B has 3 dimensions"),
        (X, 1.5, "B must be an array"),
        (X, Y * 1j, "B holds complex"),
        (X, SERIES * 1j, "complex"),
        (X, [[1, 2], [3]], "differ in length"),
        (FRAME * 1j, Y, "column 'g0' of A holds complex"),
        (FRAME.assign(g3=["1.5"] * 29 + ["oops"]), Y, "column 'g3' .*'oops' at row 29"),
        (FRAME.assign(day=pd.Timestamp(0)), Y, "column 'day'"),
        (FRAME.reset_index(drop=True).reset_index(names="Unnamed: 0"), Y, "index_col=0"),
        (X, FRAME.assign(kind="a"), "mix text"),
        (X, None, "--target"),
        (X, bp.read(Y, impute="mean"), "A only"),
        (X, np.where(np.arange(30) == 4, np.inf, Y), "inf at row 4"),
        (X, SERIES.mask(SERIES.index == "s4"), r"row 4 \('s4'\).*--drop-missing"),
        (X, np.ma.masked_array(Y, np.arange(30) == 4), "missing value .* row 4"),
        (X, ["a", None, "b"] * 10, "row 1.* 9 more rows"),
    ],
)
def test_bad_inputs_name_the_cause(A, B, message):
    with pytest.raises(bp.InputError, match=message):
        paired(A, B)


def test_b_is_reordered_to_a():
    inputs = paired(FRAME, SERIES.iloc[SHUFFLE])
    assert (inputs.matrix.column_names, inputs.responses.column_names) == (list(FRAME.columns), ["y"])
    np.testing.assert_array_equal(dense(inputs.matrix), X)
    np.testing.assert_array_equal(responses(inputs), Y)
    by_position = paired(FRAME, SERIES.iloc[SHUFFLE], match="position")
    np.testing.assert_array_equal(responses(by_position), Y[SHUFFLE])
    assert by_position.responses.fingerprint() != inputs.responses.fingerprint()


def test_rows_that_only_b_has_are_reported(caplog):
    extra = pd.concat([pd.Series([np.nan], ["other"], name="y"), SERIES])
    np.testing.assert_array_equal(responses(paired(FRAME, extra)), Y)
    assert "1 rows of B match no row of A" in caplog.text


@pytest.mark.parametrize(
    ("A", "B", "message"),
    [
        (FRAME, SERIES.add_prefix("x"), "do not match"),
        (FRAME, SERIES.rename({"s3": "typo"}), r"lacks 1 of A's 30 \('s3'\)"),
        (FRAME, SERIES.rename({"s3": "s4"}), "B repeats 's4'"),
        (FRAME.rename({"s3": "s4"}), SERIES, "A repeats 's4'"),
        (FRAME.set_axis(np.arange(30) + 1), SERIES.set_axis(SHUFFLE), "mere row numbers"),
    ],
)
def test_mismatches_offer_matching_by_position(A, B, message):
    with pytest.raises(bp.InputError, match=f"{message}.*--match position"):
        paired(A, B)
    np.testing.assert_array_equal(responses(paired(A, B, match="position")), Y)


def test_row_numbers_are_identifiers_only_where_the_other_side_shuffles_them():
    from_0, from_1 = FRAME.set_axis(np.arange(30)), SERIES.set_axis(np.arange(30) + 1)
    for A, B in [(from_0, from_1), (FRAME, from_1), (from_0, SERIES.set_axis(np.arange(30)).iloc[SHUFFLE])]:
        np.testing.assert_array_equal(responses(paired(A, B)), Y)
    with pytest.raises(bp.InputError, match="A has none"):
        paired(X, SERIES, match="names")


def test_dropping_rows_without_a_response():
    B = pd.DataFrame({"u": Y, "v": -Y}, SAMPLES).drop("s0")
    B.loc["s5", "v"] = np.nan
    inputs = paired(FRAME, B.iloc[::-1], drop_missing=True)
    assert np.flatnonzero(~inputs.kept_rows).tolist() == [0, 5]
    assert np.isfinite(dense(inputs.responses)).all() and np.isnan(B.loc["s5", "v"])
    np.testing.assert_array_equal(dense(inputs.responses)[inputs.kept_rows, 0], np.delete(Y, [0, 5]))
    with pytest.raises(bp.InputError, match="no row has"):
        paired(X, Y * np.nan, drop_missing=True)


def test_imputing_leaves_the_input_alone():
    holed = FRAME.copy()
    holed.iloc[3, 2] = np.nan
    filled = dense(load_matrix(bp.read(holed, impute="mean"), 10**9))
    np.testing.assert_allclose(filled, holed.fillna(holed.mean()))
    assert np.isnan(holed.iloc[3, 2])


def test_an_npz_with_a_and_b_needs_no_option(tmp_path):
    np.savez(path := tmp_path / "problem.npz", A=X, B=Y)
    store = bp.convert(path, tmp_path / "A.zarr")
    for A, B in [
        (path, None),
        (path, path),
        (store, None),
        (tmp_path / "A.zarr", None),
        (X, tmp_path / "A.zarr"),
    ]:
        inputs = paired(A, B)
        assert inputs.is_vector
        np.testing.assert_array_equal(responses(inputs), Y)


def test_convert_takes_what_read_returns(tmp_path):
    store = bp.convert(bp.read(FRAME.assign(y=Y), target="y"), tmp_path / "A.zarr")
    np.testing.assert_array_equal(responses(paired(store)), Y)
    with pytest.raises(bp.InputError, match="source itself"):
        bp.convert(bp.read(FRAME, dtype="float32"), tmp_path / "other.zarr")


def test_a_store_keeps_labels_and_identifiers(tmp_path):
    FRAME.assign(kind=["a", "", "b"] * 10).to_csv(tmp_path / "a.csv")
    store = bp.convert(tmp_path / "a.csv", tmp_path / "A.zarr", target="kind")
    inputs = paired(store, drop_missing=True)
    assert (inputs.labels.tolist(), inputs.kept_rows.tolist()) == (["a", "b"], [True, False, True] * 10)
    np.testing.assert_array_equal(responses(paired(store.location, SERIES.iloc[SHUFFLE])), Y)


@pytest.mark.parametrize("name", ["B.npy", "B.zarr"])
def test_a_large_b_stays_on_disk(tmp_path, name):
    B = RANDOM.standard_normal((2000, 4000))
    B[7, 3999] = np.nan
    np.save(tmp_path / name, B) if name == "B.npy" else zarr.create_array(
        tmp_path / name, data=B, chunks=(2000, 250), compressors=None
    )
    tracemalloc.start()
    inputs = paired(np.ones((2000, 2)), tmp_path / name, memory=100_000_000, drop_missing=True)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < B.nbytes / 10
    assert np.flatnonzero(~inputs.kept_rows).tolist() == [7]
    np.testing.assert_array_equal(inputs.responses.columns(np.array([5, 3999])).dense()[8:], B[8:, [5, 3999]])


def test_a_large_file_goes_through_a_store_that_is_removed(tmp_path, scratch, caplog):
    np.save(tmp_path / "A.npy", A := RANDOM.standard_normal((100, 2000)))
    assert load_matrix(tmp_path / "A.npy", 10**9).location is None
    view = load_matrix(tmp_path / "A.npy", 2_000_000).for_run(0)
    gc.collect()
    assert Path(view.location).is_relative_to(scratch) and "TMPDIR" in caplog.text
    np.testing.assert_array_equal(dense(pickle.loads(pickle.dumps(view))), A)
    del view
    gc.collect()
    assert not list(scratch.iterdir())


def test_a_failed_temporary_store_is_removed(tmp_path, scratch):
    np.save(tmp_path / "A.npy", np.full((100, 2000), np.nan))
    with pytest.raises(bp.InputError, match="--impute"):
        load_matrix(tmp_path / "A.npy", 2_000_000)
    assert not list(scratch.iterdir())


@pytest.mark.skipif(not Path("/dev/shm").is_dir(), reason="needs a folder in RAM")
def test_temporary_stores_avoid_ram(tmp_path, monkeypatch):
    monkeypatch.delenv("TMPDIR", raising=False)
    monkeypatch.setattr(tempfile, "tempdir", "/dev/shm")
    assert disk_folder() != "/dev/shm"


@pytest.mark.parametrize(
    "pair", [("0", "1"), ("-1", "+1"), ("1", "2"), ("control", "sick"), ("FALSE", "TRUE")]
)
def test_every_spelling_of_two_classes_gives_one_fit(tmp_path, pair):
    FRAME.to_csv(tmp_path / "A.csv")
    labels = written(tmp_path, "".join(pair[int(y > 0)] + "\n" for y in Y))
    options = {"penalty": bp.L1(), "lam": 0.05, "loss": "logistic"}
    fit, expected = bp.solve(tmp_path / "A.csv", labels, **options), bp.solve(X, Y > 0, **options)
    assert fit.x[2] > 0
    np.testing.assert_allclose(fit.x, expected.x, atol=1e-6)
    np.testing.assert_allclose(fit.predict(tmp_path / "A.csv"), expected.predict(X), atol=1e-5)


def test_plink_phenotypes_without_a_header(tmp_path):
    path = written(tmp_path, "".join(f"f{i // 3} s{i} {Y[i] if i else -9}\n" for i in SHUFFLE), "pheno.txt")
    inputs = paired(FRAME, path, drop_missing=True)
    assert np.flatnonzero(~inputs.kept_rows).tolist() == [0]
    np.testing.assert_array_equal(responses(inputs)[1:], Y[1:])


def test_the_plink_sample_end_to_end(shared_data):
    folder = shared_data / "formats" / "plink"
    raw, pheno = (pd.read_csv(folder / name, sep=" ") for name in ("chr1.raw", "pheno.txt"))
    table = raw.merge(pheno, on=["FID", "IID"]).dropna()
    options = {"penalty": bp.L1(), "lam_ratio": 0.3, "intercept": True}
    with pytest.raises(bp.InputError, match=r"'8411'.*4 more rows.*--drop-missing"):
        bp.solve(folder / "chr1.bed", folder / "pheno.txt", **options)
    fit = bp.solve(folder / "chr1.bed", folder / "pheno.txt", drop_missing=True, **options)
    expected = bp.solve(table.filter(like="snp").to_numpy(float), table["FT10"].to_numpy(), **options)
    assert fit.objective == pytest.approx(expected.objective, rel=1e-7)
    assert fit.table()["feature"].str.startswith("snp").all()
