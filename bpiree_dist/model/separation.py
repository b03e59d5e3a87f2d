"""Recognise a logistic fit that has no finite minimum."""

import numpy as np

from bpiree_dist.model.arrays import Floats


def is_separable(direction: Floats, classes: Floats, weights: Floats | None = None) -> bool:
    """Whether moving the predictions along `direction` helps some row and harms none.

    Give the part of the prediction that the penalty does not restrain: the intercept plus the entries
    whose weight is zero. `classes` are −1 and +1.
    """
    margins = direction * classes if weights is None else (direction * classes)[weights > 0]
    return bool(margins.max() > 0 and margins.min() >= -1e-9 * np.abs(margins).max())
