"""Information criteria. The lower, the better."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.special import gammaln

from bpiree_dist.errors import InputError
from bpiree_dist.losses import NAMED_LOSSES
from bpiree_dist.losses.base import ShippedLoss
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.checks import check_number
from bpiree_dist.model.result import ResultRecord
from bpiree_dist.model.sheets import Pieces, nonzeros_by_task, parts_of, unassembled
from bpiree_dist.model.status import Status
from bpiree_dist.model.training import Training

CRITERIA = ("ebic", "bic", "aic")
EXACT = 1e-14  # of the null loss: fits below it tie, so that the sparsest is chosen and not rounding error


def criterion_along(points: Sequence[ResultRecord], name: str, gamma: float | None) -> Floats:
    """(λ, fits). It is infinite where a fit has no minimum, or as many coefficients as responses."""
    if not isinstance(name, str) or name not in CRITERIA:
        raise InputError(f"the criterion must be one of {', '.join(map(repr, CRITERIA))}, not {name!r}")
    if gamma is not None and name != "ebic":
        raise InputError(f"gamma belongs to 'ebic', and cannot be honoured under {name!r}")
    gamma = 1.0 if gamma is None else check_number("gamma", gamma, at_least=0)
    first = points[0]
    training = first.known_losses()[0]
    if first.loss_name is None:
        raise InputError("a loss of your own has no known likelihood, so choose its λ by cross_validate")
    loss = NAMED_LOSSES[first.loss_name]
    losses = np.array([point.known_losses()[1] for point in points])
    tasks_each = first.n_tasks // losses.shape[1]

    def by_fit(by_task: Array) -> Array:
        return by_task.reshape(*losses.shape, -1).sum(axis=2)

    xs = [unassembled(point, "x_sparse") for point in points]
    n_coefficients = by_fit(np.array([nonzeros_by_task(x) for x in xs]))
    if loss.joins_tasks:
        n_coefficients -= np.array([[_count_shared(x)] for x in xs])
    values = _misfit(loss, losses, training, tasks_each)
    values += n_coefficients * (2.0 if name == "aic" else np.log(training.n_rows))
    if name == "ebic":
        selected = np.array([training.count_selected(x) for x in xs])
        values += 2 * gamma * by_fit(_log_choices(selected, training))

    n_free = bool(first.settings.get("intercept")) + len(first.covariate_names)
    values[n_coefficients >= np.maximum(training.n_rows - n_free, 1) * tasks_each] = np.inf
    for own, point in zip(values, points, strict=True):
        if not point.converged:
            own[point.statuses[: len(own)] == Status.SEPARABLE] = np.inf
    return values


def _misfit(loss: type[ShippedLoss], losses: Floats, training: Training, tasks_each: int) -> Floats:
    """−2·log(likelihood), but for a constant. Under a loss of the residual, its scale is estimated too."""
    if not loss.of_residual:
        return 2 * training.n_rows * (losses - np.asarray(training.least_losses)) / training.total_weights
    losses = np.maximum(losses, EXACT * np.asarray(training.null_losses) + 1e-300)
    return training.n_rows * tasks_each * np.log(2 * losses / (training.total_weights * tasks_each))


def _count_shared(x: sp.csc_array | Pieces) -> int:
    """The features that all the classes use. Each has a coefficient fewer: only differences matter."""
    uses = np.unique(np.concatenate([part.indices for part in parts_of(x)]), return_counts=True)[1]
    return int(np.count_nonzero(uses == x.shape[1]))


def _log_choices(selected: Indices, training: Training) -> Floats:
    """log C(q, k): of the number of supports of each size."""
    k = np.maximum(selected - training.n_unpenalised, 0)
    q = np.maximum(training.n_choices, k)
    return gammaln(q + 1) - gammaln(k + 1) - gammaln(q - k + 1)
