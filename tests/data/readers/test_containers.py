"""A container opens when the wanted array is sound, whatever else it holds."""

import json
import struct
import zipfile
import zlib

import numpy as np
import pandas as pd
import pytest
import scipy.io
import zarr
from helpers.readers import dense, paired

import bpiree_dist as bp

A = np.random.default_rng(0).normal(size=(9, 4))
B = A[:, :1] * 2


def assert_opens(path, B_too=True):
    inputs = paired(path, None if B_too else B)
    np.testing.assert_array_equal(dense(inputs.matrix), A)
    np.testing.assert_array_equal(dense(inputs.responses), B)


def element(kind, body):
    return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8)


def matlab_object(name, kind=b"string"):
    names = b"".join(element(1, word) for word in (name, b"MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, b""))


def compressed(variable):
    return struct.pack("<II", 15, len(packed := zlib.compress(variable))) + packed


def mat_file(path, extra, first=False, compress=False, **arrays):
    scipy.io.savemat(path, arrays, do_compression=compress)
    whole = path.read_bytes()
    path.write_bytes(whole[:128] + extra + whole[128:] if first else whole + extra)
    return path


WORKSPACE = [(6, struct.pack("<II", 9, 0)), (5, struct.pack("<ii", 1, 8)), (1, b""), (2, bytes(8))]
MATLAB_EXTRAS = {
    "string": matlab_object(b"note"),
    "compressed table": compressed(matlab_object(b"T", b"table")),
    "objects' contents": element(14, b"".join(element(*field) for field in WORKSPACE)),
    "spoilt": element(14, b"\xff" * 40),
    "spoilt and compressed": element(15, b"\xff" * 40),
}


@pytest.mark.parametrize("extra", MATLAB_EXTRAS.values(), ids=MATLAB_EXTRAS)
@pytest.mark.parametrize("first", [False, True])
def test_matlab(extra, first, tmp_path):
    assert_opens(mat_file(tmp_path / "a.mat", extra, first, first, A=A, B=B, s={"x": 1}, title="text"))
    assert_opens(mat_file(tmp_path / "a.mat", extra, first, X=A), B_too=False)


def test_a_matlab_file_that_is_cut_short_after_the_wanted_arrays(tmp_path):
    path = mat_file(tmp_path / "a.mat", b"", A=A, B=B, later=np.ones((50, 50)))
    path.write_bytes(path.read_bytes()[:-1000])
    assert_opens(path)
    with pytest.raises(bp.InputError, match=r"a\.mat"):
        paired(bp.read(path, key="later"), B)


def test_nothing_stands_in_for_a_wanted_array_that_cannot_be_read(tmp_path):
    with pytest.raises(bp.InputError, match=r"'A' in .* is a MATLAB table"):
        paired(mat_file(tmp_path / "a.mat", matlab_object(b"A", b"table"), other=A), B)
    path = mat_file(tmp_path / "a.mat", matlab_object(b"B", b"categorical"), A=A)
    assert_opens(path, B_too=False)
    for given in (None, path):
        with pytest.raises(bp.InputError, match=r"'B' in .* is a MATLAB categorical"):
            paired(path, given)
    with pytest.raises(bp.InputError, match=r"'y' \(unreadable\)"):
        paired(A, mat_file(tmp_path / "a.mat", matlab_object(b"y"), X=A))


def test_npz(tmp_path):
    path, spoilt = tmp_path / "a.npz", np.array([{}] * 9)
    np.savez(path, A=A, B=B, pickled=spoilt, format="v2", shape=A.shape, data=[1, 2])
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("spoilt.npy", b"no array")
    assert_opens(path)
    with pytest.raises(bp.InputError, match="cannot read 'spoilt' in"):
        paired(bp.read(path, key="spoilt"), B)
    for unfit in (spoilt, B * 1j, np.ones((9, 2, 2))):
        np.savez(path, A=A, B=unfit)
        assert_opens(path, B_too=False)


def test_hdf5(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file.update(A=A, B=B, obs=np.arange(9), var=np.ones(4), empty=h5py.Empty("f"), kind=np.dtype("f4"))
        file.update(away=h5py.ExternalLink("absent.h5", "/"), knot=h5py.SoftLink("/knot"))
        file.update({f"up{i}": file["/"] for i in range(6)})
        file.create_group("sparse").update(data=[1], indices=[0], indptr=[0, 1])
        file["sparse"].attrs.update({"encoding-type": "csr_matrix", "shape": "unknown"})
        h5py.h5d.create(file.id, b"clock", h5py.h5t.UNIX_D32LE, h5py.h5s.create_simple((2,)))
        h5py.h5g.create(file.id, b"caf\xe9")
    assert_opens(path)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("consolidated", [False, True])
def test_zarr(tmp_path, consolidated):
    group = zarr.open_group(path := tmp_path / "a.zarr", mode="w")
    for key, values in {"A": A, "B": B, "odd": np.ones(3, "i2"), "more/spoilt": B}.items():
        group.create_array(key, data=values)
    if consolidated:
        zarr.consolidate_metadata(path)
    for file in (path / "zarr.json", path / "odd" / "zarr.json"):
        file.write_text(json.dumps(json.loads(file.read_text())).replace("int16", "quaternion"))
    (path / "more" / "spoilt" / "zarr.json").write_text("{")
    assert_opens(path)


def test_anndata_with_an_annotation_of_an_unknown_kind(tmp_path):
    anndata, h5py = pytest.importorskip("anndata"), pytest.importorskip("h5py")
    cells = pd.DataFrame({"y": B[:, 0], "odd": 1.0}, list("abcdefghi"))
    anndata.AnnData(A, cells).write_h5ad(path := tmp_path / "a.h5ad")
    with h5py.File(path, "a") as file:
        file["obs/odd"].attrs["encoding-type"] = "of a later version"
    assert_opens(study := bp.read(path, target="y"))
    assert study.row_names == list("abcdefghi")
