"""Information criteria. The lower, the better."""

import numpy as np
from scipy.special import gammaln

from bpiree_dist.errors import InputError
from bpiree_dist.losses import NAMED_LOSSES
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.checks import check_number
from bpiree_dist.model.result import ResultRecord
from bpiree_dist.model.sheets import parts_of, unassembled
from bpiree_dist.model.status import Status
from bpiree_dist.model.training import Training

CRITERIA = ("ebic", "bic", "aic")
_EXACT = 1e-14  # of the null loss: fits below it tie, so that the sparsest is chosen and not rounding error


def criterion_of(point: ResultRecord, name: str, gamma: float | None) -> Floats:
    """For each fit. It is infinite where the fit has no minimum, or as many coefficients as responses."""
    if not isinstance(name, str) or name not in CRITERIA:
        raise InputError(f"the criterion must be one of {', '.join(map(repr, CRITERIA))}, not {name!r}")
    if gamma is not None and name != "ebic":
        raise InputError(f"gamma belongs to 'ebic', and cannot be honoured under {name!r}")
    gamma = 1.0 if gamma is None else check_number("gamma", gamma, at_least=0)
    training, losses = point.known_losses()
    if point.loss_name is None:
        raise InputError("a loss of your own has no known likelihood, so choose its λ by cross_validate")
    loss = NAMED_LOSSES[point.loss_name]
    tasks_each = point.n_tasks // len(losses)

    n_coefficients = _count_coefficients(point, len(losses), loss.joins_tasks)
    mean_losses = losses / training.total_weights
    if loss.of_residual:  # the noise level is estimated too
        least = _EXACT * np.asarray(training.null_losses) / training.total_weights + 1e-300
        misfit = training.n_rows * tasks_each * np.log(2 * np.maximum(mean_losses, least) / tasks_each)
    else:
        misfit = (
            2 * training.n_rows * (mean_losses - np.asarray(training.least_losses) / training.total_weights)
        )
    values = misfit + n_coefficients * (2.0 if name == "aic" else np.log(training.n_rows))
    if name == "ebic":
        values += 2 * gamma * _log_choices(point, training, len(losses))

    n_free = bool(point.settings.get("intercept")) + len(point.covariate_names)
    is_saturated = n_coefficients >= np.maximum(training.n_rows - n_free, 1) * tasks_each
    has_no_minimum = point.statuses[: len(losses)] == Status.SEPARABLE
    return np.where(is_saturated | has_no_minimum, np.inf, values)


def _count_coefficients(point: ResultRecord, n_fits: int, joins_classes: bool) -> Floats:
    """A feature that all the classes use has one fewer, since only their differences matter."""
    parts = list(parts_of(unassembled(point, "x_sparse")))
    counts = np.concatenate([np.diff(part.indptr) for part in parts], dtype=float)
    counts = counts.reshape(n_fits, -1).sum(axis=1)
    if joins_classes:
        uses = np.unique(np.concatenate([part.indices for part in parts]), return_counts=True)[1]
        counts -= np.count_nonzero(uses == point.n_tasks)
    return counts


def _log_choices(point: ResultRecord, training: Training, n_fits: int) -> Floats:
    """log C(q, k): of the number of supports of this size."""
    k = np.maximum(training.count_selected(unassembled(point, "x_sparse")) - training.n_unpenalised, 0)
    q = np.maximum(training.n_choices, k)
    return (gammaln(q + 1) - gammaln(k + 1) - gammaln(q - k + 1)).reshape(n_fits, -1).sum(axis=1)
