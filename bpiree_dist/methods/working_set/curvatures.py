"""A closer look at the curvature along the blocks that a cheap floor leaves in doubt, to spare a search."""

from typing import NamedTuple

import numpy as np

from bpiree_dist.data.matrices.pieces import cut
from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set.block_search import at_once
from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.quadratic.problem import Term
from bpiree_dist.model.arrays import Array, Floats, Indices

_GENTLE = 0.5  # of the loss's radius: over a shorter move it is a cubic, all but exactly
_COLUMNS_AT_ONCE = 48
# As shares of a group's largest curvature. The first few reach along columns that are all but duplicates.
_RIDGES = np.append(np.geomspace(1e-13, 1e-7, 7), np.geomspace(1e-6, 1e3, 64))
_MISSED = 0.015  # between two ridges, F dips by less than this share of the penalty


class Standing(NamedTuple):
    """A point of one problem, on some columns."""

    datafit: Datafit
    z: Floats
    x: Floats
    gradient: Floats
    power_sums: Floats
    """Of the columns under the loss's `curvature_floor`."""


def measured_curvature(columns: Columns, at: Standing, intercept: bool, positions: Indices) -> Floats:
    """For single entries, from the loss at the far end of each one's move; 0 unless that move is gentle."""
    datafit, out = at.datafit, np.zeros(len(positions))
    bends, now = datafit.hessian_diagonal(at.z)[0], datafit.value(at.z)
    if not (np.array_equal(bends, datafit.curvature_floor(at.z)[0]) and bends.any()):  # the loss has kinks
        return out
    residual = datafit.gradient(at.z)[0]

    def measure(part: slice) -> None:
        lines, x = columns.dense(positions[part]), at.x[0, positions[part]]
        if intercept:  # which follows each entry
            lines = lines - (lines @ bends / bends.sum())[:, None]
        squares, slope = lines * lines, lines @ residual
        start = np.maximum(squares @ bends, 1e-200)
        move = np.where(np.abs(x) * start > np.abs(slope), -x, -slope / start)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            spans = np.square(squares) @ bends / start * (move / datafit.loss.radius) ** 2
            if len(gentle := ((spans < _GENTLE**2) & (start * move**2 > 1e-9 * abs(now))).nonzero()[0]):
                move, start = move[gentle], start[gentle]
                moved = at.z + (move[:, None] * lines[gentle])[:, None]
                rise = datafit.value(moved) - now - slope[gentle] * move
                least = start + 1.5 * np.minimum(2 * rise / move**2 - start, 0.0)
                out[part][gentle] = np.nan_to_num(least * (0.999 - 0.5 * spans[gentle]), posinf=0.0)

    columns.parallel(measure, cut(len(positions), at_once(len(bends))))
    return out


def groups_in_doubt(columns: Columns, at: Standing, term: Term, intercept: bool, groups: Indices) -> Array:
    """Among groups of one size, those that might jump under their own Hessians. `term` has their factors."""
    positions, loss = columns.members(groups)[0].reshape(len(groups), -1), at.datafit.loss
    bends, (first, second, third) = at.datafit.curvature_floor(at.z)[0], at.power_sums[:, 0, positions]
    hessians, means = _hessians(columns, groups, bends, loss.quadratic), np.zeros(first.shape)
    if intercept or loss.joins_rows:
        means = first / max(bends.sum(), 1e-200)
    values, vectors = np.linalg.eigh(hessians - first[:, :, None] * means[:, None])
    values = np.maximum(values, 1e-12 * values[:, -1:] + 1e-100)[:, None]
    x, gradient = (part[:, positions].swapaxes(0, 1) @ vectors for part in (at.x, at.gradient))
    doubt, change, charge = _try_ridges(values, x, gradient, term)
    if loss.quadratic:
        return doubt
    # The curvature fades with the longest move in z. One along a flat direction may fall on a few rows.
    span = np.sqrt((x**2 + (gradient / values) ** 2).sum(axis=(1, 2)) * positions.shape[1])
    span *= (third / np.maximum(second, 1e-300)).max(axis=1) / loss.radius
    faded = _try_ridges(values * (0.9 / (1.0 + np.minimum(span, 1.0)))[:, None, None], x, gradient, term)[0]

    def stays(k: int) -> bool:
        """By the true loss at the likeliest jump, with room for as large an error again."""
        move = change[k, 0] @ vectors[k].T
        rise = at.datafit.value(at.z + move @ columns.dense(positions[k]) - move @ means[k]) - now
        error = abs(rise - np.sum(change[k] * (gradient[k] + 0.5 * values[k] * change[k])))
        return bool(rise - error + charge[k] > (_MISSED + 0.1 * span[k] ** 2) * abs(charge[k]))

    now, close = at.datafit.value(at.z), (faded & ~doubt & (span < 1.0)).nonzero()[0]
    faded[close] = np.logical_not(columns.parallel(stays, close.tolist()))
    return doubt | faded | ~(span < 1.0)


def _try_ridges(values: Floats, x: Floats, gradient: Floats, term: Term) -> tuple[Array, Floats, Floats]:
    """On the Hessians' eigenvectors. Every stationary point of one group is a ridge regression's.

    Gives whether each might jump, and how its likeliest jump to or from zero changes x and the penalty.
    """
    pulls, inverses = values * x - gradient, 1.0 / (values + values[:, :, -1:] * _RIDGES[:, None])
    squares = np.square(pulls).sum(axis=1, keepdims=True) * inverses
    gains = (squares * (1.0 - 0.5 * values * inverses)).sum(axis=2)  # over standing at zero
    sizes, size = np.sqrt((squares * inverses).sum(axis=2)), np.sqrt(np.square(x).sum(axis=(1, 2)))
    charges = term.factor[:, None] * term.penalty.value(sizes, term.lam)
    charge = term.factor * term.penalty.value(size, term.lam)
    profit = (x * (0.5 * values * x - gradient)).sum(axis=(1, 2)) - charge
    is_better = gains - charges * np.where(size > 0, 1.0 + 1e-12, 1.0 - _MISSED)[:, None] > profit[:, None]
    best = np.arange(len(x)), (gains / np.maximum(charges, 1e-300)).argmax(axis=1)
    change = np.where(size[:, None, None] > 0, -x, pulls * inverses[best][:, None])
    doubt = is_better.any(axis=1) | (profit < _MISSED * charge)
    return doubt, change, np.where(size > 0, -charge, charges[best])


def _hessians(columns: Columns, groups: Indices, bends: Floats, are_lasting: bool) -> Floats:
    known = columns.group_grams if are_lasting else {}
    missing = np.array([group for group in groups.tolist() if group not in known], np.int64)
    size = len(columns.members(groups[:1])[0])

    def measure(part: slice) -> None:
        positions = columns.members(missing[part])[0]
        gram, own = np.empty((len(positions),) * 2), np.arange(len(positions)).reshape(-1, size)
        columns.cross(positions, bends, gram, 0, are_lasting)
        known.update(zip(missing[part].tolist(), gram[own[:, :, None], own[:, None]], strict=True))

    columns.parallel(measure, cut(len(missing), _COLUMNS_AT_ONCE // size))
    return np.array([known[group] for group in groups.tolist()])
