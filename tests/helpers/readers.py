"""What the readers' tests share."""

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.inputs import load_inputs


def assemble(source, max_bytes=1 << 20):
    """A source's values, after checking that its pieces keep the promises of `Source`."""
    whole, covered, reached = np.zeros(source.shape), np.zeros(source.shape, int), 0
    for row, column, values in source.pieces(max_bytes):
        assert sp.issparse(values) == source.sparse
        assert values.dtype == source.dtype
        height, width = values.shape
        if source.order == "rows":
            assert (row, column, width) == (reached, 0, source.shape[1])
            reached += height
        elif source.order == "columns":
            assert (row, column, height) == (0, reached, source.shape[0])
            reached += width
        whole[row : row + height, column : column + width] += values.toarray() if source.sparse else values
        covered[row : row + height, column : column + width] += 1
    assert source.sparse or (covered == 1).all()
    return whole


def dense(matrix):
    return matrix.columns(np.arange(matrix.shape[1])).dense()


def paired(A, B=None, memory=10**9, match="auto", drop_missing=False):
    return load_inputs(A, B, memory=memory, match=match, drop_missing=drop_missing)


def written(folder, text, name="table.csv", encoding="utf-8"):
    path = folder / name
    path.write_bytes(text.encode(encoding))
    return path
