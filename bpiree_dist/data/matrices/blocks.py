"""The kinds of block."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.matrices.dense_block import DenseBlock
from bpiree_dist.data.matrices.genotype_block import GenotypeBlock
from bpiree_dist.data.matrices.sparse_block import SparseBlock
from bpiree_dist.model.block import Block

__all__ = ["Block", "DenseBlock", "GenotypeBlock", "SparseBlock", "join_blocks"]


def join_blocks(blocks: Sequence[Block]) -> Block:
    """A copy of blocks of one kind, side by side."""
    if isinstance(blocks[0], SparseBlock):
        return SparseBlock(sp.csc_array(sp.hstack([block.values for block in blocks], format="csc")))
    return DenseBlock(np.concatenate([block.values.T for block in blocks]).T)
