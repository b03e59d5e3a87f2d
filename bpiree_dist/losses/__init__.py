"""Losses, one a file."""

from bpiree_dist.errors import InputError
from bpiree_dist.losses.base import Loss as Loss
from bpiree_dist.losses.base import ShippedLoss
from bpiree_dist.losses.cauchy import Cauchy as Cauchy
from bpiree_dist.losses.cox import Cox as Cox
from bpiree_dist.losses.huber import Huber as Huber
from bpiree_dist.losses.logistic import Logistic as Logistic
from bpiree_dist.losses.multinomial import Multinomial as Multinomial
from bpiree_dist.losses.poisson import Poisson as Poisson
from bpiree_dist.losses.squared import Squared as Squared

NAMED_LOSSES = dict(ShippedLoss.named)


def as_loss(loss: object) -> Loss:
    if isinstance(loss, Loss):
        return loss
    if isinstance(loss, str) and loss in NAMED_LOSSES:
        return NAMED_LOSSES[loss]()
    raise InputError(f"loss must be one of {', '.join(NAMED_LOSSES)}, or a Loss object, not {loss!r}")
