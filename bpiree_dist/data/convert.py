"""Read a source into a store, or into memory."""

import contextlib
import shutil
from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.limits import opening_within
from bpiree_dist.data.matrices.blocks import Block, DenseBlock, SparseBlock
from bpiree_dist.data.matrices.genotype_block import GENOTYPE, packed_bytes
from bpiree_dist.data.matrices.in_memory import ArrayMatrix, SparseMatrix
from bpiree_dist.data.readers import open_source
from bpiree_dist.data.source import Piece, Source, bands
from bpiree_dist.data.stores import journal, reblock
from bpiree_dist.data.stores.cleaning import Cleaner
from bpiree_dist.data.stores.files import Address, LocalFiles, open_files
from bpiree_dist.data.stores.gaps import Gaps
from bpiree_dist.data.stores.layout import COMPRESSIONS, Manifest, checksum
from bpiree_dist.data.stores.meter import Meter
from bpiree_dist.data.stores.packing import filled_block, load_packed, packed_bands
from bpiree_dist.data.stores.reblock import COLUMN_OVERHEAD, SparseSpill, Spill, checked_pieces
from bpiree_dist.data.stores.room import BLOCKS_IN_BUDGET, check_blocks
from bpiree_dist.data.stores.store import Store, open_matrix
from bpiree_dist.data.stores.writer import Writer, open_writer, unfinished_at
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Indices
from bpiree_dist.model.matrix import Matrix
from bpiree_dist.model.memory import format_bytes, resolve_memory

_BLOCK_BYTES = 16 << 20
_PIECE_BYTES = 128 << 20
_WRITERS = 2


def convert(
    source: Any,
    destination: Address,
    *,
    memory: int | str | None = None,
    dtype: Any = None,
    block_columns: int | None = None,
    compression: str | None = None,
    impute: str | None = None,
    progress: bool | None = None,
    storage_options: Mapping[str, Any] | None = None,
    **read_options: Any,
) -> Store:
    """Write a file, an array or another store as a store, and return it opened.

    Nothing that exists is overwritten. After an interruption, the same call resumes.

    Args:
        source: A file in a known format, or any matrix that `solve` accepts.
        destination: A path or an fsspec URL.
        memory: The budget, such as "500MB". The default is a safe share of what is available.
        dtype: The type to store; the source's own by default. A value that an integer type cannot hold
            exactly, or that overflows float32, is an error. "genotype" keeps 0, 1 and 2 in two bits.
        block_columns: The columns in a block. By default a block has about 16 MB.
        compression: "zstd" or "lz4". Uncompressed stores are read many times faster.
        impute: "mean" fills each missing value with the mean of the rest of its column.
        progress: Whether to report on stderr. By default, only on a terminal.
        storage_options: For fsspec, where the destination is a URL.
        **read_options: How to read the source, such as `key`, `transpose` and `target`.
    """
    budget = resolve_memory(memory)
    if compression is not None and compression not in list(COMPRESSIONS):
        raise InputError(f'compression must be "zstd", "lz4" or None, not {compression!r}')
    if block_columns is not None and (
        not isinstance(block_columns, Integral) or isinstance(block_columns, bool) or block_columns < 1
    ):
        raise InputError(f"block_columns must be a whole number, 1 or more, not {block_columns!r}")
    files = open_files(destination, storage_options)
    unfinished_at(files)  # opening a source can take a pass over it
    with opening_within(budget):
        cleaner = Cleaner.create(open_source(source, **read_options), dtype, impute)
    cleaner.source.favour_columns(_band_bytes(budget))
    manifest = _plan(cleaner, budget, compression, None if block_columns is None else int(block_columns))
    with Meter(progress) as meter, open_writer(files, manifest) as writer:
        if writer.manifest.complete:  # killed while it was clearing its journal
            files.remove(journal.FOLDER)
            return open_matrix(destination, storage_options)
        if writer.resumed:
            meter.say(f"Resuming: {len(writer.resumed)} blocks are already written")
        spill_folder = files.location if isinstance(files, LocalFiles) else None
        if spill_folder:
            _check_room(spill_folder, cleaner.source, writer)
        with contextlib.closing(Spill(spill_folder)) as spill:
            n_blocks = _Conversion(cleaner, writer, meter, spill, budget).write_blocks()
        writer.finish(cleaner.source, n_blocks)
    return open_matrix(destination, storage_options)


