"""What the estimators share: their parameters, the checks of X, and the call to the solver."""

import os
from collections.abc import Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, fields, is_dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from sklearn import get_config
from sklearn.base import BaseEstimator, is_classifier, is_regressor
from sklearn.model_selection import check_cv
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from bpiree_dist.data.inputs import load_matrix
from bpiree_dist.data.inputs.labelled import frame_axes
from bpiree_dist.data.inputs.matching import Axis, columns_of, rows_of
from bpiree_dist.data.inputs.request import Data, as_data, has_index
from bpiree_dist.data.matrices.adapters import as_matrix
from bpiree_dist.data.matrices.sparse_checks import check_sparse
from bpiree_dist.data.matrices.sparse_copies import must_stream
from bpiree_dist.data.readers.frames import refuse_categories
from bpiree_dist.errors import InputError
from bpiree_dist.estimators.labels import as_paired, in_order_of, is_called_by, is_file
from bpiree_dist.fitting.arguments import nonnegative_vector
from bpiree_dist.fitting.cross_validation import cross_validate
from bpiree_dist.fitting.folds import absent_class
from bpiree_dist.fitting.outcomes import Result
from bpiree_dist.fitting.ranges import LARGEST_FACTOR, LARGEST_LAM
from bpiree_dist.fitting.solve import solve
from bpiree_dist.methods.base import Method
from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.model.checks import check_number, check_size
from bpiree_dist.model.matrix import Matrix
from bpiree_dist.model.memory import resolve_memory
from bpiree_dist.penalties import Lp, Penalty

parameters = dataclass(repr=False, eq=False)
"""scikit-learn reads an estimator's parameters from `__init__`, which this writes from the fields."""


ROW_METADATA = {"offset": True, "covariates": True}
"""Requested by default under scikit-learn's metadata routing, since a model is wrong without them."""

_OWN_READERS = ("bpiree_dist", "zarr", "dask", "anndata", "h5py", "h5netcdf", "netCDF4")


class Training(NamedTuple):
    """All in the order of X's rows."""

    matrix: Matrix
    y: Array
    weights: Floats
    groups: Any
    rows: dict[str, Any]
    """The solver's keywords that hold values for each row, such as `offset`."""
    task_names: Sequence[str] | None


