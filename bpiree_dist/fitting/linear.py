"""AX + c for new rows, each on its own, from only the columns of A that X uses."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.inputs.matching import rows_of
from bpiree_dist.data.inputs.new_rows import asks_to_impute, column_pieces, open_new_rows
from bpiree_dist.data.inputs.request import for_model, is_plain
from bpiree_dist.errors import InputError
from bpiree_dist.fitting.arguments import offset_for
from bpiree_dist.fitting.coefficients import Coefficients, TaskRun, product_with, used_features
from bpiree_dist.fitting.covariates import covariate_terms
from bpiree_dist.fitting.features import find_features, find_tasks, task_labels
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.covariates import Covariate
from bpiree_dist.model.matrix import Matrix
from bpiree_dist.model.memory import resolve_memory
from bpiree_dist.model.result import ResultRecord
from bpiree_dist.model.sheets import unassembled
from bpiree_dist.model.spill import bands, zeros_within

logger = logging.getLogger("bpiree_dist")


class NewRows:
    """A, its offset and its covariates, paired with some fits. All of those are points of one path."""

    def __init__(
        self,
        fits: Sequence[ResultRecord],
        A: Any,
        reads_tasks: bool,
        /,
        memory: int | str | None = None,
        check_names: bool = True,
        *,
        offset: Any = None,
        covariates: Any = None,
    ) -> None:
        """If it `reads_tasks`, the columns that match the tasks are read beside those that X uses."""
        self._fit = fit = fits[0]
        self.memory = resolve_memory(memory)
        used = features_of(fits)
        A = with_model_columns(A, fit, used, reads_tasks) if check_names else A
        self.table = table = open_new_rows(A, self.memory, may_have_gaps=fit.impute is not None)
        advice = "give check_names=False (--no-check-names)"
        found, swapped = find_features(fit, used, table, advice, check_names)
        self.task_columns = find_tasks(fit, table, advice, check_names) if reads_tasks else found[:0]
        """The column of A that matches each task, or −1."""
        self.columns = np.union1d(found, self.task_columns[self.task_columns >= 0])
        """Those of A that are read."""
        places = self.columns.searchsorted(found)
        self.coefficients = Coefficients(fits, used, places, swapped, len(self.columns), self.memory)
        self._fills = None
        if (means := _fill_values(fit, used, table, asks_to_impute(A))) is not None:
            self._fills = np.zeros(len(self.columns))
            self._fills[places] = np.where(swapped, 2 - means, means)

        self._offset = None
        if offset is not None:
            self._offset = offset_for(offset, rows_of(table), fit.n_tasks, fit.task_names, self.memory).T
        elif fit.settings.get("offset"):
            logger.warning("the model was fitted with an offset, and these predictions have none (offset=0)")
        if covariates is not None and fit.covariates is not None:
            covariates = for_model(covariates, fit.covariates)
        self._covariates = covariate_terms(fits, covariates, rows_of(table), self.memory)

    @property
    def fills_gaps(self) -> bool:
        return self._fills is not None

    def checked(self, values: Any, first_row: int, held: slice) -> Any:
        """These values of the `held` columns, with their gaps filled. Refuses what is then not finite."""
        if self._fills is not None and values.dtype.kind == "f":
            values = _without_gaps(values, self._fills[held])
        _check_finite(values, first_row, self.columns[held], self.table, self._fit)
        return values

    def add_constants(self, z: Floats, rows: slice, run: TaskRun) -> None:
        """Add all but AX to z, which is of these rows and tasks."""
        if run.intercepts.any():
            z += run.intercepts
        if self._covariates is not None:
            design, coefficients = self._covariates
            z += design[rows] @ coefficients[:, run.tasks]
        if self._offset is not None:  # it has one column, or one for each task of a fit
            z += self._offset[rows, np.arange(run.tasks.start, run.tasks.stop) % self._offset.shape[1]]


def linear_predictor(fits: Sequence[ResultRecord], A: Any, **options: Any) -> Floats:
    """An (n, tasks) array, with the tasks of these fits side by side. The options are those of `NewRows`.

    It may lie on disk, so go through it by `bands` or `map_rows`.
    """
    new = NewRows(fits, A, False, **options)
    out = zeros_within((new.table.shape[0], len(fits) * fits[0].n_tasks), new.memory)
    share = max(new.memory // 12, 1)  # one piece is still held while the next is read and copied
    for row, start, values in column_pieces(new.table, new.columns, share, new.fills_gaps):
        held = slice(start, start + values.shape[1])
        values = new.checked(values, row, held)
        values = values.tocsr() if sp.issparse(values) else values
        for run in new.coefficients:
            product = product_with(run.weights[held], sp.issparse(values))
            for band in bands(out, range(row, row + values.shape[0]), product.row_bytes):
                out[band, run.tasks] += product.of(values[band.start - row : band.stop - row])
    for run in new.coefficients:
        for band in bands(out):
            new.add_constants(out[band, run.tasks], band, run)
    return out


def features_of(fits: Sequence[ResultRecord]) -> Indices:
    """Those that any of the fits uses."""
    xs = [unassembled(fit, "x_sparse") for fit in fits]
    return used_features(xs, xs[0].shape[0])


def with_model_columns(A: Any, fit: ResultRecord, used: Indices, reads_tasks: bool) -> Any:
    """A, told which columns to read if it is a table. One is needed even where the model uses none."""
    if fit.feature_names is None or is_plain(A):
        return A
    names = [str(fit.feature_names[index]) for index in used.tolist() or [0]]
    if reads_tasks:
        names = list(dict.fromkeys(names + (task_labels(fit) or [])))
    return for_model(A, [Covariate(name) for name in names])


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


def _without_gaps(values: Any, fills: Floats) -> Any:
    """Sparse values are in CSR or CSC."""
    if not sp.issparse(values):
        return np.where(np.isnan(values), fills, values)
    of_entries = fills[values.indices] if values.format == "csr" else fills.repeat(np.diff(values.indptr))
    data = np.where(np.isnan(values.data), of_entries, values.data)
    return type(values)((data, values.indices, values.indptr), shape=values.shape)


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
