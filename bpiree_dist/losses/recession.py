"""Whether a loss has a minimum over a few columns, and if not, the direction in which it falls for ever.

Newton's steps tell. Towards a minimum they soon grow short. Where there is none, the fall in the loss fades
while they keep their length, and they become the direction itself, which the loss then confirms.
"""

from typing import NamedTuple

import numpy as np

from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.model.arrays import Floats

_MOST_STEPS = 60
_SHORT_STEP = 0.2  # in z. Under the logistic and Poisson losses, any step below 1 proves a minimum
_LONGEST_STEP = 10.0  # in z, beyond the largest |z| so far
_FADED = 1e-6  # a fall in the loss, in rows of mean weight
_DIGITS = 7  # of a direction, beyond which lies the error of the coefficients that do converge
_NO_RESIDUAL = 1e-4
_ORDERED = 100.0  # between the quartiles of z, where rows are joined. To order every pair would take far more


class Recession(NamedTuple):
    coefficients: Floats
    """(tasks, columns)."""
    moves: Floats
    """(tasks, n): the direction in z, at most 1 in size. It is 0 for the rows that are not set apart."""
    is_complete: bool
    """Whether it leaves no residual for any other column to explain."""


def find_recession(datafit: Datafit, columns: Floats, has_constant: bool) -> Recession | None:
    """For one problem. The (n, c) columns are of like size, and with `has_constant` the first holds ones."""
    found = _descend(datafit, columns, has_constant)
    return found if isinstance(found, Recession) else None


def has_minimum(datafit: Datafit, columns: Floats, has_constant: bool) -> bool:
    """Whether that is certain. The arguments are those of `find_recession`."""
    return _descend(datafit, columns, has_constant) is True


def _descend(datafit: Datafit, columns: Floats, has_constant: bool) -> Recession | bool:
    """The direction if there is one, or else whether a minimum was found."""
    loss = datafit.loss
    weights = datafit.weights
    counted = weights > 0
    x = np.zeros((len(datafit.responses) if loss.joins_tasks else 1, columns.shape[1]))
    if has_constant:
        x[:, 0] = loss.intercept_guess(datafit.responses, weights, datafit.offset)
    z = x @ columns.T
    with np.errstate(over="ignore", invalid="ignore"):
        value = datafit.value(z)
    if not np.isfinite(value):  # the method names the cause
        return False
    for _ in range(_MOST_STEPS):
        residuals = datafit.gradient(z)
        gradient = residuals @ columns
        step = -np.linalg.lstsq(_hessian(datafit, z, columns), gradient.ravel(), rcond=1e-15)[0]
        step = step.reshape(x.shape)
        change = step @ columns.T
        if (longest := np.abs(change[:, counted]).max()) < _SHORT_STEP:
            return True
        if -np.vdot(gradient, step) < _FADED * weights[counted].mean():
            for direction in (step, x):
                moves = _moves(datafit, direction @ columns.T)
                if loss.recedes(moves, datafit.responses, weights, False):
                    largest = np.abs(residuals[:, counted] / weights[counted]).max()
                    moves[np.abs(moves) < 100 * 0.1**_DIGITS] = 0.0
                    return Recession(np.asarray(direction, float), moves, bool(largest < _NO_RESIDUAL))
        if loss.joins_rows and np.ptp(np.quantile(z[:, counted], [0.25, 0.75])) > _ORDERED:
            return Recession(x, _moves(datafit, z), True)
        length = min(1.0, (_LONGEST_STEP + np.abs(z[:, counted]).max()) / longest)
        with np.errstate(over="ignore", invalid="ignore"):
            while not datafit.value(z + length * change) <= value + 1e-13 * abs(value):
                length /= 2
        x = x + length * step
        z = z + length * change
        value = datafit.value(z)
    return False


def _hessian(datafit: Datafit, z: Floats, columns: Floats) -> Floats:
    """In the coefficients of one task after another."""
    diagonal = datafit.hessian_diagonal(z)
    if datafit.loss.joins_tasks:
        vectors = datafit.coupling(z)
        tasks = range(len(z))
        curvatures = ([diagonal[j] * (j == k) - vectors[j] * vectors[k] for k in tasks] for j in tasks)
        return np.block([[(columns.T * own) @ columns for own in row] for row in curvatures])
    hessian = (columns.T * diagonal[0]) @ columns
    if datafit.loss.joins_rows:
        images = datafit.coupling(z) @ columns
        hessian -= images.T @ images
    return hessian


def _moves(datafit: Datafit, change: Floats) -> Floats:
    """Rounded, and without the shift that the loss ignores."""
    counted = datafit.weights > 0
    if datafit.loss.joins_tasks:
        change = change - change.max(axis=0)
    if (strata := datafit.loss.strata(datafit.responses)) is not None:
        change = change - np.quantile(change[:, counted & (strata > 0)], 0.5, method="lower")
    return (change / max(np.abs(change[:, counted]).max(), 1e-300)).round(_DIGITS)
