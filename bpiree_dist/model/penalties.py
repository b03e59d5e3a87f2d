"""Penalties λ·h(g(x)): h is concave and increasing, and g is convex (|x| unless stated)."""

from dataclasses import dataclass

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.model import codes
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.checks import check_number
from bpiree_dist.model.magnitudes import Absolute, AbsolutePlusSquare, Magnitude, RowNorm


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
        from bpiree_dist.kernels.penalties import prox_each

        code = penalty_code(self)
        if code is None:
            raise InputError(f"the exact prox of {type(self).__name__} is not known")
        points, steps = np.broadcast_arrays(np.asarray(v, dtype=float), np.asarray(step, dtype=float))
        out = points.flatten()
        prox_each(code, float(lam), out, steps.flatten())
        return out.reshape(points.shape)

    def _level(self, u: Floats, lam: float) -> Floats:
        return lam * self.h(u)

    def _slope(self, u: Floats, lam: float) -> Floats:
        return lam * self.h_prime(u)

    def _code(self) -> codes.PenaltyCode | None:
        return None


@dataclass(frozen=True)
class L1(Penalty):
    """λ|x|, the lasso."""

    def h(self, u: Floats) -> Floats:
        return u

    def h_prime(self, u: Floats) -> Floats:
        return np.ones_like(u)

    def _code(self) -> codes.PenaltyCode:
        return codes.ELASTIC_NET, 1.0, 0.0


@dataclass(frozen=True)
class ElasticNet(L1):
    """λ(l1_ratio·|x| + (1 − l1_ratio)·x²/2)."""

    l1_ratio: float = 0.5

    def __post_init__(self) -> None:
        check_number("l1_ratio", self.l1_ratio, above=0, at_most=1)

    @property
    def g(self) -> Magnitude:
        return AbsolutePlusSquare(self.l1_ratio)

    def _code(self) -> codes.PenaltyCode:
        return codes.ELASTIC_NET, float(self.l1_ratio), 1.0 - self.l1_ratio


@dataclass(frozen=True)
class Lp(Penalty):
    """λ(|x| + eps)^p, for 0 < p < 1."""

    p: float = 0.5
    eps: float = 0.0

    def __post_init__(self) -> None:
        check_number("p", self.p, above=0, below=1)
        check_number("eps", self.eps, at_least=0)

    def h(self, u: Floats) -> Floats:
        return (u + self.eps) ** self.p

    def h_prime(self, u: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return self.p * (u + self.eps) ** (self.p - 1.0)

    def _code(self) -> codes.PenaltyCode:
        return codes.LP, float(self.p), float(self.eps)


@dataclass(frozen=True)
class Log(Penalty):
    """λ·log(1 + |x|/eps)."""

    eps: float = 0.1

    def __post_init__(self) -> None:
        check_number("eps", self.eps, above=0)

    def h(self, u: Floats) -> Floats:
        return np.log1p(u / self.eps)

    def h_prime(self, u: Floats) -> Floats:
        return 1.0 / (u + self.eps)

    def _code(self) -> codes.PenaltyCode:
        return codes.LOG, float(self.eps), 0.0


@dataclass(frozen=True)
class MCP(Penalty):
    """λ|x| − x²/(2·gamma) up to |x| = gamma·λ, and constant beyond."""

    gamma: float = 3.0

    def __post_init__(self) -> None:
        check_number("MCP's gamma", self.gamma, above=0)

    def _level(self, u: Floats, lam: float) -> Floats:
        capped = np.minimum(u, self.gamma * lam)
        return capped * (lam - capped / (2.0 * self.gamma))

    def _slope(self, u: Floats, lam: float) -> Floats:
        return np.maximum(lam - u / self.gamma, 0.0)

    def _code(self) -> codes.PenaltyCode:
        return codes.MCP, float(self.gamma), 0.0


@dataclass(frozen=True)
class SCAD(Penalty):
    """λ|x| up to |x| = λ; then the slope falls evenly, to reach zero at |x| = gamma·λ."""

    gamma: float = 3.7

    def __post_init__(self) -> None:
        check_number("SCAD's gamma", self.gamma, above=2)

    def _level(self, u: Floats, lam: float) -> Floats:
        capped = np.minimum(u, self.gamma * lam)
        return lam * capped - np.maximum(capped - lam, 0.0) ** 2 / (2.0 * (self.gamma - 1.0))

    def _slope(self, u: Floats, lam: float) -> Floats:
        return np.clip((self.gamma * lam - u) / (self.gamma - 1.0), 0.0, lam)

    def _code(self) -> codes.PenaltyCode:
        return codes.SCAD, float(self.gamma), 0.0


@dataclass(frozen=True)
class Rows(Penalty):
    """A penalty on the 2-norm of each row of X, so that the tasks share their features."""

    penalty: Penalty

    def __post_init__(self) -> None:
        if not isinstance(self.penalty, Penalty) or isinstance(self.penalty, Rows):
            raise InputError(f"Rows takes a penalty on entries, such as Lp(0.5), not {self.penalty!r}")

    @property
    def g(self) -> Magnitude:
        return RowNorm(self.penalty.g)

    def prox(self, v: Floats, step: Floats | float, lam: float) -> Floats:
        norm = np.linalg.norm(v, axis=-1, keepdims=True)
        return v * (self.penalty.prox(norm, step, lam) / np.where(norm > 0, norm, 1.0))

    def _level(self, u: Floats, lam: float) -> Floats:
        return self.penalty._level(u, lam)

    def _slope(self, u: Floats, lam: float) -> Floats:
        return self.penalty._slope(u, lam)

    def _code(self) -> codes.PenaltyCode | None:
        return penalty_code(self.penalty)


def penalty_code(penalty: Penalty) -> codes.PenaltyCode | None:
    """How compiled loops know a shipped penalty. A subclass may compute anything, so it has no code."""
    return penalty._code() if type(penalty).__module__ == __name__ else None
