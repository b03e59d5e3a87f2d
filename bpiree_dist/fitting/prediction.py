"""AX + c for new rows, each on its own, from only the columns of A that X uses."""

import logging
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.inputs.matching import rows_of
from bpiree_dist.data.inputs.new_rows import asks_to_impute, column_groups, column_pieces, open_new_rows
from bpiree_dist.data.inputs.request import for_model, is_plain
from bpiree_dist.data.matrices.cache import by_block
from bpiree_dist.errors import InputError
from bpiree_dist.fitting.arguments import offset_for, real_array
from bpiree_dist.fitting.covariates import covariate_terms
from bpiree_dist.fitting.features import find_features
from bpiree_dist.losses import NAMED_LOSSES
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.covariates import Covariate
from bpiree_dist.model.matrix import Matrix
from bpiree_dist.model.memory import resolve_memory
from bpiree_dist.model.result import ColumnMeans, ResultRecord
from bpiree_dist.model.spill import add_product, bands, map_rows, zeros_within

if TYPE_CHECKING:
    import pandas as pd

logger = logging.getLogger("bpiree_dist")

_COPIED = 1 << 20  # entries
_ROUNDING = 1e-12  # of a time


class Predictor(ResultRecord):
    """What a result says of new rows. All its methods take the keywords of `predict`."""

    def predict(self, A: Any, **options: Any) -> Floats:
        """AX + intercept + offset, (n,) or (n, t): log-odds, log means or log hazard ratios, by the loss.

        A is anything that `solve` takes. Only the columns with a nonzero coefficient are read.

        Args:
            offset: for these rows, as in `solve`.
            covariates: for these rows, where the fit had any.
            memory: the budget.
            check_names: whether columns are found by name where both sides have names, or by position.
        """
        z = linear_predictor([self], A, **options)
        return z[:, 0] if self.is_vector else z

    def predict_mean(self, A: Any, **options: Any) -> Floats:
        """The prediction on the scale of the responses: expected counts, or the probabilities of classes."""
        loss = NAMED_LOSSES[self.loss_name or ("squared" if self.classes is None else "logistic")]()
        if loss.joins_rows:
            raise InputError(f"the {loss.name} loss predicts no mean; use predict or predict_survival")
        return map_rows(lambda rows: loss.mean(rows.T).T, self.predict(A, **options))

    def predict_proba(self, A: Any, **options: Any) -> Floats:
        """In the shape of `predict`: the probability of each class, or if logistic, of `classes[1]`."""
        self._classes()
        return self.predict_mean(A, **options)

    def predict_class(self, A: Any, **options: Any) -> Array:
        """The likeliest of the `classes`; under the logistic loss, for each task."""
        classes, z = self._classes(), self.predict(A, **options)
        if self.loss_name and NAMED_LOSSES[self.loss_name].joins_tasks:
            return map_rows(lambda rows: classes[rows.argmax(axis=1)], z)
        return map_rows(lambda rows: classes[(rows > 0).astype(np.intp)], z)

    def predict_survival(self, A: Any, times: Any = None, **options: Any) -> Floats:
        """Under Cox's loss, (n, times): the chance of no event by each time, or by `baseline["time"]`."""
        if self.baseline is None:
            raise InputError("survival curves need a fit with the cox loss")
        known = self.baseline["time"]
        times = known if times is None else np.atleast_1d(real_array("times", times))
        if times.ndim != 1 or not (times >= 0).all():
            raise InputError("times must be a list of numbers, each 0 or more")
        hazards = np.append(-np.inf, self.baseline["log_cumulative_hazard"])[steps_reached(known, times)]
        z = self.predict(A, **options)
        out = zeros_within((len(z), len(times)), resolve_memory(options.get("memory")))
        for band in bands(out):
            out[band] = np.exp(-np.exp(np.minimum(z[band, None] + hazards, 700.0)))
        return out

    def covariate_table(self) -> "pd.DataFrame":
        """The covariates' coefficients as (covariate, task, value)."""
        from bpiree_dist.reports.tables import covariate_table

        return covariate_table(self)

    def _classes(self) -> Array:
        if self.classes is None:
            raise InputError(
                "classes and probabilities need a fit with the logistic loss or the multinomial; use predict"
            )
        return np.asarray(self.classes)


def steps_reached(steps: Floats, times: Any) -> Indices:
    """How many of the ascending `steps` each time has reached, or falls short of by rounding alone."""
    return steps.searchsorted(np.multiply(times, 1 + _ROUNDING), "right")


