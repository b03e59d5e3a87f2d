"""Tie survival times that differ by rounding, once, for the fit, its folds, its scores and its baseline."""

import logging
from dataclasses import replace

import numpy as np

from bpiree_dist.data.matrices.adapters import as_matrix
from bpiree_dist.fitting.preparation import Prepared
from bpiree_dist.losses.cox import tie_times

logger = logging.getLogger("bpiree_dist")

_BEYOND_ROUNDING = 1e-4  # of the median time


def with_tied_times(prepared: Prepared) -> Prepared:
    loss = prepared.problem.loss_of
    if "time" not in loss.response_columns:
        return prepared
    b = prepared.response.tasks(0, 1)
    weights = prepared.problem.weights()
    loss.check(b, weights, 0)
    times = b[loss.response_columns.index("time")]
    tied = tie_times(times, weights > 0)
    if not (largest := (times - tied).max()):
        return prepared
    if largest > _BEYOND_ROUNDING * np.median(times[(weights > 0) & (times > 0)]):
        text = (
            "times up to %.3g apart are taken to differ by rounding, and are tied; if they truly differ, %s"
        )
        logger.warning(text, largest, "give their ranks instead")
    times[:] = tied
    return replace(prepared, response=replace(prepared.response, matrix=as_matrix(b.T, "B")))
