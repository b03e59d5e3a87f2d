"""Small sources and checks that the store's tests share."""

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.source import Piece, Source


class Interrupted(Exception):
    pass


class Tiles(Source):
    """A matrix cut into tiles of one size. In "any" order they come shuffled."""

    def __init__(self, values, order="columns", tile=(3, 4), stop_after=None, **attributes):
        self.values, self.order, self.stop_after = values, order, stop_after
        self.shape, self.dtype, self.sparse = values.shape, values.dtype, sp.issparse(values)
        n, q = values.shape
        self.height, self.width = n if order == "columns" else tile[0], q if order == "rows" else tile[1]
        vars(self).update(attributes)

    def pieces(self, max_bytes):
        n, q = self.shape
        corners = [(row, column) for row in range(0, n, self.height) for column in range(0, q, self.width)]
        if self.order == "any":
            np.random.default_rng(0).shuffle(corners)
        for count, (row, column) in enumerate(corners):
            if count == self.stop_after:
                raise Interrupted
            values = self.values[row : row + self.height, column : column + self.width].copy()
            yield Piece(row, column, values)
            (values.data if self.sparse else values)[...] = 99  # a piece lasts only until the next


def example(sparse=False, shape=(11, 23), dtype=np.float64, seed=0):
    """The dense truth, and the same values as they are to be given."""
    generator = np.random.default_rng(seed)
    dense = (generator.uniform(1, 100, shape) * (generator.random(shape) < 0.4)).astype(dtype)
    return dense, sp.csc_array(dense) if sparse else dense


def scanned(matrix):
    parts = []
    for index in range(matrix.n_blocks):
        if index + 1 < matrix.n_blocks:
            matrix.prefetch(index + 1)
        with matrix.block(index) as block:
            assert block.values.dtype == matrix.dtype
            parts.append(block.dense().copy())
    return np.hstack(parts)


def assert_holds(matrix, dense):
    """Both ways of reading give exactly these values."""
    assert matrix.shape == dense.shape
    q = dense.shape[1]
    for indices in (np.arange(q), np.arange(0, q, 3), np.array([q - 1]), np.arange(0)):
        np.testing.assert_array_equal(matrix.columns(indices).dense(), dense[:, indices])
    np.testing.assert_array_equal(scanned(matrix), dense)


def flip_bit(path, position=0):
    with open(path, "r+b") as file:
        file.seek(position)
        byte = file.read(1)[0]
        file.seek(position)
        file.write(bytes([byte ^ 1]))


def contents(folder):
    return {path: (path.stat().st_ino, path.read_bytes()) for path in folder.rglob("*") if path.is_file()}
