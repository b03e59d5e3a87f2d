"""Prove from a few rows that a loss has a minimum over some columns.

A direction along which the loss falls for ever raises no row's loss. If a sample of the rows has a minimum,
such a direction cannot move any of them. If they also span the columns, it moves no row at all.
"""

from functools import cached_property

import numpy as np

from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.losses.recession import has_minimum
from bpiree_dist.model.arrays import Array, Floats, Indices

_ROWS_A_COLUMN = 12  # of each kind
_WORTH_SAMPLING = 4  # times the rows of one kind
_CLEARLY_SPANNED = 1e-8  # an eigenvalue of the sample's Gram matrix, as a share of the largest
_ROUNDING = 1e-14  # likewise, of all rows


class Witnesses:
    """Samples the rows of (n, c) columns of like size. With `has_constant` the first holds ones."""

    def __init__(self, columns: Floats, has_constant: bool, ignores_shift: bool) -> None:
        self._columns = columns
        self._has_constant = has_constant
        self._ignores_shift = ignores_shift
        self._count = _ROWS_A_COLUMN * (columns.shape[1] + 4)

    def prove_minimum(self, datafit: Datafit, is_usable: Array) -> bool:
        """Over the usable columns. False proves nothing."""
        if len(self._columns) < _WORTH_SAMPLING * self._count:
            return False
        order, rank = self._survey
        rows = self._sample(datafit, order)
        columns = self._columns[rows][:, is_usable]
        # Neither the size of the weights nor an offset bears on whether there is a minimum.
        sample = Datafit(datafit.loss, datafit.responses[:, rows], None, np.full(len(rows), 1 / len(rows)))
        if not has_minimum(sample, columns, self._has_constant):
            return False
        is_felt = sample.hessian_diagonal(np.zeros((1, len(rows))))[0] > 0 if self._ignores_shift else ...
        spanning = self._with_shift(columns[is_felt])  # a row that is never at risk says nothing
        sizes = np.linalg.eigvalsh(spanning.T @ spanning)
        return bool((sizes > _CLEARLY_SPANNED * sizes[-1]).sum() >= min(rank, len(sizes)))

    @cached_property
    def _survey(self) -> tuple[Indices, int]:
        """The rows in an order drawn by leverage, so that rare levels come early; and the columns' rank."""
        columns = self._with_shift(self._columns)
        sizes, axes = np.linalg.eigh(columns.T @ columns)
        is_real = sizes > _ROUNDING * sizes[-1]
        whitened = columns @ (axes[:, is_real] / np.sqrt(sizes[is_real]))
        leverages = np.einsum("ij,ij->i", whitened, whitened)
        waits = np.random.default_rng(0).exponential(size=len(columns))
        return np.argsort(-leverages / waits), int(is_real.sum())

    def _with_shift(self, columns: Floats) -> Floats:
        return np.c_[np.ones(len(columns)), columns] if self._ignores_shift else columns

    def _sample(self, datafit: Datafit, order: Indices) -> Indices:
        """The first rows of each kind: of each class, of zeros and counts, or of events and others."""
        loss = datafit.loss
        b = datafit.responses
        if loss.joins_tasks:
            kinds = b > 0
        else:
            marks = loss.strata(b) if loss.joins_rows else loss.escapes(b)
            kinds = np.ravel(np.asarray(marks)) == np.array([[-1], [0], [1]])
        kinds = (kinds & (datafit.weights > 0)).take(order, axis=1)
        return np.concatenate([order[np.flatnonzero(is_kind)[: self._count]] for is_kind in kinds])
