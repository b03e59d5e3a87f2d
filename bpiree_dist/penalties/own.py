"""Users' own h and g: wrapped, so that a wrong return value is an error that names the function."""

from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.checks import check_returned
from bpiree_dist.penalties.base import Penalty, innermost
from bpiree_dist.penalties.magnitudes import Magnitude, RowNorm
from bpiree_dist.penalties.rows import Rows


class GuardedMagnitude(Magnitude):
    def __init__(self, g: Magnitude) -> None:
        if not isinstance(g, Magnitude):
            raise InputError(f"a penalty's g must be an instance of a subclass of Magnitude, not {g!r}")
        self._g = g

    def value(self, x: Floats) -> Floats:
        result = check_returned(self._g, "value", self._g.value(x.copy()), x.shape, (len(x), 1))
        if (result < 0).any():
            raise InputError(
                f"{type(self._g).__name__}.value returned {result.min():g}, but g must not be negative"
            )
        return result

    def prox(self, v: Floats, weight: Floats) -> Floats:
        return check_returned(self._g, "prox", self._g.prox(v, weight), v.shape)


class GuardedPenalty(Penalty):
    def __init__(self, penalty: Penalty) -> None:
        self._penalty = penalty
        self._inner = innermost(penalty)
        g = GuardedMagnitude(self._inner.g)
        self._g = RowNorm(g) if isinstance(penalty, Rows) else g

    @property
    def g(self) -> Magnitude:
        return self._g

    def h(self, u: Floats) -> Floats:
        return check_returned(self._inner, "h", self._inner.h(u.copy()), u.shape)

    def h_prime(self, u: Floats) -> Floats:
        result = check_returned(self._inner, "h_prime", self._inner.h_prime(u.copy()), u.shape)
        if (result < 0).any():
            name = type(self._inner).__name__
            raise InputError(f"{name}.h_prime returned {result.min():g}, but h must be increasing")
        return result

    def value(self, x: Floats, lam: float) -> Floats:
        return (
            super().value(x, lam) if is_plain(self._inner, "value", "_level") else self._own("value", x, lam)
        )

    def weight(self, x: Floats, lam: float) -> Floats:
        return (
            super().weight(x, lam)
            if is_plain(self._inner, "weight", "_slope")
            else self._own("weight", x, lam)
        )

    def _own(self, name: str, x: Floats, lam: float) -> Floats:
        return check_returned(
            self._inner, name, getattr(self._penalty, name)(x.copy(), lam), self.g.value(x).shape
        )


def is_plain(penalty: Penalty, *names: str) -> bool:
    """Whether these methods come from h and h′. A subclass of MCP, for one, has no h."""
    return all(getattr(type(penalty), name) is getattr(Penalty, name) for name in names)
