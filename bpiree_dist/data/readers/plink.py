"""PLINK 1's .bed, with its .bim and .fam. A value counts the first allele, as `plink --recode A` does."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bpiree_dist.data.readers.files import companion, file_identity, optional_library, reading
from bpiree_dist.data.readers.options import ReadOptions
from bpiree_dist.data.readers.text import TextFile
from bpiree_dist.data.readers.views import arranged
from bpiree_dist.data.source import (
    PIECE_BYTES,
    Piece,
    SampleIds,
    Source,
    Targets,
    bands,
    matrix_shape,
    plink_gaps,
)
from bpiree_dist.errors import InputError

_MAGIC = b"\x6c\x1b\x01"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def open_plink(path: str, options: ReadOptions, as_response: bool) -> Source:
    source = BedSource(path)
    if as_response and source.targets is None and not options.target:
        raise InputError(f"the .fam file of {path} holds no phenotype; give a phenotype file as B")
    return arranged(source, options)


class BedSource(Source):
    order = "columns"

    def __init__(self, path: str) -> None:
        self.name, self.library = path, optional_library("bed_reader", "PLINK files")
        with open(path, "rb") as file:
            if file.read(3) != _MAGIC:
                raise InputError(
                    f"{path} is not a variant-major PLINK .bed file; write it with `plink --make-bed`"
                )
        fam, bim = (_beside(path, extension) for extension in (".fam", ".bim"))
        families, individuals, phenotypes = _fields(fam, (0, 1, 5))
        self.column_names, counted, other = _fields(bim, (1, 4, 5))
        self.row_names, self.alleles = SampleIds(individuals, families), np.array([counted, other], object).T
        self.shape = n, q = matrix_shape(path, (len(individuals), len(self.column_names)))
        if (size := os.path.getsize(path)) != (needed := len(_MAGIC) + q * -(-n // 4)):
            raise InputError(
                f"{path} has {size:,} bytes, but the {n:,} samples of its .fam and the {q:,} variants of its "
                f".bim need {needed:,}"
            )
        self.identity, self.targets = file_identity([fam, bim], ""), _phenotype(phenotypes)
        has_gaps = self._has_missing_calls()
        self.dtype = np.dtype(np.float32 if has_gaps else np.int8)
        self.notes = ["values count the first allele", *["some calls are missing"] * has_gaps]
        if self.targets is not None:
            self.note("the .fam file holds a phenotype")

    def _has_missing_calls(self) -> bool:
        """A missing call is the bit pair 01, and padding is 00."""
        with open(self.name, "rb") as file:
            file.seek(len(_MAGIC))
            while len(codes := np.frombuffer(file.read(PIECE_BYTES // 16), np.uint8)):
                if (codes & ~(codes >> 1) & 0x55).any():
                    return True
        return False

    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        n, q = self.shape
        with reading(self.name), self.library.open_bed(Path(self.name), iid_count=n, sid_count=q) as bed:
            for band in bands(q, n * self.dtype.itemsize, max_bytes):
                yield Piece(0, band.start, bed.read(np.s_[:, band], dtype=self.dtype.name, order="F"))


def _beside(path: str, extension: str) -> str:
    if (found := companion(path, [Path(path).stem + extension])) is None:
        raise InputError(f"{path} needs {Path(path).with_suffix(extension)} beside it")
    return found


def _fields(path: str, wanted: tuple[int, ...]) -> list[list[str]]:
    """Columns of a .fam or .bim file. bed-reader would insist on tabs in one of them, and on UTF-8."""
    columns: list[list[str]] = [[] for _ in wanted]
    for number, line in TextFile(path, None).lines():
        if cells := line.split():
            if len(cells) < 6:
                raise InputError(f"line {number} of {path} has {len(cells)} fields, where PLINK writes 6")
            for column, index in zip(columns, wanted, strict=True):
                column.append(cells[index])
    return columns


def _phenotype(texts: list[str]) -> Targets | None:
    """As in PLINK 1.9, a word among numbers is a gap. Words alone are PLINK 2's categories."""
    numbers = plink_gaps(
        np.array([float(text) if _NUMBER.fullmatch(text) else np.nan for text in texts])[:, None]
    )
    if np.nan_to_num(numbers).any():
        return Targets(numbers, ["phenotype"])
    is_gap = [bool(_NUMBER.fullmatch(text)) or text.lower() in ("na", "nan") for text in texts]
    labels = plink_gaps(np.where(is_gap, "", texts)[:, None])
    return Targets(labels, ["phenotype"]) if (labels != "").any() else None
