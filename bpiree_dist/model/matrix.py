"""The interface through which every method sees A."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager

import numpy as np

from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.block import Block, Parallel, in_turn

Bands = Iterator[tuple[slice, Block]]


class Matrix(ABC):
    """An n×q matrix, read as blocks of whole columns.

    A matrix is safe to share between threads. One that lies on disk pickles as its address alone.
    """

    shape: tuple[int, int]
    dtype: np.dtype
    nbytes: int
    """The sum of the blocks' `nbytes`: what one pass reads."""
    edges: Indices
    """Block i holds the columns edges[i]:edges[i + 1]."""
    column_names: Sequence[str] | None = None
    row_names: Sequence[str] | None = None
    has_default_columns: bool = False
    """In place of names, its columns have pandas' 0, 1, 2..."""
    alleles: Array | None = None
    """Of genotypes, (q, 2) text: the allele that each column counts, and the other."""
    impute: str | None = None
    """How gaps are filled, where that was asked for."""
    knows_gaps: bool = True
    """Whether `with_gaps` finds those that were filled."""
    is_sparse: bool = False
    """Whether its blocks hold their nonzero entries alone."""
    has_bands: bool = False
    """Whether some rows can be read without the others."""
    location: str | None = None
    """The absolute path or URL from which workers read; None for a matrix in memory."""

    @abstractmethod
    def block(self, index: int) -> AbstractContextManager[Block]:
        """Lend one block. It may be a mapping, so it must not be used after the `with` ends."""

    @abstractmethod
    def columns(self, indices: Indices, parallel: Parallel = in_turn) -> Block:
        """Gather ascending, distinct columns, in their own dtype, into a block that may be kept."""

    @abstractmethod
    def fingerprint(self) -> str:
        """A digest of the values, by which a checkpoint recognises its data."""

    def view(self, indices: Indices) -> Block:
        """The same as `columns`, but only to be read, so that it need not be a copy."""
        return self.columns(indices)

    def bands(self, indices: Indices, height: int, parallel: Parallel) -> Bands:
        """These columns, at most so many rows at a time, if this `has_bands`.

        Each block lasts until the next is taken, and damage may come to light only at the end.
        """
        raise NotImplementedError

    @property
    def features(self) -> Matrix:
        """This without the columns of any covariates."""
        return self

    @property
    def n_blocks(self) -> int:
        return len(self.edges) - 1

    @property
    def block_memory(self) -> int:
        """The most bytes that one lent block occupies."""
        return int(np.diff(self.edges).max()) * self.shape[0] * self.dtype.itemsize

    def column_memory(self, indices: Indices) -> Indices:
        """The bytes that each of these columns occupies as float64 working data, without reading it."""
        return np.full(len(indices), 8 * self.shape[0])

    def with_gaps(self, block: Block, indices: Indices) -> Block:
        """A block of these columns, with NaN where a gap was filled."""
        return block

    def column_bytes(self, indices: Indices) -> Indices:
        """The bytes that each of these columns occupies in a gathered block, without reading it."""
        return np.full(len(indices), self.dtype.itemsize * self.shape[0])

    def resident(self) -> Block | None:
        """All of the matrix as one block, where its columns can be worked on without being gathered."""
        return None

    def known_moments(self, index: int) -> tuple[Floats, Floats] | None:
        """The `moments_of` one block's columns."""
        return self.moments_of(np.arange(self.edges[index], self.edges[index + 1]))

    def moments_of(self, columns: Indices) -> tuple[Floats, Floats] | None:
        """What `Block.moments(None)` gives for these columns, where that is on record."""
        return None

    def for_run(self, cache_bytes: int) -> Matrix:
        """This matrix as one process sees it during one run.

        What is on disk is checked afresh, and blocks that are slow to read are kept, in their own
        dtype, within `cache_bytes`.
        """
        return self

    def prefetch(self, index: int) -> None:  # noqa: B027 (a hint, which most matrices ignore)
        """Hint that a block is wanted next. Returns at once."""
