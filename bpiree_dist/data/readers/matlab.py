"""MATLAB's .mat files: up to version 7 through SciPy, and version 7.3, which is HDF5, through h5py."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.io

from bpiree_dist.data.limits import check_held
from bpiree_dist.data.readers.arrays import ChunkedSource, CompressedSource, open_array
from bpiree_dist.data.readers.container import Entry, open_entry, unreadable
from bpiree_dist.data.readers.files import optional_library
from bpiree_dist.data.readers.groups import find_entries
from bpiree_dist.data.readers.mat_variables import Variable, list_variables, load_variable
from bpiree_dist.data.readers.options import ReadOptions
from bpiree_dist.data.readers.views import Transposed
from bpiree_dist.data.source import Source, matrix_shape
from bpiree_dist.errors import InputError

_NUMERIC = {"double", "single", "logical", "sparse"} | {
    f"{u}int{b}" for u in ("", "u") for b in (8, 16, 32, 64)
}


def open_mat(path: str, options: ReadOptions, as_response: bool) -> Source:
    version = scipy.io.matlab.matfile_version(path, appendmat=False)[0]
    if version == 2:
        file = optional_library("h5py", "MATLAB 7.3 files").File(path, "r")
        entries = find_entries(file, path, _hdf5_entry)
    elif version == 1:
        entries = {v.name: _entry(path, v, partial(load_variable, path, v)) for v in list_variables(path)}
    else:  # version 4 has only numbers and text
        entries = {
            key: _entry(path, Variable(key, kind, shape, 0, range(0)), partial(_load_version_4, path, key))
            for key, shape, kind in scipy.io.whosmat(path, appendmat=False)
        }
    source = open_entry(path, entries, options, as_response)
    if as_response and source.shape[0] == 1 and source.targets is None and not options.transpose:
        source = Transposed(source)  # MATLAB has no vectors, only rows and columns
    source.is_vector = source.shape[1] == 1
    return source


def _entry(path: str, variable: Variable, load: Callable[[], Any]) -> Entry:
    name = f"{variable.name!r} in {path}"
    if not variable.shape:
        return unreadable(name, _not_a_matrix(name, variable.kind))
    return Entry(variable.shape, variable.kind in _NUMERIC, partial(_open, name, variable, load))


def _load_version_4(path: str, key: str) -> Any:
    return scipy.io.loadmat(path, appendmat=False, variable_names=[key], spmatrix=False)[key]


def _open(name: str, variable: Variable, load: Callable[[], Any], as_response: bool) -> Source:
    kind = variable.kind
    if kind not in _NUMERIC and not (as_response and kind in ("cell", "char")):
        raise _not_a_matrix(name, kind)
    n, q = matrix_shape(name, variable.shape, 0 if kind == "sparse" else None)
    item_bytes = {"sparse": 0, "cell": 128, "char": 4, "logical": 1}.get(kind)
    size = n * q * (np.dtype(kind).itemsize if item_bytes is None else item_bytes)
    check_held(f"{name}, which is read whole (MATLAB's -v7.3 files are not)", max(size, variable.nbytes))
    values = load()
    if kind == "cell":
        values = np.array([cell.item() if cell.size else None for cell in values.ravel()], dtype=object)
    return open_array(np.char.strip(values) if kind == "char" else values, name, as_response)


def _hdf5_entry(node: Any, name: str) -> Entry | None:
    kind = np.array(node.attrs.get("MATLAB_class", "double")).astype(str).item()
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        data, indices = node.get("data", np.empty(0)), node.get("ir", np.empty(0, np.int64))
        return Entry(shape, True, lambda _: CompressedSource(data, indices, node["jc"], shape, False, name))
    if not hasattr(node, "shape"):
        return None
    if node.attrs.get("MATLAB_object_decode"):  # a string, a table, a date: this is only a reference to it
        return unreadable(name, _not_a_matrix(name, kind))
    kind = "empty array" if node.attrs.get("MATLAB_empty") else kind

    def open_node(as_response: bool) -> Source:
        if as_response and kind == "cell":
            cells = [node.file[reference] for reference in node[...].ravel()]
            if all(cell.attrs.get("MATLAB_class") == b"char" for cell in cells):
                return open_array(np.array(list(map(_characters, cells))), name, as_response)
        if kind not in _NUMERIC:
            raise _not_a_matrix(name, kind)
        return Transposed(ChunkedSource(node, name))  # HDF5 lists MATLAB's dimensions backwards

    return Entry(node.shape[::-1], kind in _NUMERIC, open_node)


def _characters(node: Any) -> str:
    return "" if node.attrs.get("MATLAB_empty") else node[...].astype("<u2").tobytes().decode("utf-16-le")


def _not_a_matrix(name: str, kind: str) -> InputError:
    return InputError(
        f"{name} is a MATLAB {kind}, not a matrix of numbers; save the matrix as a variable of its own"
    )
