"""Sources over arrays that can be sliced: NumPy, SciPy sparse, Zarr, HDF5, Dask, and our own matrices."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.limits import check_held
from bpiree_dist.data.matrices.blocks import GenotypeBlock, SparseBlock
from bpiree_dist.data.matrices.cf_coding import coding_of
from bpiree_dist.data.matrices.dask_array import as_declared
from bpiree_dist.data.matrices.dask_chunks import Declared
from bpiree_dist.data.matrices.dtypes import working_dtype
from bpiree_dist.data.matrices.in_place import shared_mapping
from bpiree_dist.data.matrices.libraries import is_backed_sparse, is_hdf5_array, with_masks
from bpiree_dist.data.matrices.sparse_checks import check_indices, check_pointers, check_sparse
from bpiree_dist.data.readers.files import reading
from bpiree_dist.data.readers.sparse_layouts import LayoutSource
from bpiree_dist.data.readers.values import numbers_or_labels, plain_array
from bpiree_dist.data.readers.views import OnlyTargets
from bpiree_dist.data.source import Piece, Source, Targets, bands, matrix_shape
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array
from bpiree_dist.model.matrix import Matrix
from bpiree_dist.model.system import release_pages


def open_array(values: Any, name: str, as_response: bool) -> Source:
    if isinstance(values, Matrix):
        return MatrixSource(values, name)
    if sp.issparse(values):
        return sparse_source(values, name)
    if is_backed_sparse(values):
        return compressed_group(values.group, values.shape, values.format == "csr", name)
    if hasattr(values, "__dask_graph__") and hasattr(values, "numblocks"):
        return DaskSource(values, name)
    if hasattr(values, "chunks") and hasattr(values, "attrs") and not hasattr(values, "coords"):  # not xarray
        if not (as_response and np.dtype(values.dtype).kind in "OSUT"):
            return ChunkedSource(values, name)
        check_held(
            f"the labels in {name}", math.prod(values.shape) * max(64, np.dtype(values.dtype).itemsize)
        )
        values = values[...]
    array = plain_array(with_masks(values), name)
    if as_response and array.dtype.kind in "OSUT":
        table = array.reshape(matrix_shape(name, array.shape))
        return OnlyTargets(name, Targets(numbers_or_labels(table, name)), array.ndim == 1)
    return ArraySource(array, name)


class ArraySource(Source):
    def __init__(self, values: Array, name: str) -> None:
        self.name, self.is_vector = name, values.ndim == 1
        self.shape, self.dtype = matrix_shape(name, values.shape), working_dtype(np.dtype(values.dtype), name)
        self.values, self.mapping = values.reshape(self.shape), shared_mapping(values)
        self.order = "rows" if abs(self.values.strides[0]) >= abs(self.values.strides[1]) else "columns"

    def in_place(self) -> Any:
        return self.values

    def favour_columns(self, max_bytes: int) -> None:
        if self.mapping is None and max_bytes // self.shape[0] >= 64:
            self.order = "columns"

    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        by_rows = self.order == "rows"
        lines = self.values if by_rows else self.values.T
        line_bytes = max(lines.shape[1] * self.dtype.itemsize, abs(lines.strides[0]))
        for band in bands(len(lines), line_bytes, max_bytes):
            values = np.asarray(lines[band], dtype=self.dtype)
            yield Piece(band.start, 0, values) if by_rows else Piece(0, band.start, values.T)
            if self.mapping is not None:
                release_pages(self.mapping, 0, len(self.mapping))  # mapped pages count as resident memory


class _TiledSource(Source):
    """An array that is read in tiles of whole chunks, so that each chunk is decoded once."""

    def __init__(self, values: Any, name: str, dtype: np.dtype) -> None:
        self.values, self.name, self.is_vector = values, name, len(values.shape) == 1
        self.shape, self.dtype = matrix_shape(name, values.shape), dtype
        self.row_edges, self.column_edges = self._chunk_edges()
        if len(self.column_edges) <= 2:
            self.order = "rows"
        elif len(self.row_edges) <= 2:
            self.order = "columns"

    def in_place(self) -> Any:
        return None if self.is_vector or self.sparse or is_hdf5_array(self.values) else self.values

    @abstractmethod
    def _chunk_edges(self) -> tuple[Sequence[int], Sequence[int]]:
        """Where the chunks start and end, along the rows and along the columns."""

    @abstractmethod
    def _read(self, place: Any) -> Any:
        """The values at this index of the array, in `dtype`."""

    def _tile(self, rows: slice, columns: slice) -> Any:
        return self._read(rows)[:, None] if self.is_vector else self._read((rows, columns))

    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        entries = max(1, max_bytes // (2 * self.dtype.itemsize))  # decoding needs room too
        row_runs = _runs(self.row_edges, entries // int(np.diff(self.column_edges).max()))
        column_runs = _runs(self.column_edges, entries // max(run.stop - run.start for run in row_runs))
        for columns in column_runs:
            for rows in row_runs:
                yield from self._cut(rows.start, columns.start, self._tile(rows, columns), max_bytes)

    def _cut(self, row: int, column: int, tile: Any, max_bytes: int) -> Iterator[Piece]:
        """Hand on a tile, in parts where a single chunk is larger than a piece may be."""
        if self.sparse:
            yield Piece(row, column, sp.csc_array(tile))
        elif self.order == "columns":
            for band in bands(tile.shape[1], tile.shape[0] * self.dtype.itemsize, max_bytes):
                yield Piece(row, column + band.start, tile[:, band])
        else:
            for band in bands(tile.shape[0], tile.shape[1] * self.dtype.itemsize, max_bytes):
                yield Piece(row + band.start, column, tile[band])


def _runs(edges: Sequence[int], longest: int) -> list[slice]:
    """Join neighbouring chunks into runs no longer than `longest`, or than one chunk."""
    cuts = [0]
    for start, stop in pairwise(edges):
        if stop - cuts[-1] > longest and cuts[-1] < start < stop:
            cuts.append(int(start))
    return [slice(start, stop) for start, stop in pairwise([*cuts, int(edges[-1])])]


class ChunkedSource(_TiledSource):
    """A Zarr or HDF5 array."""

    def __init__(self, values: Any, name: str) -> None:
        self._coding = coding_of(values, name)
        self.notes = self._coding.notes()
        super().__init__(values, name, self._coding.dtype)

    def _chunk_edges(self) -> tuple[Sequence[int], Sequence[int]]:
        n, q = self.shape
        height, width = (*(self.values.chunks or (max(1, 4096 // max(q, 1)), max(q, 1))), 1)[:2]
        itemsize = max(self.dtype.itemsize, np.dtype(self.values.dtype).itemsize)
        check_held(f"one chunk of {self.name}", height * width * itemsize)
        check_held(f"the many small chunks of {self.name}", 100 * (n // height + q // width))
        return [*range(0, n, height), n], [*range(0, q, width), q]

    def _read(self, place: Any) -> Array:
        with reading(self.name):
            return self._coding.decode(self.values[place])


class DaskSource(_TiledSource):
    def __init__(self, values: Any, name: str) -> None:
        if np.isnan(values.shape).any():
            values = values.copy().compute_chunk_sizes()
        declared = Declared.of(values, name)
        super().__init__(values, name, declared.dtype)
        self.sparse = declared.sparse
        self._checked = as_declared(values, declared)

    def _chunk_edges(self) -> tuple[Sequence[int], Sequence[int]]:
        heights, widths = (*self.values.chunks, (1,))[:2]
        return np.cumsum([0, *heights]).tolist(), np.cumsum([0, *widths]).tolist()

    def _read(self, place: Any) -> Any:
        tile = self._checked[place].compute()
        return tile.toarray() if sp.issparse(tile) and not self.sparse else tile


class CompressedSource(Source):
    """A CSR or CSC matrix whose `data` and `indices` may lie on disk."""

    sparse = True

    def __init__(
        self, data: Any, indices: Any, pointers: Any, shape: Sequence[int], by_rows: bool, name: str
    ) -> None:
        self.data, self.indices, self.name = data, indices, name
        self.shape, self.dtype = (
            matrix_shape(name, shape, data.shape[0]),
            working_dtype(np.dtype(data.dtype), name),
        )
        self.order = "rows" if by_rows else "columns"
        lines, self.line_length = self.shape if by_rows else self.shape[::-1]
        if len(data.shape) != 1 or len(indices.shape) != 1:
            raise InputError(f"{name} is damaged: its values and indices must each have one dimension")
        check_pointers(pointers, lines, min(data.shape[0], indices.shape[0]), self.shape, name)
        self.pointers = np.asarray(pointers[...], dtype=np.int64)
        self.stored_entries = int(self.pointers[-1])

    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        entries, start, lines = max(1, max_bytes // (self.dtype.itemsize + 8)), 0, len(self.pointers) - 1
        while start < lines:
            stop = int(np.searchsorted(self.pointers, self.pointers[start] + entries, side="right")) - 1
            stop = max(stop, start + 1)
            held = slice(int(self.pointers[start]), int(self.pointers[stop]))
            with reading(self.name):
                data, indices = np.array(self.data[held], dtype=self.dtype), np.array(self.indices[held])
            check_indices(indices, self.line_length, self.shape, self.name)
            pointers = self.pointers[start : stop + 1] - held.start
            band = sp.csr_array((data, indices, pointers), shape=(stop - start, self.line_length))
            if self.data.dtype == bool:  # True and True make True, as in SciPy
                band = band.astype(bool)
                band.sum_duplicates()
                band = band.astype(self.dtype)
            yield Piece(start, 0, band) if self.order == "rows" else Piece(0, start, band.T)
            start = stop


def compressed_group(group: Any, shape: Sequence[int], by_rows: bool, name: str) -> Source:
    """A matrix in an HDF5 or Zarr group, as anndata and Cell Ranger write it."""
    return CompressedSource(group["data"], group["indices"], group["indptr"], shape, by_rows, name)


def sparse_source(values: Any, name: str) -> Source:
    check_sparse(values, name)
    is_vector = values.ndim == 1
    values = values.reshape(matrix_shape(name, values.shape, values.nnz))
    source: Source
    if values.format in ("csr", "csc"):
        by_rows = values.format == "csr"
        source = CompressedSource(values.data, values.indices, values.indptr, values.shape, by_rows, name)
    else:
        source = LayoutSource(values, name)
    source.is_vector = is_vector
    return source


class MatrixSource(Source):
    """A store or another of our matrices."""

    order = "columns"
    _has_open_gaps = False

    def __init__(self, matrix: Matrix, name: str) -> None:
        self.matrix, self.name, self.shape, self.dtype = matrix, name, matrix.shape, matrix.dtype
        self.row_names, self.column_names = matrix.row_names, matrix.column_names
        self.alleles, self.targets = matrix.alleles, getattr(matrix, "targets", None)
        with matrix.block(0) as block:
            self.sparse, self.is_packed = isinstance(block, SparseBlock), isinstance(block, GenotypeBlock)
        if self.sparse:
            self.stored_entries = matrix.nbytes // (self.dtype.itemsize + 4)

    def in_place(self) -> Any:
        return self.matrix

    def reopen_gaps(self) -> str | None:
        self._has_open_gaps = self.matrix.impute is not None and self.matrix.knows_gaps
        return self.matrix.impute if self._has_open_gaps else None

    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        for index in range(self.matrix.n_blocks):
            with self.matrix.block(index) as block:
                size = block.nbytes // block.shape[1] if self.sparse else self.shape[0] * self.dtype.itemsize
                for band in bands(block.shape[1], size, max_bytes):
                    # A copy, since the caller may still hold the piece when the block is unmapped.
                    part, start = (
                        block.take(np.arange(band.start, band.stop)),
                        self.matrix.edges[index] + band.start,
                    )
                    if self._has_open_gaps:
                        part = self.matrix.with_gaps(part, start + np.arange(part.shape[1]))
                    yield Piece(0, int(start), part.values)
