"""Users' own losses, h and g, wrapped so that a wrong return value is an error that names the function."""

from typing import Any

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.losses import Loss
from bpiree_dist.model.magnitudes import Magnitude, RowNorm
from bpiree_dist.model.penalties import Penalty, Rows


def _checked(
    owner: object, name: str, result: Any, *shapes: tuple[int, ...], may_overflow: bool = False
) -> Floats:
    function = f"{type(owner).__name__}.{name}"
    array = np.asarray(result)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{function} must return an array of real numbers, not {result!r:.60}")
    if array.shape not in shapes:
        raise InputError(f"{function} returned the shape {array.shape}, where {shapes[0]} was expected")
    if not np.isfinite(array).all():
        if np.isnan(array).any():
            raise InputError(f"{function} returned NaN")
        if not may_overflow or array.min() == -np.inf:
            raise InputError(f"{function} returned infinity")
    return array.astype(np.float64, copy=False)


class GuardedLoss(Loss):
    """Its arguments are copies, so a function that works in place does no harm."""

    def __init__(self, loss: Loss) -> None:
        self._loss = loss

    def value(self, z: Floats, b: Floats) -> Floats:
        searching = (
            self._loss.curvature is None
        )  # backtracking may try a step so long that the loss overflows
        with np.errstate(over="ignore"):
            result = self._loss.value(z.copy(), b.copy())
        return _checked(self._loss, "value", result, z.shape, may_overflow=searching)

    def derivative(self, z: Floats, b: Floats) -> Floats:
        return _checked(self._loss, "derivative", self._loss.derivative(z.copy(), b.copy()), z.shape)


class GuardedMagnitude(Magnitude):
    def __init__(self, g: Magnitude) -> None:
        if not isinstance(g, Magnitude):
            raise InputError(f"a penalty's g must be an instance of a subclass of Magnitude, not {g!r}")
        self._g = g

    def value(self, x: Floats) -> Floats:
        result = _checked(self._g, "value", self._g.value(x.copy()), x.shape, (len(x), 1))
        if (result < 0).any():
            raise InputError(
                f"{type(self._g).__name__}.value returned {result.min():g}, but g must not be negative"
            )
        return result

    def prox(self, v: Floats, weight: Floats) -> Floats:
        return _checked(self._g, "prox", self._g.prox(v, weight), v.shape)


class GuardedPenalty(Penalty):
    def __init__(self, penalty: Penalty) -> None:
        self._penalty = penalty
        self._inner = penalty.penalty if isinstance(penalty, Rows) else penalty
        g = GuardedMagnitude(self._inner.g)
        self._g = RowNorm(g) if isinstance(penalty, Rows) else g

    @property
    def g(self) -> Magnitude:
        return self._g

    def h(self, u: Floats) -> Floats:
        return _checked(self._inner, "h", self._inner.h(u.copy()), u.shape)

    def h_prime(self, u: Floats) -> Floats:
        result = _checked(self._inner, "h_prime", self._inner.h_prime(u.copy()), u.shape)
        if (result < 0).any():
            name = type(self._inner).__name__
            raise InputError(f"{name}.h_prime returned {result.min():g}, but h must be increasing")
        return result

    def value(self, x: Floats, lam: float) -> Floats:
        return super().value(x, lam) if self._is_plain("value", "_level") else self._own("value", x, lam)

    def weight(self, x: Floats, lam: float) -> Floats:
        return super().weight(x, lam) if self._is_plain("weight", "_slope") else self._own("weight", x, lam)

    def _is_plain(self, *names: str) -> bool:
        """Whether these come from h and h′. A subclass of MCP, for one, has no h."""
        return all(getattr(type(self._inner), name) is getattr(Penalty, name) for name in names)

    def _own(self, name: str, x: Floats, lam: float) -> Floats:
        return _checked(self._inner, name, getattr(self._penalty, name)(x.copy(), lam), self.g.value(x).shape)
