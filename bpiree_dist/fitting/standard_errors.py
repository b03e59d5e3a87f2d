"""The standard errors of an unpenalised fit on a few columns, as if those had been chosen beforehand."""

from typing import NamedTuple

import numpy as np

from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.model.arrays import Array, Floats

_COLLINEAR = 1e-7  # of the largest singular value, for columns of norm 1
_INVOLVED = 1e-4  # a column's part in a combination that vanishes
_STEP = 1e-5  # in z, of the central differences


class Model(NamedTuple):
    """One fit, at its minimum."""

    datafit: Datafit
    z: Floats
    """(tasks, n)."""
    columns: Floats
    """(n, c), each with a root mean square of 1 or 0."""
    is_free: Array
    """(tasks, c): which coefficients were fitted, and rest on no bound."""
    sum_row: Floats | None
    """Each column's unit in a fixed sum."""
    n_rows: float
    """As in `Training`."""


def find_collinear(columns: Floats, weights: Floats) -> Array:
    """Flags the columns that take part in some combination which vanishes on the rows that have weight."""
    if not columns.shape[1]:
        return np.zeros(0, bool)
    triangle = np.linalg.qr(columns * np.sqrt(weights / weights.sum())[:, None], mode="r")
    _, values, axes = np.linalg.svd(triangle)
    rank = np.count_nonzero(values > _COLLINEAR * values[0])
    return np.linalg.norm(axes[rank:], axis=0) > _INVOLVED


def standard_errors(model: Model) -> Floats:
    """(tasks, c), in the units of the model's columns. NaN for a coefficient that is not free.

    Least squares has the usual σ²·H⁻¹, a likelihood H⁻¹, and any other loss the sandwich H⁻¹JH⁻¹.
    """
    loss = model.datafit.loss
    weights = model.datafit.weights
    scale = model.n_rows / weights.sum()  # to weights that count rows
    free = model.is_free.ravel()
    inverse = _inverse(scale * _hessian(model)[np.ix_(free, free)], model)
    degrees = model.n_rows - inverse.rank
    if loss.quadratic:
        noise = 2 * scale * model.datafit.value(model.z) / degrees if degrees > 0 else np.nan
        variances = noise * inverse.matrix.diagonal()
    elif loss.name is not None and not loss.of_residual:
        variances = inverse.matrix.diagonal()
    else:
        influences = (model.columns[:, free] @ inverse.matrix) * scale * model.datafit.gradient(model.z).T
        repeats = scale * weights if model.n_rows > np.count_nonzero(weights) else weights > 0
        variances = (1 / np.where(weights > 0, repeats, np.inf)) @ influences**2
        variances *= model.n_rows / degrees if degrees > 0 else np.nan
    errors = np.full(free.shape, np.nan)
    errors[free] = np.sqrt(np.where(variances >= 0, variances, np.nan))
    return errors.reshape(model.is_free.shape)


def _hessian(model: Model) -> Floats:
    """In the coefficients of one task after another. Where rows or tasks are joined, by differences."""
    datafit, z, columns, *_ = model
    if not (datafit.loss.joins_rows or datafit.loss.joins_tasks):
        return (columns.T * datafit.hessian_diagonal(z)[0]) @ columns
    lines = []
    for task in range(len(z)):
        for column in columns.T:
            length = _STEP / max(np.abs(column).max(), 1.0)
            step = np.zeros_like(z)
            step[task] = length * column
            change = datafit.gradient(z + step) - datafit.gradient(z - step)
            lines.append((change @ columns).ravel() / (2 * length))
    hessian = np.array(lines).reshape(len(lines), len(lines))
    return (hessian + hessian.T) / 2


class _Inverse(NamedTuple):
    matrix: Floats
    rank: int


def _inverse(hessian: Floats, model: Model) -> _Inverse:
    """On the directions that keep a fixed sum, and that the data determine."""
    basis = np.eye(len(hessian))
    if model.sum_row is not None and (row := model.sum_row[model.is_free[0]]).any():
        basis = np.linalg.svd(row[None])[2][1:].T
    values, axes = np.linalg.eigh(basis.T @ hessian @ basis)
    loss = model.datafit.loss
    least = 1e-8 if loss.joins_rows or loss.joins_tasks else _COLLINEAR**2  # differences have fewer digits
    is_kept = values > least * values.max(initial=0.0)
    root = basis @ axes[:, is_kept] / np.sqrt(values[is_kept])
    return _Inverse(root @ root.T, int(is_kept.sum()))
