"""A: used where it lies, loaded into memory, or converted to a temporary store."""

import os
from typing import TYPE_CHECKING, Any

from bpiree_dist.data.inputs.request import Data, as_data, is_plain
from bpiree_dist.data.limits import opening_within
from bpiree_dist.data.matrices.adapters import as_matrix
from bpiree_dist.data.matrices.genotype_block import GENOTYPE, is_genotype
from bpiree_dist.data.matrices.genotypes import GenotypeMatrix
from bpiree_dist.data.matrices.libraries import lies_in_file
from bpiree_dist.data.matrices.sparse_copies import index_dtype, least_to_convert, must_stream
from bpiree_dist.model.matrix import Matrix

if TYPE_CHECKING:
    from bpiree_dist.data.source import Source

_WIDEST_CHUNKS = 64 << 20  # bytes in the chunks that one column touches


def load_matrix(A: Any, memory: int, has_workers: bool = False) -> Matrix:
    """What lies in memory stays there if the fit `has_workers`, since they may not see a temporary store."""
    if is_plain(A) and not lies_in_file(A):
        if has_workers or not must_stream(A, memory):
            return as_matrix(A, "A")
        from bpiree_dist.data.inputs.temporary import temporary_store

        memory = max(memory, least_to_convert(A.shape))
        with opening_within(memory):
            return temporary_store(as_data(A)._source, memory, copy_indices=index_dtype(A))
    data = as_data(A)
    if data._matrix is None:
        with opening_within(data._memory or memory):
            data._matrix = _as_it_is(data, data._memory or memory) or _copy(data, data._memory or memory)
    return data._matrix


def _as_it_is(data: Data, memory: int) -> Matrix | None:
    if data._source.is_packed and (data._dtype is None or is_genotype(data._dtype)):
        matrix = in_place(data)
        if isinstance(matrix, GenotypeMatrix):
            return matrix.ready(data._impute, memory)
        return matrix if matrix is not None and data._impute in (None, matrix.impute) else None
    return in_place(data) if data._impute is None and data._dtype is None else None


def fits(source: "Source", memory: int, dtype: Any = None) -> bool:
    """Whether to load a source. The fit needs room too, and so does sorting sparse entries."""
    size = source.nbytes
    if dtype is not None and not source.sparse:
        size = size // source.dtype.itemsize * dtype.itemsize
    return size <= memory // (8 if source.sparse else 2)


def in_place(data: Data) -> Matrix | None:
    source = data._source
    if (values := source.in_place()) is None:
        return None
    if isinstance(data._given, str | os.PathLike) and not isinstance(values, Matrix):
        # A file is read where it lies only if a block of its columns is cheap to get.
        chunks = getattr(values, "chunks", None)
        if chunks is None or chunks[1] * source.shape[0] * source.dtype.itemsize > _WIDEST_CHUNKS:
            return None
    matrix = as_matrix(values, "A")
    if matrix is not values:
        matrix.column_names, matrix.row_names = source.column_names, source.row_names
    return matrix


def _copy(data: Data, memory: int) -> Matrix:
    from bpiree_dist.data.convert import load
    from bpiree_dist.data.inputs.temporary import temporary_store
    from bpiree_dist.data.stores.cleaning import Cleaner

    source = data._source
    dtype = GENOTYPE if source.is_packed and data._dtype is None else data._dtype
    cleaner = Cleaner.create(source, dtype, data._impute)
    packs_within = source.shape[0] * source.shape[1] // 4 <= memory // 2
    if packs_within if cleaner.packs else fits(source, memory, cleaner.dtype):
        return load(source, data._impute, dtype, memory)
    return temporary_store(source, memory, data._impute, dtype)
