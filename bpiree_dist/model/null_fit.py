"""The best fit without any column of A."""

import numpy as np

from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.losses import Logistic, Loss, Squared


def null_intercepts(loss: Loss, responses: Floats, weights: Floats) -> Floats:
    """The constant that minimises a shipped loss, for each row of the (tasks, n) responses."""
    total = weights.sum()
    if isinstance(loss, Logistic):
        return np.log(((responses > 0) * weights).sum(axis=1) / ((responses < 0) * weights).sum(axis=1))
    if isinstance(loss, Squared):
        origin = responses[:, weights.argmax()]  # so that a constant response gives exactly that constant
        return origin + ((responses - origin[:, None]) * weights).sum(axis=1) / total
    # The robust losses: reweighted means, from the weighted median.
    order = np.argsort(responses, axis=1)
    middle = (np.cumsum(weights[order], axis=1) < 0.5 * total).sum(axis=1)
    tasks = np.arange(len(responses))
    centre = responses[tasks, order[tasks, middle]]
    for _ in range(100):
        gap = centre[:, None] - responses
        slope = loss.derivative(centre[:, None], responses)
        trust = np.divide(slope, gap, out=np.ones_like(gap), where=gap != 0)
        centre = centre - (slope * weights).sum(axis=1) / (trust * weights).sum(axis=1)
    return centre
