"""Turn a source into genotypes at two bits a call."""

from collections.abc import Callable, Iterator

import numpy as np

from bpiree_dist.data.matrices.genotype_block import (
    GenotypeBlock,
    called_moments,
    count_calls,
    pack,
    packed_bytes,
)
from bpiree_dist.data.matrices.genotypes import GenotypeMatrix, HeldCalls
from bpiree_dist.data.source import PIECE_BYTES, Piece
from bpiree_dist.data.stores.cleaning import Cleaner
from bpiree_dist.data.stores.reblock import checked_pieces
from bpiree_dist.model.arrays import Array


def packed_bands(cleaner: Cleaner, bands: Callable[[], Iterator[Piece]], memory: int) -> Iterator[Piece]:
    """Bands of whole columns, with a row for each byte. `bands` is not called for what is packed already."""
    if cleaner.source.is_packed and isinstance(matrix := cleaner.source.in_place(), GenotypeMatrix):
        matrix = matrix.ready(cleaner.impute, memory)
        for index in range(matrix.n_blocks):
            with matrix.block(index) as block:
                yield Piece(0, int(matrix.edges[index]), block.lines.T)
        return
    for piece in bands():
        yield Piece(0, piece.column, pack(piece.values).T)


def filled_block(lines: Array, n: int) -> GenotypeBlock:
    counts = count_calls(lines, n)
    return GenotypeBlock(lines, n, counts[:, 1], called_moments(counts)[0])


def load_packed(cleaner: Cleaner, memory: int) -> GenotypeMatrix:
    """The pieces may begin within a byte, so each is packed from that byte's start, and merged in."""
    n, q = cleaner.source.shape
    lines = np.zeros((q, packed_bytes(n)), np.uint8)
    for piece in checked_pieces(cleaner.source, min(PIECE_BYTES, memory // 8)):
        cleaner.check_fits(piece)
        first, skipped = divmod(piece.row, 4)
        part = pack(
            np.pad(piece.values, ((skipped, 0), (0, 0)), constant_values=2) if skipped else piece.values
        )
        lines[piece.column : piece.column + len(part), first : first + part.shape[1]] |= part
    return GenotypeMatrix([HeldCalls(lines)], n).ready(cleaner.impute, memory)
