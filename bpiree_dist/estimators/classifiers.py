"""Sparse logistic regression as scikit-learn estimators."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import column_or_1d

from bpiree_dist.data.spelling import warn_of_spellings
from bpiree_dist.errors import InputError
from bpiree_dist.estimators.base import (
    ROW_METADATA,
    AtOneAlpha,
    OverAlphas,
    SparseModel,
    Training,
    parameters,
)
from bpiree_dist.losses import NAMED_LOSSES, Loss, as_loss
from bpiree_dist.losses.own import as_shipped
from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.model.checks import check_number


@parameters
class _Classifier(ClassifierMixin, SparseModel):
    _: KW_ONLY
    class_weight: dict[Any, float] | str | None = None
    loss: str | Loss = "logistic"

    __metadata_request__decision_function = ROW_METADATA
    __metadata_request__predict_log_proba = ROW_METADATA
    __metadata_request__predict_proba = ROW_METADATA

    def decision_function(
        self, X: Any, *, offset: Any = None, covariates: Any = None, **options: Any
    ) -> Floats:
        """The log-odds of `classes_[1]`; beyond two classes, a score for each.

        Here and in the other predictions, `offset` and `covariates` are those of these rows.
        """
        return self._predicted("predict", X, offset=offset, covariates=covariates, **options)

    def predict(self, X: Any, *, offset: Any = None, covariates: Any = None, **options: Any) -> Array:
        z = self.decision_function(X, offset=offset, covariates=covariates, **options)
        if self._label_dtype is not None:
            return (z > 0).astype(self._label_dtype)
        return self.classes_[(z > 0).astype(np.intp) if z.ndim == 1 else z.argmax(axis=1)]

    def predict_log_proba(
        self, X: Any, *, offset: Any = None, covariates: Any = None, **options: Any
    ) -> Floats:
        z = self.decision_function(X, offset=offset, covariates=covariates, **options)
        if z.ndim == 1:
            return log_expit(np.column_stack([-z, z]))
        if NAMED_LOSSES[self.result_.loss_name or "logistic"].joins_tasks:
            return log_softmax(z, axis=1)
        return log_softmax(log_expit(z), axis=1) if self._label_dtype is None else log_expit(z)

    def predict_proba(self, X: Any, *, offset: Any = None, covariates: Any = None, **options: Any) -> Floats:
        """One column a class. One-vs-rest probabilities are scaled to sum to 1; those of labels are not."""
        return np.exp(self.predict_log_proba(X, offset=offset, covariates=covariates, **options))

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
        """The accuracy, with rows paired as in `fit`."""
        y, predicted, sample_weight = self._to_score(
            X, y, sample_weight, offset=offset, covariates=covariates, **options
        )
        return accuracy_score(y, predicted, sample_weight=sample_weight)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        loss = NAMED_LOSSES.get(self.loss) if isinstance(self.loss, str) else self.loss
        tags.classifier_tags.multi_label = not getattr(loss, "joins_tasks", False)
        return tags

    def _as_tasks(self, data: Training) -> tuple[Training, Any, str | Loss]:
        """The data under the classes' weights, B and the loss. Sets `classes_`."""
        y, weights, loss = data.y, data.weights, as_shipped(as_loss(self.loss))
        if not loss.labels:
            raise InputError(f"a classifier's loss must be 'logistic' or 'multinomial', not {self.loss!r}")
        check_classification_targets(y)
        self._label_dtype = y.dtype if type_of_target(y) == "multilabel-indicator" else None
        if self._label_dtype is not None:
            if self.class_weight is not None or loss.joins_tasks:
                name = f"the {loss.name} loss" if loss.joins_tasks else "class_weight"
                raise InputError(f"{name} needs one class a row, but y holds several labels a row")
            if not np.isin(y, (0, 1)).all():
                raise InputError("a y with several columns must hold only 0 and 1")
            self.classes_ = np.arange(y.shape[1])
            return data, y.astype(np.int8), self.loss
        classes, codes = np.unique(column_or_1d(y, warn=True), return_inverse=True)
        weights = weights * self._class_weights(classes, np.bincount(codes, weights))[codes]
        present = np.flatnonzero(np.bincount(codes, weights))  # a row of weight zero is as good as absent
        if len(present) < 2:
            raise InputError(
                f"a classifier needs two or more classes, but y has {len(present)} class with weight"
            )
        self.classes_ = classes[present]
        data, names = data._replace(weights=weights), list(map(str, self.classes_))
        if len(present) == 2 or not loss.joins_tasks:  # otherwise the solver sees the labels
            warn_of_spellings("y", names)
        if len(present) == 2:
            return data, (codes == present[1]).astype(np.int8), "logistic" if loss.joins_tasks else self.loss
        if loss.joins_tasks:  # an empty label would be read as a gap
            return (
                data,
                (codes if "" in names or classes.dtype.kind not in "iufOU" else classes[codes]),
                self.loss,
            )
        return data, pd.DataFrame(codes[:, None] == present, columns=names, dtype=np.int8), self.loss

    def _class_weights(self, classes: Array, totals: Array) -> Array:
        if self.class_weight == "balanced":
            return 1.0 / np.where(totals > 0, totals, 1.0)
        given = {} if self.class_weight is None else self.class_weight
        if not isinstance(given, dict):
            raise InputError(f"class_weight must be None, 'balanced' or a dict, not {given!r}")
        labels = classes.tolist()
        if (unknown := [key for key in given if key not in labels]) and any(
            key not in given for key in labels
        ):
            raise InputError(f"class_weight names {unknown}, but the classes of y are {labels}")
        return np.array(
            [check_number(f"class_weight[{key!r}]", given.get(key, 1), at_least=0) for key in labels]
        )


@parameters
class SparseClassifier(_Classifier, AtOneAlpha):
    """Minimise the mean logistic loss + penalty(w), with the penalty's λ set to `alpha`.

    More than two classes are fitted one against the rest, as the tasks of one run; so are the columns
    of a 0/1 matrix y. With `loss="multinomial"` they are fitted together, and two classes as before.
    `class_weight` is a dict or "balanced". The other parameters and the fitted attributes
    are those of `SparseRegressor`, with `classes_` and without `noise`.
    """

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, offset: Any = None, covariates: Any = None
    ) -> Self:
        """X may also be a store or a file."""
        start = self._start()
        data = self._training_data(X, y, sample_weight, offset=offset, covariates=covariates)
        return self._solve(*self._as_tasks(data), start)


@parameters
class SparseClassifierCV(_Classifier, OverAlphas):
    """`SparseClassifier` with `alpha` chosen by the held-out logistic loss, as in `SparseRegressorCV`.

    A number of folds is stratified by class.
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
        """X may also be a store or a file. `groups` go to the splitter."""
        data = self._training_data(X, y, sample_weight, groups, offset=offset, covariates=covariates)
        return self._cross_validate(*self._as_tasks(data))
