"""The calls in PLINK's .bed and .pgen files, read where they lie."""

import mmap
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property
from io import FileIO
from itertools import pairwise

import numpy as np

from bpiree_dist.data.matrices.genotype_block import pack, packed_bytes
from bpiree_dist.data.matrices.genotypes import Calls, GenotypeMatrix
from bpiree_dist.data.readers.files import optional_library, reading
from bpiree_dist.data.source import PIECE_BYTES, Piece, Source, bands
from bpiree_dist.errors import InputError
from bpiree_dist.model import system
from bpiree_dist.model.arrays import Array, Indices

BED_MAGIC = b"\x6c\x1b\x01"


class _File(Calls):
    path: str

    def __init__(self, path: str, shape: tuple[int, int]) -> None:
        self.path, (self._n, self.width) = os.path.abspath(path), shape
        self._state = _state(os.stat(path))

    def check(self) -> None:
        with self._opened():
            pass

    @contextmanager
    def _opened(self) -> Iterator[FileIO]:
        with reading(self.path), FileIO(self.path) as file:
            if _state(os.fstat(file.fileno())) != self._state:
                raise InputError(f"{self.path} has changed since it was opened")
            yield file


def _state(status: os.stat_result) -> tuple[int, int]:
    return status.st_size, int(status.st_mtime)  # the hosts of a shared disk may differ in finer units


class BedCalls(_File):
    def __init__(self, path: str, shape: tuple[int, int]) -> None:
        super().__init__(path, shape)
        if (size := self._state[0]) != (needed := self._offset(self.width)):
            raise InputError(
                f"{path} has {size:,} bytes, but the {shape[0]:,} samples of its .fam and the {shape[1]:,} "
                f"variants of its .bim need {needed:,}"
            )

    def gather(self, indices: Indices, out: Array) -> None:
        runs = [0, *(np.flatnonzero(np.diff(indices) > 1) + 1).tolist(), len(indices)]
        with self._opened() as file:
            for first, last in pairwise(runs):
                file.seek(self._offset(int(indices[first])))
                rest = out[first:last].ravel().data
                while len(rest):
                    if not (count := file.readinto(rest)):
                        raise InputError(f"{self.path} was cut short while it was read")
                    rest = rest[count:]

    @contextmanager
    def lend(self, start: int, stop: int) -> Iterator[Array]:
        page, skipped = divmod(self._offset(start), mmap.ALLOCATIONGRANULARITY)
        origin = page * mmap.ALLOCATIONGRANULARITY
        with self._opened() as file:
            mapping = mmap.mmap(
                file.fileno(), self._offset(stop) - origin, access=mmap.ACCESS_READ, offset=origin
            )
        system.favour_huge_pages(mapping)
        try:
            yield np.frombuffer(mapping, np.uint8, offset=skipped).reshape(stop - start, -1)
        finally:
            system.release_pages(mapping)  # the last view unmaps it

    def _offset(self, variant: int) -> int:
        return len(BED_MAGIC) + variant * packed_bytes(self._n)


class PgenCalls(_File):
    """The hard calls of the alternative allele."""

    def __init__(self, path: str, shape: tuple[int, int]) -> None:
        super().__init__(path, shape)
        self.lend(self.width - 1, self.width)  # pgenlib checks the counts of samples and variants

    def gather(self, indices: Indices, out: Array) -> None:
        reader = optional_library("pgenlib", "PLINK 2 files").PgenReader
        with self._opened(), reader(os.fsencode(self.path), self._n, self.width) as file:
            for band in bands(len(indices), self._n, PIECE_BYTES // 16):
                copies = np.empty((band.stop - band.start, self._n), np.int8)
                file.read_list(indices[band].astype(np.uint32), copies)
                out[band] = pack(copies.T)

    def lend(self, start: int, stop: int) -> AbstractContextManager[Array]:
        lines = np.empty((stop - start, packed_bytes(self._n)), np.uint8)
        self.gather(np.arange(start, stop), lines)
        return nullcontext(lines)


class GenotypeSource(Source):
    order, is_packed = "columns", True

    def __init__(self, name: str, calls: Calls, rows: list[str], columns: list[str], alleles: Array) -> None:
        self._matrix = matrix = GenotypeMatrix([calls], len(rows))
        self.name, self.shape = name, matrix.shape
        self.row_names, self.column_names, self.alleles = rows, columns, alleles
        matrix.row_names, matrix.column_names, matrix.alleles = rows, columns, alleles

    @cached_property
    def dtype(self) -> np.dtype:  # type: ignore[override]
        """Finding it may take a pass, which a fit in place never asks for."""
        for index in range(self._matrix.n_blocks):
            with self._matrix.block(index) as block:
                if block.gaps.any():
                    return np.dtype(np.float32)
        return np.dtype(np.int8)

    def in_place(self) -> GenotypeMatrix:
        return self._matrix

    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        for band in bands(self.shape[1], self.shape[0] * self.dtype.itemsize, max_bytes):
            yield Piece(
                0, band.start, self._matrix.columns(np.arange(band.start, band.stop)).unpacked(self.dtype)
            )
