"""See any kind of array as a Matrix, without copying it where that can be helped."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.matrices.cf_coding import coding_of
from bpiree_dist.data.matrices.dask_array import DaskMatrix
from bpiree_dist.data.matrices.dtypes import WORKING_DTYPES, check_shape, working_dtype
from bpiree_dist.data.matrices.in_memory import ArrayMatrix, SparseMatrix
from bpiree_dist.data.matrices.in_place import MappedMatrix, ZarrMatrix, shared_mapping
from bpiree_dist.data.matrices.libraries import (
    is_annotated,
    is_backed_sparse,
    is_hdf5_array,
    is_instance,
    with_masks,
)
from bpiree_dist.data.matrices.sparse_checks import check_sparse
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array
from bpiree_dist.model.matrix import Matrix


def as_matrix(x: Any, name: str = "A") -> Matrix:
    """Wrap an array, a sparse matrix, a Zarr or Dask array, or an AnnData's X. Errors call it `name`.

    The input is never modified. NaN and infinity are left for the first pass over the values to find.
    """
    if isinstance(x, np.ndarray):
        return _from_array(x, name)
    if isinstance(x, Matrix):
        return x
    if sp.issparse(x):
        return _from_sparse(x, name)
    if is_instance(x, "zarr", "Array"):
        return ZarrMatrix(x, name)
    if is_instance(x, "dask.array", "Array"):
        return DaskMatrix(x, name)
    if is_hdf5_array(x):
        return _from_array(coding_of(x, name).decode(x[...]), name)
    if is_backed_sparse(x):
        return _from_sparse(x.to_memory(), name)
    if is_annotated(x):
        return _from_annotated(x, name)
    try:
        values = np.asanyarray(with_masks(x))
    except ValueError as error:
        raise InputError(f"{name} must be a matrix whose rows all have the same length") from error
    if values.ndim == 0:
        raise InputError(f"{name} must be a matrix, not {type(x).__name__}")
    return _from_array(values, name)


def as_meant(values: Any, name: str) -> Any:
    """A small array of Zarr, HDF5, netCDF or Dask as its library reads it, with its gaps masked.

    NumPy's conversion would drop its attributes or its mask. Anything else comes back as it is.
    """
    if is_instance(values, "dask.array", "Array"):
        return values.compute()
    if (is_hdf5_array(values) or is_instance(values, "zarr", "Array")) and values.dtype.kind in "iuf":
        decoded = coding_of(values, name).decode(values[...])
        return np.ma.array(decoded, mask=is_gap) if (is_gap := np.isnan(decoded)).any() else decoded
    return with_masks(values) if is_instance(values, "netCDF4", "Variable") else values


def _from_annotated(data: Any, name: str) -> Matrix:
    if (values := data.X) is None:
        raise InputError(f"{name} is an AnnData without X; choose a matrix with bp.read({name}, key=...)")
    matrix = as_matrix(values, name)
    matrix.row_names = list(map(str, data.obs_names))
    matrix.column_names = list(map(str, data.var_names))
    return matrix


def _from_array(x: Array, name: str) -> Matrix:
    check_shape(x.shape, name)
    if type(x) is not np.ndarray and np.ma.is_masked(x):
        row, column = np.argwhere(np.ma.getmaskarray(x))[0]
        raise InputError(
            f"{name} has a masked value at row {row}, column {column}, counting from 0. "
            f'To fill each gap with the mean of its column, give bp.read({name}, impute="mean")'
        )
    values = np.asarray(x)
    if values.base is not None and (mapping := shared_mapping(values)) is not None:
        return MappedMatrix(values, mapping, name)
    if values.dtype in WORKING_DTYPES:
        return ArrayMatrix(values)
    if values.dtype.kind == "O":
        return ArrayMatrix(_from_objects(values, name))
    dtype = working_dtype(values.dtype, name)
    return ArrayMatrix(values.view(dtype) if values.dtype.kind == "b" else values.astype(dtype))


def _from_objects(values: Array, name: str) -> Array:
    numbers = np.empty(values.shape)
    for (row, column), value in np.ndenumerate(values):
        try:
            if isinstance(value, str | bytes | complex | np.complexfloating):
                raise TypeError
            numbers[row, column] = float(value)
        except TypeError, ValueError, OverflowError:
            held = f"the text {value!r}" if isinstance(value, str | bytes) else repr(value)
            raise InputError(
                f"{name} must hold real numbers, but has {held} at row {row}, column {column}"
            ) from None
    return numbers


def _from_sparse(x: Any, name: str) -> Matrix:
    check_shape(x.shape, name)
    dtype = working_dtype(x.dtype, name)
    check_sparse(x, name)
    values = sp.csc_array(x)  # a new object, which may share the input's arrays
    if not values.has_canonical_format:
        values = values.copy() if x.format == "csc" else values
        values.sum_duplicates()
    return SparseMatrix(values.astype(dtype, copy=False))