def load(source: Source, impute: str | None = None, dtype: Any = None, memory: int = 1 << 30) -> Matrix:
    """Read a whole source into memory, with the checks that `convert` makes."""
    cleaner = Cleaner.create(source, dtype, impute)
    pieces = checked_pieces(source, _BLOCK_BYTES)
    matrix: Matrix
    if cleaner.packs:
        matrix = load_packed(cleaner, memory)
    elif source.sparse:
        parts = [(np.empty(0), np.empty(0, np.int32), np.empty(0, np.int32))]
        kind = np.int32 if max(source.shape) < 2**31 else np.int64
        for row, column, part in pieces:
            parts.append(
                (part.data.astype(np.float64), part.row.astype(kind) + row, part.col.astype(kind) + column)
            )
        data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        del parts
        entries = sp.csc_array((data, (rows, columns)), shape=source.shape)
        entries.eliminate_zeros()
        matrix = SparseMatrix(_clean_sparse(cleaner, entries, 0)[0].values)
    else:
        lines = np.empty(source.shape[::-1], cleaner.dtype)
        for piece in pieces:
            row, column, part = piece
            cleaner.check_fits(piece)
            reblock.copy_transposed(part, lines[column : column + part.shape[1], row : row + part.shape[0]])
        cleaner.finish(DenseBlock(lines.T), 0)
        matrix = ArrayMatrix(lines.T)
    matrix.column_names, matrix.row_names = source.column_names, source.row_names
    matrix.alleles, matrix.impute = source.alleles, cleaner.impute
    matrix.knows_gaps = cleaner.packs or not cleaner.impute
    return matrix


