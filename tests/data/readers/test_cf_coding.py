"""Arrays that xarray has written or would decode give the values that xarray gives."""

import numpy as np
import pytest
import zarr
from helpers.readers import dense, paired

import bpiree_dist as bp
from bpiree_dist.cli import main

xarray = pytest.importorskip("xarray")
h5py = pytest.importorskip("h5py")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:.*(fill|_FillValue):RuntimeWarning")

WHOLE = np.random.default_rng(0).integers(0, 90, (12, 5)).astype(float)
HOLED = np.where(np.eye(12, 5), np.nan, WHOLE)
ENCODINGS = {
    "float fill": {"_FillValue": -9999.0},
    "float32 fill": {"_FillValue": 1e20, "dtype": "f4"},
    "integer fill": {"_FillValue": -1, "dtype": "i1"},
    "missing value": {"missing_value": -999.9, "_FillValue": None},
    "packed": {"_FillValue": -32768, "scale_factor": 0.25, "add_offset": 40.0, "dtype": "i2"},
    "scaled": {"_FillValue": 255, "scale_factor": 0.5, "dtype": "u1"},
    "unsigned": {"_FillValue": -1, "_Unsigned": "true", "scale_factor": 0.5, "dtype": "i1"},
}


def write(path, values, encoding, zarr_format):
    data = xarray.Dataset({"A": (("sample", "feature"), values), "y": ("sample", values[:, 1])})
    for variable in data.values():
        variable.encoding = dict(encoding)
    data.to_zarr(path, zarr_format=zarr_format)
    np.testing.assert_array_equal(xarray.open_zarr(path).A, values)
    return path


def imputed(values):
    return np.where(np.isnan(values), np.nanmean(values, axis=0), values)


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("encoding", ENCODINGS.values(), ids=ENCODINGS)
def test_marks_are_gaps_and_packed_values_are_unpacked(tmp_path, encoding, zarr_format):
    path = write(tmp_path / "x.zarr", HOLED, encoding, zarr_format)
    inputs = paired(bp.read(path, key="A", impute="mean"), bp.read(path, key="y"), drop_missing=True)
    np.testing.assert_allclose(dense(inputs.matrix), imputed(HOLED), rtol=1e-6)
    assert np.flatnonzero(~inputs.kept_rows).tolist() == [1]
    np.testing.assert_array_equal(dense(inputs.responses)[2:, 0], WHOLE[2:, 1])
    for in_place in (path / "A", zarr.open_array(path / "A")):
        np.testing.assert_array_equal(dense(paired(in_place, WHOLE).matrix), HOLED)


def test_fits_predictions_and_stores_have_the_unpacked_values(tmp_path):
    path = write(tmp_path / "x.zarr", WHOLE, ENCODINGS["packed"], 3)
    options = dict(penalty=bp.L1(), lam=50, intercept=True)
    expected = bp.solve(WHOLE, WHOLE[:, 1], **options)
    np.testing.assert_allclose(bp.solve(bp.read(path, target="y"), **options).x, expected.x, atol=1e-8)
    for rows in (path, zarr.open_array(path / "A")):
        np.testing.assert_allclose(expected.predict(rows), expected.predict(WHOLE))
    with pytest.raises(SystemExit, match="0"):
        main(["convert", str(path), str(tmp_path / "store")])
    np.testing.assert_array_equal(dense(bp.open_matrix(tmp_path / "store")), WHOLE)
    with pytest.raises(bp.InputError, match="row 0, column 0"):
        bp.solve(write(tmp_path / "y.zarr", HOLED, ENCODINGS["packed"], 3), WHOLE[:, 1], **options)


@pytest.mark.parametrize(
    "attributes",
    [
        {
            "_FillValue": np.array([7], "i2"),
            "scale_factor": np.array([0.1], "f4"),
            "add_offset": np.float32(3),
        },
        {"missing_value": [7, 8], "add_offset": 1e9},
        {"_Unsigned": "true", "scale_factor": 2.0},
    ],
)
def test_hdf5_with_the_attributes_of_netcdf(tmp_path, attributes):
    stored = np.arange(-10, 14, dtype=">i2").reshape(6, 4)
    truth = xarray.decode_cf(xarray.Dataset({"A": (("n", "q"), stored.astype("i2"), attributes)})).A.values
    with h5py.File(path := tmp_path / "x.nc", "w") as file:
        file.create_dataset("A", data=stored).attrs.update(attributes)
        if "_Unsigned" in attributes:
            file["A"].attrs["_Unsigned"] = np.bytes_(b"true")  # netCDF's text
    responses = dense(paired(np.eye(6), path, drop_missing=True).responses)
    np.testing.assert_allclose(responses[:4], truth[:4], rtol=2e-7)
    store = bp.convert(path, tmp_path / "store", impute="mean")
    np.testing.assert_allclose(dense(store), imputed(truth), rtol=2e-7)
    with h5py.File(path) as file:
        fit = bp.solve(bp.read(file["A"], impute="mean"), np.arange(6.0), penalty=bp.L1(), lam_ratio=0.5)
        np.testing.assert_allclose(fit.predict(file["A"]), imputed(truth) @ fit.x, rtol=1e-6)


@pytest.mark.parametrize(("dtype", "fill"), [("f4", 9.969209968386869e36), ("i2", -32767)])
def test_the_default_fill_value_of_netcdf_is_a_gap(tmp_path, dtype, fill):
    with h5py.File(path := tmp_path / "x.nc", "w") as file:
        file.attrs["_NCProperties"] = np.bytes_(b"version=2")
        file.create_dataset("A", data=np.nan_to_num(HOLED, nan=fill).astype(dtype), fillvalue=fill)
    np.testing.assert_allclose(
        dense(paired(bp.read(path, impute="mean"), WHOLE).matrix), imputed(HOLED), rtol=1e-6
    )


def test_zarrs_own_fill_value_is_a_gap_only_where_xarray_takes_it_for_one(tmp_path, caplog):
    values = np.arange(6).reshape(2, 3)
    array = zarr.create_array(tmp_path / "x.zarr", data=values, zarr_format=2, fill_value=0)
    np.testing.assert_array_equal(dense(paired(array, np.ones(2)).matrix), values)
    assert not caplog.text
    array.attrs["_ARRAY_DIMENSIONS"] = ["n", "q"]
    assert np.isnan(dense(paired(array, np.ones(2)).matrix)[0, 0])
    assert "its zeros are gaps" in caplog.text


@pytest.mark.parametrize("factor", ["large", [1, 2]])
def test_a_factor_that_is_not_one_number_is_named(tmp_path, factor):
    array = zarr.create_array(tmp_path / "x.zarr", data=WHOLE, attributes={"scale_factor": factor})
    with pytest.raises(bp.InputError, match="scale_factor of A must be one number"):
        paired(array, WHOLE)
