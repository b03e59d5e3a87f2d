"""Cox's model as estimators in the conventions of scikit-survival."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bpiree_dist.data.readers.columns import plink_columns
from bpiree_dist.data.readers.frames import index_names
from bpiree_dist.errors import InputError
from bpiree_dist.estimators.base import AtOneAlpha, OverAlphas, SparseModel, parameters
from bpiree_dist.fitting.prediction import steps_reached
from bpiree_dist.losses.cox import Cox, concordance, tie_times
from bpiree_dist.losses.survival_columns import time_first, warn_of_censoring
from bpiree_dist.model.arrays import Array, Floats


@dataclass(frozen=True, eq=False)
class StepFunction:
    """`start` before x[0], and y[i] from x[i] on."""

    x: Floats
    y: Floats
    start: float

    @property
    def domain(self) -> tuple[float, float]:
        return 0.0, float(self.x[-1])

    def __call__(self, times: Any) -> Any:
        return np.append(self.start, self.y)[steps_reached(self.x, times)]


@parameters
class _Survival(SparseModel):
    _: KW_ONLY
    fit_intercept: bool = False
    ties: str = "efron"

    def predict(self, X: Any, *, offset: Any = None, covariates: Any = None, **options: Any) -> Floats:
        """The log hazard ratio: the higher, the sooner the event."""
        return self._predicted("predict", X, offset=offset, covariates=covariates, **options)

    def predict_survival_function(self, X: Any, return_array: bool = False, **rows: Any) -> Array:
        """A step function of time for each row; or their values at `unique_times_`, as an array."""
        values = np.exp(-self.predict_cumulative_hazard_function(X, True, **rows))
        return values if return_array else self._steps(values, 1.0)

    def predict_cumulative_hazard_function(self, X: Any, return_array: bool = False, **rows: Any) -> Array:
        """As `predict_survival_function`."""
        z, baseline = self.predict(X, **rows), self.result_.baseline
        assert baseline is not None
        logs = StepFunction(baseline["time"], baseline["log_cumulative_hazard"], -np.inf)(self.unique_times_)
        values = np.exp(np.minimum(z[:, None] + logs, 700.0))
        return values if return_array else self._steps(values, 0.0)

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        covariates: Any = None,
        **options: Any,
    ) -> float:
        """Harrell's concordance, with rows paired as in `fit`."""
        y, z, weights = self._to_score(
            X, _time_first(y), sample_weight, offset=offset, covariates=covariates, **options
        )
        b = _times_and_events(np.array(y, float)).T
        if len(z) != b.shape[1]:
            raise InputError(f"X has {len(z)} rows, but y has {b.shape[1]}")
        weights = np.ones(len(z)) if weights is None else np.asarray(weights, float)
        self._loss().check(b, weights, 0)
        b[0] = tie_times(b[0], weights > 0)
        return float(concordance(z[None], b, weights)[0])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _loss(self) -> Cox:
        return Cox(self.ties)

    def _survival_data(self, X: Any, y: Any, *companions: Any, **rows: Any) -> Any:
        y = _time_first(y)
        data = self._training_data(X, y, *companions, **rows)
        if hasattr(y, "columns"):
            warn_of_censoring(str(y.columns[-1]))
        self.unique_times_ = np.unique(tie_times(_times_and_events(data.y)[:, 0], data.weights > 0))
        return data

    def _steps(self, values: Floats, start: float) -> Array:
        return np.array([StepFunction(self.unique_times_, row, start) for row in values], dtype=object)


def _time_first(y: Any) -> Any:
    """PLINK's identifiers stay before the two columns, so that they can pair the rows."""
    if not isinstance(y, pd.DataFrame) or not (places := plink_columns(index_names(y.columns))):
        return time_first(y)
    people = list(y.columns[places])
    return y[[*people, *time_first(y.drop(columns=people)).columns]]


def _times_and_events(y: Array) -> Array:
    if y.shape[1:] != (2,):
        raise InputError("y must be scikit-survival's structured array, or two columns: time and event")
    return y


@parameters
class SparseCox(_Survival, AtOneAlpha):
    """Minimise −log(partial likelihood)/n + penalty(w), with the penalty's λ set to `alpha`.

    `ties` is "efron" or "breslow". The other parameters and the fitted attributes are those of
    `SparseRegressor`, with `unique_times_` and without `noise`.
    """

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, covariates: Any = None
    ) -> Self:
        """y is a structured array of (event, time), or has the two columns time and event."""
        start = self._start()
        data = self._survival_data(X, y, sample_weight, offset=offset, covariates=covariates)
        return self._solve(data, data.y, self._loss(), start)


@parameters
class SparseCoxCV(_Survival, OverAlphas):
    """`SparseCox` with `alpha` chosen by the cross-validated partial likelihood, as in `SparseRegressorCV`.

    A number of folds is stratified by event.
    """

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        *,
        offset: Any = None,
        covariates: Any = None,
    ) -> Self:
        """y is as for `SparseCox`. `groups` go to the splitter."""
        data = self._survival_data(X, y, sample_weight, groups, offset=offset, covariates=covariates)
        return self._cross_validate(data, data.y, self._loss(), strata=data.y[:, 1] == 1)