def _band_bytes(budget: int) -> int:
    return min(_PIECE_BYTES, budget // 4)


def _check_room(folder: str, source: Source, writer: Writer) -> None:
    manifest = writer.manifest
    if manifest.sparse or manifest.compression:
        return  # the size is not known yet
    size = manifest.height * source.shape[1] * manifest.parts[0].dtype.itemsize
    written = sum(int(record.chunk_sizes.sum()) for record in writer.records.values())
    needed = size - written + (0 if source.order == "columns" else size * (16 if manifest.is_packed else 1))
    usage = shutil.disk_usage(folder)
    if usage.total and usage.free < needed:
        raise InputError(
            f"converting {source.name} needs {format_bytes(needed)} of disk, "
            f"and {folder} has {format_bytes(usage.free)} free"
        )


def _plan(cleaner: Cleaner, budget: int, compression: str | None, block_columns: int | None) -> Manifest:
    source = cleaner.source
    n, q = map(int, source.shape)
    if source.sparse:
        block_size = min(_BLOCK_BYTES, budget // (4 * BLOCKS_IN_BUDGET))  # sorting takes room
        check_blocks(source.name, (n, q), budget, 0, 0)
    else:
        block_bytes = min(_BLOCK_BYTES, budget // (2 * BLOCKS_IN_BUDGET))
        column = packed_bytes(n) if cleaner.packs else n * cleaner.dtype.itemsize
        widest = max(1, block_bytes // (column + COLUMN_OVERHEAD))
        # Even blocks leave the last one little padding.
        block_size = min(block_columns, q) if block_columns else -(-q // -(-q // widest))
        check_blocks(source.name, (n, q), budget, block_size * column, column)
    identity = (
        None if source.identity is None else f"{checksum(source.identity.encode(errors='replace')):016x}"
    )
    return Manifest(
        [n, q],
        GENOTYPE if cleaner.packs else cleaner.dtype.name,
        bool(source.sparse),
        compression,
        cleaner.impute,
        identity,
        block_size,
        block_columns,
        format=2 if cleaner.packs else 1,
    )


def _clean_sparse(cleaner: Cleaner, values: sp.csc_array, start: int) -> tuple[SparseBlock, Gaps]:
    cleaner.check_fits(Piece(0, start, values))
    block = SparseBlock(values.astype(cleaner.dtype, copy=False))
    return block, cleaner.finish(block, start)


@dataclass
class _Conversion:
    """The calling thread reads and re-blocks, while other threads check, measure and write."""

    cleaner: Cleaner
    writer: Writer
    meter: Meter
    spill: Spill
    budget: int

    def write_blocks(self) -> int:
        """Returns how many blocks the store has."""
        edges, blocks = self._sparse_blocks() if self.writer.manifest.sparse else self._dense_blocks()
        pending: deque[Future[None]] = deque()
        with ThreadPoolExecutor(_WRITERS, "bpiree-convert") as pool:
            for index, values in blocks:
                pending.append(
                    pool.submit(self._put, index, int(edges[index]), int(edges[index + 1]), values)
                )
                del values
                # Nothing new is written beside a block until that has proved to be this source's.
                while len(pending) > (0 if index in self.writer.resumed else _WRITERS):
                    pending.popleft().result()
                self.meter.update("Writing blocks", max(index - _WRITERS, 0) / (len(edges) - 1))
            for job in pending:
                job.result()
        self.meter.update("Writing blocks", 1.0)
        return len(edges) - 1

    def _dense_blocks(self) -> tuple[Indices, Iterator[tuple[int, Any]]]:
        cleaner, manifest = self.cleaner, self.writer.manifest
        (n, q), width, dtype = cleaner.source.shape, manifest.block_size, manifest.parts[0].dtype
        column = manifest.height * dtype.itemsize  # a resumed run keeps its blocks, under any budget
        check_blocks(cleaner.source.name, (n, q), self.budget, width * column, column)
        pieces = packed_bands(cleaner, self._bands, self.budget) if cleaner.packs else self._bands()
        return np.append(np.arange(0, q, width), q), reblock.dense_blocks(pieces, q, dtype, width)

    def _bands(self) -> Iterator[Piece]:
        """Of whole columns, ascending, whose values fit the store's type."""
        source, advance = self.cleaner.source, partial(self.meter.update, "Reading")
        if source.order != "columns":
            yield from reblock.spill_dense(
                self.cleaner, self.spill, min(_PIECE_BYTES, self.budget // 5), advance
            )
            return
        for piece in checked_pieces(source, _band_bytes(self.budget) // (4 if self.cleaner.packs else 1)):
            for band in bands(piece.values.shape[1], source.shape[0] * 8, _band_bytes(self.budget) // 4):
                self.cleaner.check_fits(Piece(0, piece.column + band.start, piece.values[:, band]))
            yield piece

    def _sparse_blocks(self) -> tuple[Indices, Iterator[tuple[int, Any]]]:
        manifest, q = self.writer.manifest, self.cleaner.source.shape[1]
        advance = partial(self.meter.update, "Reading")
        entries = SparseSpill(self.cleaner, self.spill, min(_PIECE_BYTES, self.budget // 5), advance)
        self.meter.update("Reading", 1.0)
        if manifest.block_columns:
            edges = np.append(np.arange(0, q, manifest.block_columns), q)
            indivisible = np.add.reduceat(entries.counts, edges[:-1])
        else:
            edges, indivisible = entries.edges(manifest.block_size, 12), entries.counts
        source, sizes = self.cleaner.source, [12 * int(each.max()) for each in (indivisible, entries.counts)]
        check_blocks(source.name, source.shape, self.budget, *sizes)
        return edges, entries.blocks(edges)

    def _put(self, index: int, start: int, stop: int, values: Any) -> None:
        block: Block
        if self.writer.manifest.sparse:
            block, gaps = _clean_sparse(self.cleaner, values, start)
            chunks = [
                block.values.data,
                block.values.indices.astype(self.writer.manifest.parts[1].dtype, copy=False),
            ]
        elif self.cleaner.packs:
            block = filled_block(values[: stop - start], self.cleaner.source.shape[0])
            chunks = [values.ravel()]
            gaps = Gaps.none()._replace(imputed=int(block.gaps.sum()))
        else:
            block, chunks = DenseBlock(values[: stop - start].T), [values.ravel()]
            gaps = self.cleaner.finish(block, start)
        self.writer.put(index, start, block, chunks, gaps)
