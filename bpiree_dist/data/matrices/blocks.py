"""The kinds of block."""

from bpiree_dist.data.matrices.dense_block import DenseBlock
from bpiree_dist.data.matrices.genotype_block import GenotypeBlock
from bpiree_dist.data.matrices.sparse_block import SparseBlock
from bpiree_dist.model.block import Block

__all__ = ["Block", "DenseBlock", "GenotypeBlock", "SparseBlock"]
