"""Penalties λ·h(g(x)): h is concave and increasing, and g is convex (|x| unless stated)."""

from typing import ClassVar

from bpiree_dist.core import penalties as core
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Floats
from bpiree_dist.penalties.magnitudes import Absolute, Magnitude


class Penalty:
    """For a penalty of your own, subclass this with `h` and `h_prime`, and set `g` if it is not |x|."""

    @property
    def g(self) -> Magnitude:
        return Absolute()

    def h(self, u: Floats) -> Floats:
        raise InputError(f"the penalty {type(self).__name__} must define h(u)")

    def h_prime(self, u: Floats) -> Floats:
        raise InputError(f"the penalty {type(self).__name__} must define h_prime(u)")

    def value(self, x: Floats, lam: float) -> Floats:
        """The penalty on each entry of x (on each row, under `Rows`)."""
        return self._level(self.g.value(x), lam)

    def weight(self, x: Floats, lam: float) -> Floats:
        """The reweighting λ·h′(g(x))."""
        return self._slope(self.g.value(x), lam)

    def prox(self, v: Floats, step: Floats | float, lam: float) -> Floats:
        """The global minimiser of ½(x − v)² + step·penalty(x), entry by entry. Shipped penalties only."""
        raise InputError(f"the exact prox of {type(self).__name__} is not known")

    def _level(self, u: Floats, lam: float) -> Floats:
        return lam * self.h(u)

    def _slope(self, u: Floats, lam: float) -> Floats:
        return lam * self.h_prime(u)


class ProxPenalty(Penalty):
    """A shipped penalty: a frozen dataclass of numbers, whose formula and prox stand in the core."""

    named: ClassVar[dict[str, type[ProxPenalty]]] = {}

    def __init_subclass__(cls, name: str = "") -> None:
        if name:
            cls.named[name] = cls

    def compiled(self) -> core.Penalty:
        raise NotImplementedError

    def h(self, u: Floats) -> Floats:
        return self._terms(u, 1.0)[0]

    def h_prime(self, u: Floats) -> Floats:
        return self._terms(u, 1.0)[1]

    def prox(self, v: Floats, step: Floats | float, lam: float) -> Floats:
        return self.compiled().prox(v, step, lam) if is_shipped(self) else super().prox(v, step, lam)

    def _terms(self, u: Floats, lam: float) -> tuple[Floats, Floats]:
        formula = self.compiled()
        values, slopes = formula.evaluate(u, lam)
        return values + formula.at_zero(lam), slopes[()]


class KnottedPenalty(ProxPenalty):
    """One whose shape changes with λ, so that it is no multiple of an h."""

    h, h_prime = Penalty.h, Penalty.h_prime

    def _level(self, u: Floats, lam: float) -> Floats:
        return self._terms(u, lam)[0]

    def _slope(self, u: Floats, lam: float) -> Floats:
        return self._terms(u, lam)[1]


class NormPenalty(Penalty):
    """Another penalty, taken of the 2-norm of each block of coefficients."""

    penalty: Penalty

    def _level(self, u: Floats, lam: float) -> Floats:
        return self.penalty._level(u, lam)

    def _slope(self, u: Floats, lam: float) -> Floats:
        return self.penalty._slope(u, lam)


def innermost(penalty: Penalty) -> Penalty:
    """The penalty on a block's size, without any `Rows` or `Groups` around it."""
    return innermost(penalty.penalty) if isinstance(penalty, NormPenalty) else penalty


def is_shipped(penalty: Penalty) -> bool:
    """A subclass of a shipped penalty may compute anything, so it is not."""
    return type(innermost(penalty)) in ProxPenalty.named.values()