@parameters
class SparseModel(BaseEstimator):
    penalty: Penalty | None = None
    _: KW_ONLY
    fit_intercept: bool = True
    standardize: bool = False
    penalty_factor: Any = None
    positive: bool = False
    bounds: Any = None
    allowed: Any = None
    exclude: str | None = None
    sum_to: float | None = None
    l2: float = 0.0
    method: Method | None = None
    tol: float | None = None
    max_sweeps: int | None = None
    seed: int = 0
    progress: bool | None = None
    memory: int | str | None = None
    threads: int | None = None
    client: Any = None
    cluster: str | os.PathLike[str] | None = None
    checkpoint: str | os.PathLike[str] | None = None

    __metadata_request__fit = ROW_METADATA
    __metadata_request__predict = ROW_METADATA
    __metadata_request__score = ROW_METADATA

    @property
    def coef_(self) -> Floats:
        """Dense, with one row a task; built on demand from `sparse_coef_`."""
        dense = self.sparse_coef_.toarray()
        return dense[0] if self.result_.is_vector and not is_classifier(self) else dense

    @property
    def sparse_coef_(self) -> sp.csr_array:
        check_is_fitted(self)
        return self.result_.x_sparse.T

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """With `deep`, also the penalty's own, such as `penalty__p`."""
        return super().get_params(deep) | (_nested("penalty", self.penalty) if deep else {})

    def set_params(self, **params: Any) -> Self:
        """`penalty__p` and the like make a new penalty, since penalties are immutable."""
        nested = {name: params.pop(name) for name in list(params) if name.startswith("penalty__")}
        super().set_params(**params)
        for name in sorted(nested):
            self.penalty = _with_parameter(self._penalty(), name.split("__")[1:], nested[name])
        return self

    def __sklearn_clone__(self) -> Self:
        """Clones share the Dask client, which cannot be copied."""
        without_client = copy(self)
        without_client.client = None
        twin = BaseEstimator.__sklearn_clone__(without_client)
        twin.client = self.client
        return twin

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _penalty(self) -> Penalty:
        return Lp(0.5) if self.penalty is None else self.penalty

    def _training_data(self, X: Any, y: Any, sample_weight: Any, groups: Any = None, **more: Any) -> Training:
        self.__dict__.pop("result_", None)
        self.__dict__.pop("alpha_", None)
        memory = resolve_memory(self.memory)
        if _is_out_of_core(X, memory):
            X = load_matrix(X, memory, has_workers=self.client is not None or self.cluster is not None)
        _check_structure(X=X, y=y)
        rows, columns = _axes(X)
        task_names = frame_axes(y)[1].names if isinstance(y, pd.DataFrame) else None
        if isinstance(X, pd.DataFrame):  # scikit-learn's checks would turn their codes into slopes
            refuse_categories(X, "X", list(map(str, X.columns)))
        more = {name: values for name, values in more.items() if values is not None}
        y, sample_weight, groups, *rest = in_order_of(
            rows, y=y, sample_weight=sample_weight, groups=groups, **more
        )
        checks = {"multi_output": True, "y_numeric": not is_classifier(self)}
        if isinstance(X, Matrix):
            matrix, y = X, validate_data(self, y=y, **checks)
            self.n_features_in_ = matrix.shape[1]
            if matrix.column_names is not None:
                self.feature_names_in_ = np.array(list(matrix.column_names), dtype=object)
        else:
            X, y = validate_data(self, X, y, accept_sparse=("csc", "csr"), **checks)
            matrix = as_matrix(X)
            if hasattr(self, "feature_names_in_"):
                matrix.column_names = list(self.feature_names_in_)
            elif columns is not None:  # scikit-learn keeps only names that are text
                matrix.column_names, matrix.has_default_columns = columns.names, columns.is_default_index
        n = matrix.shape[0]
        if sp.issparse(y) and not (is_regressor(self) and y.shape[-1] > 1 and y.ndim == 2):
            y = y.toarray()
        if y.shape[1:] == (1,) and is_regressor(self) and not get_tags(self).target_tags.multi_output:
            y = column_or_1d(y, warn=True)
        if y.shape[0] != n:
            raise InputError(f"X has {n} rows, but y has {y.shape[0]}")
        weights = 1.0 if sample_weight is None else sample_weight
        weights = nonnegative_vector(
            "sample_weight", np.full(n, weights) if np.isscalar(weights) else weights, n, "row"
        )
        if not weights.any():
            raise InputError("sample_weight is zero for every row; at least one weight must be above zero")
        check_size("sample_weight", weights, LARGEST_FACTOR, may_be_tiny=True)
        paired = as_paired(matrix, rows, dict(zip(more, rest, strict=True)))
        return Training(matrix, y, weights, groups, paired, task_names)

    def _options(self, data: Training, loss: Any) -> dict[str, Any]:
        """Weights that sum to 1 turn the sum over rows into scikit-learn's mean, so that λ is alpha."""
        shared = {field.name: getattr(self, field.name) for field in fields(SparseModel)}
        own = {
            "loss": loss,
            "match": "auto" if any(map(is_file, data.rows.values())) else "position",
            "sample_weight": data.weights / data.weights.sum(),
            "intercept": shared.pop("fit_intercept"),
        }
        return shared | own | data.rows | {"penalty": self._penalty()}

    def _named(self, B: Any, data: Training, by_task: Any = None) -> Any:
        """scikit-learn's checks drop the names of y's columns, by which some parameters find their tasks."""
        needs_names = self.exclude is not None or has_index(self.allowed) or has_index(by_task)
        if not needs_names or data.task_names is None or B.shape[1:] != (len(data.task_names),):
            return B
        named = as_matrix(B, "y")
        named.column_names = data.task_names
        return named

    def _keep(self, result: Result) -> Self:
        self.result_ = result
        self.intercept_ = np.atleast_1d(result.intercept) if is_classifier(self) else result.intercept
        self.n_iter_ = result.sweeps
        return self

    def _to_score(self, X: Any, y: Any, sample_weight: Any, **rows: Any) -> tuple[Any, Any, Any]:
        """y, the predictions and the weights, in one order."""
        X = as_data(X) if isinstance(X, str | os.PathLike) else X
        y, sample_weight, *rest = in_order_of(_axes(X)[0], y=y, sample_weight=sample_weight, **rows)
        return y, self.predict(X, **dict(zip(rows, rest, strict=True))), sample_weight

    def _predicted(self, method: str, X: Any, **rows: Any) -> Floats:
        """What this method of the result gives. `rows` are its `offset` and `covariates`."""
        check_is_fitted(self)
        self._check_scorer_gave(rows)
        if not _is_out_of_core(X, resolve_memory(self.memory)):
            _check_structure(X=X)
            labels, columns = _axes(X)
            rows = dict(zip(rows, in_order_of(labels, **rows), strict=True))
            finite = "allow-nan" if self.result_.impute else True
            X = validate_data(self, X, accept_sparse=("csc", "csr"), reset=False, ensure_all_finite=finite)
            X = as_matrix(X)
            # scikit-learn checks only names that are text.
            X.column_names = None if columns is None else columns.names
            rows = as_paired(X, labels, rows)
        return getattr(self.result_, method)(X, memory=self.memory, **rows)

    def _check_scorer_gave(self, rows: dict[str, Any]) -> None:
        """A search that scored without the offset would choose its model by the wrong predictions."""
        was_fitted_with = {
            "offset": self.result_.settings.get("offset"),
            "covariates": self.result_.covariates,
        }
        lacking = [name for name, had in was_fitted_with.items() if had and rows.get(name) is None]
        if lacking and is_called_by("sklearn.metrics"):
            advice = "call sklearn.set_config(enable_metadata_routing=True), and "
            advice *= not get_config()["enable_metadata_routing"]
            raise InputError(
                f"the model was fitted with {' and '.join(lacking)}, but is scored without; {advice}score "
                "with the estimator's own method (scoring=None): other scorers give predict only X"
            )


