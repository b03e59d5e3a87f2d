"""scikit-learn estimators."""

from bpiree_dist.estimators.classifiers import SparseClassifier, SparseClassifierCV
from bpiree_dist.estimators.regressors import SparseRegressor, SparseRegressorCV

__all__ = ["SparseClassifier", "SparseClassifierCV", "SparseRegressor", "SparseRegressorCV"]
