"""Recognise the arrays of other libraries without importing these."""

import sys
from typing import Any

import numpy as np


def is_instance(value: Any, module: str, kind: str) -> bool:
    """No object has a class of a module that was never imported."""
    return isinstance(value, getattr(sys.modules.get(module), kind, ()))


def is_annotated(value: Any) -> bool:
    return is_instance(value, "anndata", "AnnData")


def is_backed_sparse(value: Any) -> bool:
    """A sparse matrix that anndata has left in its file."""
    return is_instance(value, "anndata.abc", "CSRDataset") or is_instance(value, "anndata.abc", "CSCDataset")


def is_hdf5_array(value: Any) -> bool:
    return is_instance(value, "h5py", "Dataset") or is_instance(value, "h5netcdf", "Variable")


def lies_in_file(value: Any) -> bool:
    """Whether `as_matrix` would load this whole, where a reader can stream it within a budget."""
    if isinstance(value, np.ndarray):
        return False
    if is_annotated(value):
        return lies_in_file(value.X)
    return is_backed_sparse(value) or is_hdf5_array(value)


def with_masks(values: Any) -> Any:
    """A masked array in place of those things whose masks `np.asarray` would drop."""
    if is_instance(values, "netCDF4", "Variable"):
        return values[...]
    if isinstance(values, list | tuple) and any(map(np.ma.isMaskedArray, values)):
        return np.ma.stack(values) if len(set(map(np.shape, values))) == 1 else values
    return values
