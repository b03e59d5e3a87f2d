"""Several files with the same rows, such as one for each chromosome, side by side as one matrix."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import zip_longest

import numpy as np

from bpiree_dist.data.matrices.genotypes import GenotypeMatrix
from bpiree_dist.data.source import Piece, SampleIds, Source, matrix_shape
from bpiree_dist.errors import InputError


class Joined(Source):
    def __init__(self, parts: Sequence[Source]) -> None:
        self._parts, first = parts, parts[0]
        for part in parts[1:]:
            _check_alike(first, part)
        self.name = f"{first.name} to {parts[-1].name}"
        self.sparse, self.is_packed = first.sparse, all(part.is_packed for part in parts)
        if all(part.stored_entries is not None for part in parts):
            self.stored_entries = sum(part.stored_entries or 0 for part in parts)
        width = sum(part.shape[1] for part in parts)
        self.shape = matrix_shape(self.name, (first.shape[0], width), self.stored_entries)
        self.row_names, self.targets = first.row_names, first.targets
        if all(part.column_names is not None for part in parts):
            self.column_names = [name for part in parts for name in part.column_names or ()]
        if len(alleles := [part.alleles for part in parts if part.alleles is not None]) == len(parts):
            self.alleles = np.concatenate(alleles)
        self.identity = " ".join(str(part.identity) for part in parts)
        self.notes = [f"{len(parts)} files, {first.shape[0]:,} × {width:,}", *first.notes[1:]]
        self.favour_columns(0)

    @cached_property
    def dtype(self) -> np.dtype:  # type: ignore[override]
        return np.result_type(*(part.dtype for part in self._parts))

    def favour_columns(self, max_bytes: int) -> None:
        for part in self._parts if max_bytes else ():
            part.favour_columns(max_bytes)
        self.order = "columns" if all(part.order == "columns" for part in self._parts) else "any"

    def reopen_gaps(self) -> str | None:
        return next(filter(None, [part.reopen_gaps() for part in self._parts]), None)

    def in_place(self) -> GenotypeMatrix | None:
        matrices = [part.in_place() if part.is_packed else None for part in self._parts]
        if len(packed := [each for each in matrices if isinstance(each, GenotypeMatrix)]) < len(matrices):
            return None
        matrix = GenotypeMatrix([calls for each in packed for calls in each.parts], self.shape[0])
        matrix.row_names, matrix.column_names = self.row_names, self.column_names
        matrix.alleles = self.alleles
        return matrix

    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        start = 0
        for part in self._parts:
            for row, column, values in part.pieces(max_bytes):
                yield Piece(row, start + column, values)
            start += part.shape[1]


def _check_alike(first: Source, other: Source) -> None:
    rule = "files that make one matrix must have the same rows in the same order"
    if other.shape[0] != first.shape[0]:
        raise InputError(
            f"{other.name} has {other.shape[0]:,} rows and {first.name} has {first.shape[0]:,}; {rule}"
        )
    if other.sparse != first.sparse:
        raise InputError(
            f"only one of {first.name} and {other.name} is sparse, so they cannot make one matrix"
        )
    names = [source.row_names or () for source in (first, other)]
    if len(ids := [each.joined(" ") for each in names if isinstance(each, SampleIds)]) == 2:
        names = list(ids)
    for row, (ours, theirs) in enumerate(zip_longest(*names)):
        if ours != theirs:
            raise InputError(f"row {row} is {ours!r} in {first.name} and {theirs!r} in {other.name}; {rule}")
