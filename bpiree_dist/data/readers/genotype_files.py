"""The calls in PLINK's .bed and .pgen files, read where they lie."""

import logging
import mmap
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property
from io import FileIO
from itertools import pairwise
from typing import Any

import numpy as np

from bpiree_dist.data.matrices.genotype_block import pack, packed_bytes
from bpiree_dist.data.matrices.genotypes import Calls, GenotypeMatrix
from bpiree_dist.data.readers.files import optional_library, reading
from bpiree_dist.data.source import PIECE_BYTES, Piece, Source, bands
from bpiree_dist.errors import InputError
from bpiree_dist.model import system
from bpiree_dist.model.arrays import Array, Indices

logger = logging.getLogger("bpiree_dist")

BED_MAGIC = b"\x6c\x1b\x01"
_PROBED_VARIANTS = 32
_EXPORT_DOSAGES = "To fit the dosages, write them as a .raw file with `plink2 --export A`"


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
    """The hard calls of the alternative allele.

    Imputed genotypes are dosages, and have no hard call where one is far from a whole number. That is no
    gap, and must not be filled as one. So each variant is compared with its dosages when it is first read.
    """

    def __init__(self, path: str, shape: tuple[int, int]) -> None:
        super().__init__(path, shape)
        self._has_warned = False
        with self._opened() as file:
            self._may_have_dosages = np.full(self.width, _has_room_for_dosages(file.read(12)))
        # pgenlib checks the counts of samples and variants, and a few variants show most files of dosages.
        probed = np.unique(np.linspace(0, self.width - 1, _PROBED_VARIANTS).astype(np.int64))
        self.gather(probed, np.empty((len(probed), packed_bytes(self._n)), np.uint8))

    def gather(self, indices: Indices, out: Array) -> None:
        reader = optional_library("pgenlib", "PLINK 2 files").PgenReader
        with self._opened(), reader(os.fsencode(self.path), self._n, self.width) as file:
            for band in bands(len(indices), self._n, PIECE_BYTES // 16):
                variants = indices[band].astype(np.uint32)
                copies = np.empty((len(variants), self._n), np.int8)
                file.read_list(variants, copies)
                for position in np.flatnonzero(self._may_have_dosages[variants]):
                    self._compare_dosages(file, int(variants[position]), copies[position])
                out[band] = pack(copies.T)

    def _compare_dosages(self, file: Any, variant: int, copies: Array) -> None:
        dosages = np.empty(self._n, np.float32)
        file.read_dosages(variant, dosages)
        differs = dosages != copies  # pgenlib gives -9 for a gap in either
        if (is_uncalled := differs & (copies < 0)).any():
            row = int(is_uncalled.argmax())
            raise InputError(
                f"{self.path} holds dosages, and only hard calls are read from a .pgen: sample {row} of "
                f"variant {variant} (counting from 0) has the dosage {dosages[row]:.3g} and no hard call. "
                f"{_EXPORT_DOSAGES}. To round them, run "
                "`plink2 --hard-call-threshold 0.4999 --make-pgen erase-dosage`"
            )
        if differs.any() and not self._has_warned:
            self._has_warned = True
            logger.warning(
                "%s holds dosages, but only its hard calls are read. %s", self.path, _EXPORT_DOSAGES
            )
        self._may_have_dosages[variant] = False

    def lend(self, start: int, stop: int) -> AbstractContextManager[Array]:
        lines = np.empty((stop - start, packed_bytes(self._n)), np.uint8)
        self.gather(np.arange(start, stop), lines)
        return nullcontext(lines)


def _has_room_for_dosages(header: bytes) -> bool:
    """Not in the modes 1 and 2 of a .pgen, nor in the usual one where a record's type takes four bits."""
    mode = header[2:3]
    has_short_types = mode == b"\x10" and len(header) == 12 and header[11] & 0x0F < 4
    return mode not in (b"\x01", b"\x02") and not has_short_types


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