@parameters
class AtOneAlpha(SparseModel):
    alpha: Any = 0.01
    _: KW_ONLY
    nonzeros: Any = None
    warm_start: bool = False

    def _targets(self) -> dict[str, Any]:
        """What may stand in place of alpha."""
        return {"nonzeros": self.nonzeros}

    def _start(self) -> Result | None:
        return getattr(self, "result_", None) if self.warm_start else None

    def _solve(self, data: Training, B: Any, loss: Any, start: Result | None) -> Self:
        if targets := {name: value for name, value in self._targets().items() if value is not None}:
            B = self._named(B, data, by_task=next(iter(targets.values())))
            self._keep(solve(data.matrix, B, **targets, **self._options(data, loss)))
            self.alpha_ = self.result_.lam
            return self
        lam = self.alpha
        if not np.ndim(lam):
            lam = check_number("alpha", lam, at_least=0)
            check_size("alpha", lam, LARGEST_LAM)
        B = self._named(B, data, by_task=lam)
        return self._keep(solve(data.matrix, B, lam=lam, x0=start, **self._options(data, loss)))


@parameters
class OverAlphas(SparseModel):
    _: KW_ONLY
    alphas: Any = None
    n_alphas: int | None = None
    alpha_min_ratio: float | None = None
    max_nonzeros: int | None = None
    cv: Any = 5
    rule: str = "min"
    per_task: bool = False
    patience: int | str | None = "auto"

    def _cross_validate(self, data: Training, B: Any, loss: Any, strata: Array | None = None) -> Self:
        y, options = data.y if strata is None else strata, self._options(data, loss)
        splitter = check_cv(self.cv, y, classifier=is_classifier(self) or strata is not None)
        folds = list(splitter.split(np.zeros((y.shape[0], 1)), y, data.groups))
        for label in self.classes_.tolist() if is_classifier(self) and y.size == len(y) else ():
            members = (y.ravel() == label) & (options["sample_weight"] > 0)
            for fold in (k for k, (training, _) in enumerate(folds) if not members[training].any()):
                raise absent_class(repr(label), int(members.sum()), fold)
        self.cv_result_ = cross_validate(
            data.matrix,
            self._named(B, data),
            folds=folds,
            rule=self.rule,
            per_task=self.per_task,
            patience=self.patience,
            lams=self.alphas,
            n_lams=self.n_alphas,
            lam_min_ratio=self.alpha_min_ratio,
            max_nonzeros=self.max_nonzeros,
            **options,
        )
        self.alpha_, self.alphas_ = self.cv_result_.best.lam, self.cv_result_.lams
        self.loss_path_ = self.cv_result_.losses.mean(axis=2)
        return self._keep(self.cv_result_.best)


def _is_out_of_core(X: Any, memory: int) -> bool:
    """scikit-learn's checks would load or copy such a matrix whole, or ignore its mask and attributes."""
    library = type(X).__module__.partition(".")[0]
    kinds = str | os.PathLike | Matrix | np.memmap | np.ma.MaskedArray
    return isinstance(X, kinds) or library in _OWN_READERS or must_stream(X, memory)


def _check_structure(**arrays: Any) -> None:
    """Before scikit-learn converts them, which crashes on an index outside the shape."""
    for name, values in arrays.items():
        if sp.issparse(values):
            check_sparse(values, name)


def _axes(X: Any) -> tuple[Axis | None, Axis | None]:
    if isinstance(X, Matrix | Data):
        return rows_of(X), columns_of(X)
    return frame_axes(X) if has_index(X) else (None, None)


def _nested(prefix: str, value: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for field in fields(value) if is_dataclass(value) else ():
        name, inner = f"{prefix}__{field.name}", getattr(value, field.name)
        found |= {name: inner} | _nested(name, inner)
    return found


def _with_parameter(owner: Any, names: list[str], value: Any) -> Any:
    known = [field.name for field in fields(owner)] if is_dataclass(owner) else []
    if names[0] not in known:
        raise InputError(f"{owner!r} has no parameter {names[0]!r}; it has {', '.join(known) or 'none'}")
    inner = _with_parameter(getattr(owner, names[0]), names[1:], value) if names[1:] else value
    return replace(owner, **{names[0]: inner})
