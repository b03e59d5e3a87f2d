"""A Matrix as a source, so that a store can be written again with other blocks, type or compression."""

from collections.abc import Iterator

from bpiree_dist.matrix.base import Matrix
from bpiree_dist.matrix.in_memory import SparseMatrix
from bpiree_dist.matrix.store import Store
from bpiree_dist.readers.source import Piece, Source


class MatrixSource(Source):
    order = "columns"

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix
        self.shape, self.dtype = matrix.shape, matrix.dtype
        self.column_names, self.row_names = matrix.column_names, matrix.row_names
        self.sparse = isinstance(matrix, SparseMatrix)
        if isinstance(matrix, Store):
            self.sparse, self.targets, self.identity = (
                matrix.manifest.sparse,
                matrix.targets,
                matrix.fingerprint(),
            )

    def pieces(self, max_bytes: int) -> Iterator[Piece]:
        matrix = self._matrix.for_run(0)
        for index in range(matrix.n_blocks):
            with matrix.block(index) as block:
                yield Piece(0, int(matrix.edges[index]), block.values)