def training_means(matrix: Matrix, xs: Iterable[sp.csc_array], memory: int) -> ColumnMeans | None:
    """The means of the columns that these coefficients use, unless that takes another reading of a file."""
    is_used = np.zeros(matrix.shape[1], bool)
    for x in xs:
        is_used[x.indices] = True
    columns = np.flatnonzero(is_used)
    means = np.empty(len(columns))
    if len(columns) * matrix.shape[0] > _COPIED and (block := matrix.resident()):
        return ColumnMeans(columns, block.moments_at(columns, None)[0])
    if not matrix.block_memory:
        for group in column_groups(matrix, columns, max(min(memory // 8, 1 << 24), 1)):
            sums = matrix.columns(columns[group]).values.astype(np.float64, copy=False).sum(axis=0)
            means[group] = sums / matrix.shape[0]
        return ColumnMeans(columns, means)
    for index, first, last in by_block(matrix.edges, columns):
        if (moments := matrix.known_moments(index)) is None:
            return None
        means[first:last] = moments[0][columns[first:last] - matrix.edges[index]]
    return ColumnMeans(columns, means)


def linear_predictor(
    fits: Sequence[ResultRecord],
    A: Any,
    memory: int | str | None = None,
    check_names: bool = True,
    *,
    offset: Any = None,
    covariates: Any = None,
) -> Floats:
    """An (n, tasks) array, with the tasks of these fits side by side. All are points of one path.

    It may lie on disk, so go through it by `bands` or `map_rows`.
    """
    fit, budget = fits[0], resolve_memory(memory)
    x = fit.x_sparse if len(fits) == 1 else sp.hstack([point.x_sparse for point in fits], format="csc")
    used, position = np.unique(x.indices.astype(np.int64), return_inverse=True)
    weights = sp.csc_array((x.data, position, x.indptr), shape=(len(used), x.shape[1])).tocsr()
    intercepts = np.concatenate([np.broadcast_to(point.intercept, point.x_sparse.shape[1]) for point in fits])

    A = with_used_features(A, fit, used) if check_names else A
    table = open_new_rows(A, budget, may_have_gaps=fit.impute is not None)
    advice = "give check_names=False (--no-check-names)"
    columns, swapped = find_features(fit, used, table, advice, check_names)
    fills = _fill_values(fit, used, table, asks_to_impute(A))
    if offset is not None:
        offset = offset_for(offset, rows_of(table), x.shape[1] // len(fits), fit.task_names, budget).T
    elif fit.settings.get("offset"):
        logger.warning("the model was fitted with an offset, and these predictions have none (offset=0)")
    if covariates is not None and fit.covariates is not None:
        covariates = for_model(covariates, fit.covariates)
    terms = covariate_terms(fits, covariates, rows_of(table), budget)
    if swapped.any():  # such a column holds 2 − g, where the fit had g
        intercepts = intercepts + weights.T @ (2.0 * swapped)
        weights = sp.csr_array(sp.diags_array(1.0 - 2.0 * swapped) @ weights)
        fills = None if fills is None else np.where(swapped, 2 - fills, fills)
    if (np.diff(columns) < 0).any():
        order = np.argsort(columns)
        columns, weights, fills = columns[order], weights[order], None if fills is None else fills[order]

    share = max(budget // 12, 1)  # one piece is still held while the next is read and copied
    out = zeros_within((table.shape[0], x.shape[1]), budget)
    for row, start, values in column_pieces(table, columns, share, reopen_gaps=fills is not None):
        held = slice(start, start + values.shape[1])
        values = _without_gaps(values, None if fills is None else fills[held])
        _check_finite(values, row, columns[held], table, fit)
        add_product(out, row, values, weights[held])
    for band in bands(out):
        out[band] += intercepts if terms is None else intercepts + terms[0][band] @ terms[1]
        if offset is not None:
            out[band] += np.tile(offset[band], len(fits) if offset.shape[1] > 1 else 1)
    return out


def with_used_features(A: Any, fit: ResultRecord, used: Indices) -> Any:
    """A, told which columns to read if it is a table. One is needed even where the model uses none."""
    if fit.feature_names is None or is_plain(A):
        return A
    return for_model(A, [Covariate(str(fit.feature_names[index])) for index in used.tolist() or [0]])


def _fill_values(fit: ResultRecord, used: Indices, table: Any, is_asked: bool) -> Floats | None:
    """What a gap in each used feature stands for, or None where a gap is an error."""
    if fit.means is not None and not isinstance(table, Matrix):
        is_asked |= table.reopen_gaps() is not None
    is_filled = isinstance(table, Matrix) and table.impute is not None
    if is_filled and (fit.means is None or not table.knows_gaps):
        logger.warning(
            "A's gaps were filled with its own means, and cannot be given those of the training rows. "
            "Unless these are the training rows, %s",
            "fit again" if fit.means is None else "convert them again",
        )
    if fit.means is None or not (fit.impute or is_asked or is_filled):
        return None
    return fit.means.values[np.searchsorted(fit.means.columns, used)]


def _without_gaps(values: Any, fills: Floats | None) -> Any:
    if fills is None or values.dtype.kind != "f":
        return values
    if not sp.issparse(values):
        return np.where(np.isnan(values), fills, values)
    data = np.where(np.isnan(values.data), np.repeat(fills, np.diff(values.indptr)), values.data)
    return sp.csc_array((data, values.indices, values.indptr), shape=values.shape)


def _check_finite(values: Any, first_row: int, columns: Indices, table: Any, fit: ResultRecord) -> None:
    if np.isfinite(values.data if sp.issparse(values) else values).all():
        return
    entries = sp.coo_array(values)
    first = (~np.isfinite(entries.data)).argmax()
    value, row, column = entries.data[first], first_row + entries.row[first], columns[entries.col[first]]
    name = f" ({table.column_names[column]!r})" if table.column_names else ""
    advice = 'To fill each gap with the training mean, give bp.read(A, impute="mean") (--impute mean)'
    if fit.means is None:
        advice = 'This result holds no means to fill gaps with: fit again with impute="mean" (--impute mean)'
    raise InputError(
        f"{getattr(table, 'name', 'A')} holds {value} at row {row}, column {column}{name}, counting from 0"
        + f". {advice}" * bool(np.isnan(value))
    )
