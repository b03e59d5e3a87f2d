"""What a result says of new rows, and what it keeps of the training rows for that."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from bpiree_dist.data.inputs.new_rows import column_groups
from bpiree_dist.data.matrices.cache import by_block
from bpiree_dist.errors import InputError
from bpiree_dist.fitting.arguments import real_array
from bpiree_dist.fitting.coefficients import used_features
from bpiree_dist.fitting.linear import linear_predictor
from bpiree_dist.fitting.ranking import top_tasks
from bpiree_dist.losses import NAMED_LOSSES
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.matrix import Matrix
from bpiree_dist.model.memory import resolve_memory
from bpiree_dist.model.result import ColumnMeans, ResultRecord
from bpiree_dist.model.spill import bands, map_rows, zeros_within

if TYPE_CHECKING:
    import pandas as pd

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

    def top(self, A: Any, k: int, exclude_seen: bool = False, **options: Any) -> tuple[Indices, Floats]:
        """Each row's k tasks with the highest `predict`, and those scores: two (n, k) arrays, best first.

        The n×t scores are never formed. Of equal scores, the lowest task comes first. A row that has fewer
        than k tasks to offer is filled up with the task −1 and the score −inf.

        Args:
            exclude_seen: leave out each task whose own column of A is nonzero in that row. Columns are
                matched by name where the tasks and the columns have names, and otherwise by position.
        """
        return top_tasks(self, A, k, exclude_seen, **options)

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


def training_means(matrix: Matrix, xs: Iterable[Any], memory: int) -> ColumnMeans | None:
    """The means of the columns that these coefficients use, unless that takes another reading of a file."""
    columns = used_features(xs, matrix.shape[1])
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
