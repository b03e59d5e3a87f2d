"""Matrix Market files, and the folders of them that 10x Genomics' Cell Ranger writes.

SciPy's reader takes a file whole and reads 1,5 as 1, so NumPy parses the entries, a batch at a time.
"""

import os
from collections.abc import Iterator
from itertools import islice

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.limits import check_held
from bpiree_dist.data.readers.files import companion, file_identity, plain_size
from bpiree_dist.data.readers.options import ReadOptions, setting, some
from bpiree_dist.data.readers.text import Line, TextFile, batches
from bpiree_dist.data.readers.views import arranged
from bpiree_dist.data.source import PIECE_BYTES, Piece, Source, matrix_shape
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Floats

_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def open_matrix_market(path: str, options: ReadOptions, as_response: bool) -> Source:
    if os.path.isdir(path):
        names = sorted(name for name in os.listdir(path) if name.lower().endswith((".mtx", ".mtx.gz")))
        if len(names) != 1:
            raise InputError(
                f"{path} holds {len(names)} Matrix Market files; give one of them: {some(names)}"
            )
        path = os.path.join(path, names[0])
    source = MarketSource(path, options.encoding)
    _add_10x_names(source, path, options.transpose)
    return arranged(source, options)


class MarketSource(Source):
    def __init__(self, path: str, encoding: str | None) -> None:
        self.name, self.dtype, self.file = path, np.dtype(np.float64), TextFile(path, encoding)
        banner = next((line for _, line in self.file.lines() if line.strip()), "").lower().split()
        if banner[:2] != ["%%matrixmarket", "matrix"] or len(banner) != 5 or banner[4] not in _MIRROR_SIGNS:
            raise InputError(
                f"{path} must start with a line such as '%%MatrixMarket matrix coordinate real general'"
            )
        layout, field, symmetry = banner[2:]
        if field not in ("real", "double", "integer", "unsigned-integer", "pattern"):
            raise InputError(f"{path} holds {field} values, where real numbers are needed")
        self.sparse, self.mirror = layout == "coordinate", _MIRROR_SIGNS[symmetry]
        self.fields = 1 if not self.sparse else 2 if field == "pattern" else 3
        self.notes = [f"{symmetry}, so the stored triangle is mirrored"] * bool(self.mirror)
        self._read_size()

    def _read_size(self) -> None:
        number, line = next(self.file.lines("%"), (2, ""))
        try:
            n, q, *declared = map(int, line.split())
            if len(declared) != self.sparse or (self.mirror and n != q):
                raise ValueError
        except ValueError:
            wanted = "rows, columns and entries" if self.sparse else "rows and columns"
            square = " of a square matrix" * bool(self.mirror)
            raise InputError(
                f"line {number} of {self.name} must give the {wanted}{square}: {line[:60]!r}"
            ) from None
        self.count = declared[0] if self.sparse else n * (n + self.mirror) // 2 if self.mirror else n * q
        self.shape, size = matrix_shape(self.name, (n, q), self.count), plain_size(self.name)
        if size is not None and 2 * self.fields * self.count > size:
            raise InputError(
                f"{self.name} is cut short, or declares an impossible size: {self.count:,} entries "
                f"cannot fit in its {size:,} bytes"
            )
        if self.sparse:
            self.stored_entries = self.count * (2 if self.mirror else 1)
        else:
            self.order = "columns"
            check_held(f"{self.name}, which is symmetric and so read whole", 24 * n * q * abs(self.mirror))

    def _entries(self, max_bytes: int) -> Iterator[tuple[list[Line], Floats]]:
        seen = 0
        for batch in batches(islice(self.file.lines("%"), 1, None), min(max_bytes, PIECE_BYTES) // 2):
            if (seen := seen + len(batch)) > self.count:
                raise InputError(
                    f"line {batch[self.count - seen][0]} of {self.name} is beyond the {self.count:,} entries "
                    "that its header declares"
                )
            yield batch, self._parse(batch)
        if seen < self.count:
            raise InputError(
                f"{self.name} is cut short: it declares {self.count:,} entries, and has {seen:,}"
            )

    def _parse(self, lines: list[Line]) -> Floats:
        try:
            values = np.loadtxt([text for _, text in lines], ndmin=2, comments="%")
            if values.shape[1] == self.fields:
                return values
        except ValueError:
            pass
        if len(lines) > 1:
            return np.vstack([self._parse(lines[: len(lines) // 2]), self._parse(lines[len(lines) // 2 :])])
        wanted = ("a number", "a row and a column", "a row, a column and a number")[self.fields - 1]
        raise InputError(f"line {lines[0][0]} of {self.name} must hold {wanted}, not {lines[0][1][:60]!r}")

    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        if self.sparse:
            return self._coordinates(max_bytes)
        return self._triangle(max_bytes) if self.mirror else self._columns(max_bytes)

    def _coordinates(self, max_bytes: int) -> Iterator[Piece]:
        sides: set[float] = set()
        for lines, entries in self._entries(max_bytes):
            places = entries[:, :2]
            if (is_outside := ~((places >= 1) & (places <= self.shape) & (places == np.floor(places)))).any():
                number, text = lines[is_outside.any(axis=1).argmax()]
                raise InputError(
                    f"line {number} of {self.name}, {text[:60]!r}, is no place in a matrix of shape "
                    f"{self.shape}, whose rows and columns count from 1"
                )
            rows, columns = places.T.astype(np.int64) - 1
            values = entries[:, 2] if self.fields == 3 else np.ones(len(entries))
            if self.mirror:
                sides.update(np.unique(np.sign(rows - columns)).tolist())
                if sides >= {-1, 1}:
                    raise InputError(
                        f"{self.name} calls itself symmetric, but lists entries of both triangles"
                    )
                off = rows != columns
                rows, columns = np.append(rows, columns[off]), np.append(columns, rows[off])
                values = np.append(values, self.mirror * values[off])
            yield Piece(0, 0, sp.coo_array((values, (rows, columns)), shape=self.shape))

    def _columns(self, max_bytes: int) -> Iterator[Piece]:
        n, done, held = self.shape[0], 0, np.empty(0)
        for _, entries in self._entries(max_bytes):
            held = np.append(held, entries)
            if width := len(held) // n:
                yield Piece(0, done, held[: width * n].reshape(width, n).T)
                done, held = done + width, held[width * n :]

    def _triangle(self, max_bytes: int) -> Iterator[Piece]:
        """A dense symmetric matrix is held whole, since each value belongs to two columns."""
        values = np.concatenate([np.empty(0), *(entries[:, 0] for _, entries in self._entries(max_bytes))])
        whole, (columns, rows) = np.zeros(self.shape), np.triu_indices(self.shape[0], self.mirror < 0)
        whole[columns, rows] = self.mirror * values
        whole[rows, columns] = values
        yield Piece(0, 0, whole)


def _add_10x_names(source: Source, path: str, is_transposed: bool) -> None:
    prefix, is_10x, _ = os.path.basename(path).lower().rpartition("matrix.mtx")
    genes, cells = (
        companion(path, [f"{prefix}{stem}.tsv{end}" for stem in stems for end in (".gz", "")])
        for stems in (("features", "genes"), ("barcodes",))
    )
    if not is_10x or genes is None or cells is None:
        return
    source.row_names, source.column_names = _names(genes, source.shape[0]), _names(cells, source.shape[1])
    source.identity = file_identity([genes, cells], "")
    source.note(f"names from {os.path.basename(genes)} and {os.path.basename(cells)}")
    if not is_transposed:
        source.note(f"rows are genes: to make them cells, give {setting('transpose', True)}")


def _names(path: str, count: int) -> list[str]:
    lines = (line for _, line in TextFile(path, None).lines() if line.strip())
    names = [line.partition("\t")[0].strip() for line in islice(lines, 2 * count + 1)]
    if len(names) != count:
        found = f"{len(names):,}{' or more' * (len(names) > 2 * count)}"
        raise InputError(f"{path} has {found} names, but the matrix beside it needs {count:,}")
    return names
