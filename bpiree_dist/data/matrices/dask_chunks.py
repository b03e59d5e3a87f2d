"""Hold the chunks of a Dask array to the type and shape that it declares, which Dask does not do."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.matrices.dtypes import working_dtype
from bpiree_dist.data.matrices.sparse_checks import check_sparse
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array


class Declared(NamedTuple):
    """What a Dask array says of its chunks."""

    name: str
    dtype: np.dtype
    sparse: bool
    chunks: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, array: Any, name: str) -> Declared:
        dtype = working_dtype(array.dtype, name)
        if np.ma.isMaskedArray(array._meta) and dtype.kind != "f":
            dtype = np.dtype(np.float64)  # a masked value becomes NaN
        return cls(name, dtype, sp.issparse(array._meta), array.chunks)

    def conform(self, chunk: Any, place: tuple[int, ...]) -> Any:
        """The chunk at this place in the grid, in the declared type. No value may change."""
        what = f"chunk {place} of the Dask array {self.name}"
        shape = tuple(lengths[index] for lengths, index in zip(self.chunks, place, strict=True))
        if np.shape(chunk) != shape:
            raise InputError(
                f"{what} has the shape {np.shape(chunk)}, but the array declares {shape}; give map_blocks "
                "the true chunks=, or call the array's compute_chunk_sizes() first"
            )
        if sp.issparse(chunk):
            check_sparse(chunk, what)
            return self._sparse(chunk, what)  # even if declared dense: the whole might not fit in memory
        values = self._dense(chunk, what)
        return sp.csc_matrix(values) if self.sparse else values

    def _sparse(self, chunk: Any, what: str) -> sp.csc_matrix:
        """Every version of Dask can slice and join this one of SciPy's classes."""
        entries = sp.csc_matrix(chunk, copy=True)
        entries.sum_duplicates()  # in their own type, in which True and True make True
        entries.data = self._cast(entries.data, what)
        return entries

    def _dense(self, chunk: Any, what: str) -> Array:
        if not np.ma.is_masked(chunk):
            return self._cast(np.asarray(chunk), what)
        if self.dtype.kind != "f":
            raise InputError(
                f"{what} has masked values, which the declared type, {self.dtype}, cannot hold as gaps; "
                "call the array's astype(float) first"
            )
        return np.where(chunk.mask, np.nan, self._cast(chunk.filled(0), what))

    def _cast(self, values: Array, what: str) -> Array:
        if np.can_cast(values.dtype, self.dtype):
            return values.astype(self.dtype, copy=False)
        if values.dtype.kind != "O":
            working_dtype(values.dtype, what)  # refuses what is not a real number
        with np.errstate(over="ignore", invalid="ignore"):
            kept = values.astype(self.dtype)
        if not ((kept == values) | ((kept != kept) & (values != values))).all():
            raise InputError(
                f"{what} holds {values.dtype} values that the declared type, {self.dtype}, would change; "
                "give map_blocks the true dtype=, or call the array's astype(float) first"
            )
        return kept
