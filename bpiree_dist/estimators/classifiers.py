"""Sparse logistic regression as scikit-learn estimators."""

from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import log_expit, log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import column_or_1d

from bpiree_dist.errors import InputError
from bpiree_dist.estimators.base import AtOneAlpha, OverAlphas, SparseModel, parameters
from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.model.checks import check_number


@parameters
class _Classifier(ClassifierMixin, SparseModel):
    _: KW_ONLY
    class_weight: dict[Any, float] | str | None = None

    def decision_function(self, X: Any) -> Floats:
        """The log-odds of `classes_[1]`; beyond two classes, of each class against the rest."""
        return self._linear_predictor(X)

    def predict(self, X: Any) -> Array:
        z = self.decision_function(X)
        if self._label_dtype is not None:
            return (z > 0).astype(self._label_dtype)
        return self.classes_[(z > 0).astype(np.intp) if z.ndim == 1 else z.argmax(axis=1)]

    def predict_log_proba(self, X: Any) -> Floats:
        z = self.decision_function(X)
        if z.ndim == 1:
            return log_expit(np.column_stack([-z, z]))
        return log_softmax(log_expit(z), axis=1) if self._label_dtype is None else log_expit(z)

    def predict_proba(self, X: Any) -> Floats:
        """One column a class. One-vs-rest probabilities are scaled to sum to 1; those of labels are not."""
        return np.exp(self.predict_log_proba(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy, with rows paired as in `fit`."""
        return super().score(*self._to_score(X, y, sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def _as_tasks(self, y: Array, weights: Floats) -> tuple[Any, dict[str, Any]]:
        """B, of zeros and ones, and the solver's options. Sets `classes_`."""
        check_classification_targets(y)
        self._label_dtype = y.dtype if type_of_target(y) == "multilabel-indicator" else None
        if self._label_dtype is not None:
            if self.class_weight is not None:
                raise InputError("class_weight needs one class a row, but y holds several labels a row")
            if not np.isin(y, (0, 1)).all():
                raise InputError("a y with several columns must hold only 0 and 1")
            self.classes_ = np.arange(y.shape[1])
            return y.astype(np.int8), self._options("logistic", weights)
        classes, codes = np.unique(column_or_1d(y, warn=True), return_inverse=True)
        weights = weights * self._class_weights(classes, np.bincount(codes, weights))[codes]
        present = np.flatnonzero(np.bincount(codes, weights))  # a row of weight zero is as good as absent
        if len(present) < 2:
            raise InputError(
                f"a classifier needs two or more classes, but y has {len(present)} class with weight"
            )
        self.classes_ = classes[present]
        B = pd.DataFrame(codes[:, None] == present, columns=list(map(str, self.classes_)), dtype=np.int8)
        return (B.to_numpy()[:, 1] if len(present) == 2 else B), self._options("logistic", weights)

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
    of a 0/1 matrix y. `class_weight` is a dict or "balanced". The other parameters and the fitted
    attributes are those of `SparseRegressor`, with `classes_`.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """X may also be a store or a file."""
        start = self._start()
        matrix, y, weights, _ = self._training_data(X, y, sample_weight)
        return self._solve(matrix, *self._as_tasks(y, weights), start)


@parameters
class SparseClassifierCV(_Classifier, OverAlphas):
    """`SparseClassifier` with `alpha` chosen by the held-out logistic loss, as in `SparseRegressorCV`.

    A number of folds is stratified by class.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """X may also be a store or a file. `groups` go to the splitter."""
        matrix, y, weights, groups = self._training_data(X, y, sample_weight, groups)
        return self._cross_validate(matrix, *self._as_tasks(y, weights), y, groups)
