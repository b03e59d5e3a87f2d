"""LIBSVM (SVMlight) text, parsed by scikit-learn a batch of lines at a time."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.datasets import load_svmlight_file

from bpiree_dist.data.limits import LONGEST_ROW
from bpiree_dist.data.readers.options import ReadOptions, setting
from bpiree_dist.data.readers.text import Line, TextFile, batches, check_cells
from bpiree_dist.data.readers.views import arranged
from bpiree_dist.data.source import PIECE_BYTES, Piece, Source, Targets, matrix_shape
from bpiree_dist.errors import InputError


def open_libsvm(path: str, options: ReadOptions, as_response: bool) -> Source:
    return arranged(LibsvmSource(path, options), options)


class LibsvmSource(Source):
    sparse, order = True, "rows"

    def __init__(self, path: str, options: ReadOptions) -> None:
        self.name, self.dtype = path, np.dtype(np.float64)
        self.file = TextFile(path, options.encoding, LONGEST_ROW)
        labels, entries, has_zero, highest = [np.empty(0)], 0, False, -1
        for rows, values in self._batches(PIECE_BYTES):
            labels.append(values)
            entries += rows.nnz
            if rows.nnz:
                has_zero, highest = has_zero or rows.indices.min() == 0, max(highest, int(rows.indices.max()))
        if has_zero and options.zero_based is False:
            raise InputError(f"{path} uses the index 0, so {setting('zero_based', False)} cannot hold")
        self.first_index = 0 if has_zero or options.zero_based else 1
        used = max(0, highest + 1 - self.first_index)
        if options.n_columns is not None and options.n_columns < used:
            raise InputError(
                f"{path} uses {used:,} columns, more than {setting('n_columns', options.n_columns)}"
            )
        self.targets, self.stored_entries = Targets(np.concatenate(labels)[:, None]), entries
        self.shape = matrix_shape(path, (len(self.targets.values), options.n_columns or used), entries)
        self.notes = [f"indices count from {self.first_index}", "responses at the start of each line"]

    def _batches(self, max_bytes: int) -> Iterator[tuple[Any, Any]]:
        for batch in batches(self.file.lines("#"), min(max_bytes, PIECE_BYTES) // 8):
            check_cells(batch[-1], " ", self.name)  # a line that is so long ends its batch
            yield self._parse(batch)

    def _parse(self, lines: list[Line]) -> tuple[Any, Any]:
        text = "\n".join(line for _, line in lines).replace("\u00a0", " ").replace("−", "-")
        try:
            return load_svmlight_file(io.BytesIO(text.encode()), zero_based=True)
        except (ValueError, OverflowError) as error:
            if len(lines) == 1:
                raise InputError(
                    f"line {lines[0][0]} of {self.name} is not a label followed by index:value pairs in "
                    f"ascending order ({error!s:.100}): {text[:60]!r}"
                ) from None
            for half in (lines[: len(lines) // 2], lines[len(lines) // 2 :]):
                self._parse(half)
            raise

    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        done = 0
        for rows, _ in self._batches(max_bytes):
            if count := rows.shape[0]:
                parts = rows.data, rows.indices - self.first_index, rows.indptr
                yield Piece(done, 0, sp.csr_array(parts, shape=(count, self.shape[1])))
                done += count
