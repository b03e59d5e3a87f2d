"""scikit-learn estimators."""

from bpiree_dist.estimators.classifiers import SparseClassifier, SparseClassifierCV
from bpiree_dist.estimators.regressors import SparseRegressor, SparseRegressorCV
from bpiree_dist.estimators.survival import SparseCox, SparseCoxCV

__all__ = [
    "SparseClassifier",
    "SparseClassifierCV",
    "SparseCox",
    "SparseCoxCV",
    "SparseRegressor",
    "SparseRegressorCV",
]
