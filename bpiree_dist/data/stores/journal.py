"""What an unfinished conversion keeps of each block it has written, so that it can resume."""

import io
from typing import NamedTuple

import numpy as np

from bpiree_dist.data.stores.files import Files
from bpiree_dist.data.stores.gaps import Gaps
from bpiree_dist.data.stores.layout import checksum
from bpiree_dist.model.arrays import Array, Floats, Indices

FOLDER = "unfinished"


class Record(NamedTuple):
    """A block's share of the arrays beside A. Those with two axes have a row for each of its chunks."""

    edges: Indices
    mean: Floats
    spread: Floats
    counts: Indices
    """The entries in each column of a sparse block, or the missing calls in each of genotypes."""
    column_checksums: Array
    chunk_sizes: Indices
    chunk_checksums: Array
    imputed: Indices
    fill_values: Floats
    listed_gaps: Indices


def finished_blocks(files: Files) -> set[int]:
    return {int(name) for name in files.names(FOLDER) if name.isdecimal()}


def write_record(files: Files, index: int, record: Record) -> None:
    stream = io.BytesIO()
    for array in record:
        np.save(stream, array, allow_pickle=False)
    data = stream.getvalue()
    files.write(f"{FOLDER}/{index}", checksum(data).to_bytes(8) + data)


def read_record(files: Files, index: int) -> Record | None:
    """None if the block must be written again, as after a crash that damaged its record."""
    data = files.read(f"{FOLDER}/{index}")
    if data[:8] != checksum(data[8:]).to_bytes(8):
        return None
    stream = io.BytesIO(data[8:])
    arrays = []
    while stream.tell() < len(data) - 8:
        arrays.append(np.load(stream, allow_pickle=False))
    if len(arrays) < len(Record._fields):  # version 0.1.0 kept only the number of gaps
        if arrays[-1]:
            return None
        arrays += Gaps.none()[1:]
    return Record(*arrays)
