"""The penalty λ·Σ h(g(x)) on some rows of X, with BPIREe-ℓp's smoothing where it applies."""

from dataclasses import dataclass

import numpy as np

from bpiree_dist.core.blockwise import sharpen
from bpiree_dist.errors import InputError
from bpiree_dist.methods.blockwise.tables import Table
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.checks import check_number
from bpiree_dist.model.problem import Problem
from bpiree_dist.penalties import Lp, Penalty, Rows
from bpiree_dist.penalties.base import innermost, is_shipped
from bpiree_dist.penalties.magnitudes import Magnitude
from bpiree_dist.penalties.own import GuardedPenalty

_LEAST_EPS = 1e-100  # its square is a normal number, so no weight is infinite


def check_smoothing(eps0: float, mu: float) -> dict[str, float]:
    return {
        "eps0": check_number("eps0", eps0, at_least=_LEAST_EPS, at_most=1 / _LEAST_EPS),
        "mu": check_number("mu", mu, above=0, below=1),
    }


@dataclass(frozen=True)
class PenaltyTerm:
    penalty: Penalty
    g: Magnitude
    lam: float
    positive: bool
    joins_tasks: bool
    """Whether g has one value a row."""
    lp: Lp | None
    """The penalty, if it is ℓp. With eps = 0 it is smoothed to λ(|x| + ε²)^p, with one ε an entry."""
    weight_unit: float
    eps0: float
    mu: float

    @classmethod
    def create(cls, problem: Problem, lam: float, tasks: int, eps0: float, mu: float) -> PenaltyTerm:
        stated = problem.penalty
        inner = innermost(stated)
        penalty = stated if is_shipped(stated) else GuardedPenalty(stated)
        joins_tasks = penalty.g.value(np.zeros((2, tasks))).shape[1] < tasks
        if problem.positive and joins_tasks and not isinstance(stated, Rows):
            raise InputError("positive=True cannot be honoured with a g of your own that joins the tasks")
        lp = inner if type(inner) is Lp else None
        unit = 1.0 if lp is None else lam * lp.p
        return cls(penalty, penalty.g, lam, problem.positive, joins_tasks, lp, unit, eps0, mu)

    def first_smoothing(self, tasks: int) -> Table | None:
        """ε² at the start, where there is an ε."""
        if self.lp is None or self.lp.eps:
            return None
        return Table.filled(1 if self.joins_tasks else tasks, self.eps0**2)

    def weights(self, x: Floats, smoothing: Floats | None) -> Floats:
        """w = λ·h′(g(x)) over `weight_unit`. Under smoothing, w = λp·(|x| + ε²)^(p−1)."""
        if self.lp is None:
            return self.penalty.weight(x, self.lam)
        bases = self.g.value(x) + (self.lp.eps if smoothing is None else smoothing)
        return bases**self.lp.p / bases  # just as `settle` rounds it

    def total(self, x: Floats, smoothing: Floats | None, factor: Floats | None) -> float:
        """The penalty on these rows: the smoothed one where ε² is given."""
        if self.lp is None or smoothing is None:
            return _weighted_sum(self.penalty.value(x, self.lam), factor)
        return self.lam * _weighted_sum((self.g.value(x) + smoothing) ** self.lp.p, factor)

    def prox(self, v: Floats, weights: Floats) -> Floats:
        """The minimiser of ½‖x − v‖² + Σ weights·g(x), over x ≥ 0 where that is asked for."""
        if not self.positive:
            return self.g.prox(v, weights)
        if self.joins_tasks:
            return self.g.prox(np.maximum(v, 0.0), weights)
        return np.maximum(self.g.prox(v, weights), 0.0)

    def settle(
        self, x: Floats, smoothing: Floats | None, factor: Floats | None
    ) -> tuple[Floats | None, float, float, Floats | None]:
        """End a step at x: ε² ← μ·ε² where x is not zero.

        Returns the new ε², the penalty before and after that, and the next step's `weights` where they
        come almost free.
        """
        if self.lp is None:
            total = self.total(x, None, factor)
            return None, total, total, None
        if smoothing is None:
            bases = self.g.value(x)
            bases += self.lp.eps
            levels = bases**self.lp.p
            total = self.lam * _weighted_sum(levels, factor)
            return None, total, total, levels / bases
        sharper, bases = np.empty(smoothing.shape), np.empty((2, *smoothing.shape))
        size = self.g.value(x).ravel()
        sharpen(size, smoothing.ravel(), self.mu, _LEAST_EPS**2, sharper.ravel(), bases.reshape(2, -1))
        levels = bases**self.lp.p
        before, after = np.add.reduce(levels if factor is None else levels * factor, axis=(1, 2)).tolist()
        return sharper, self.lam * before, self.lam * after, levels[1] / bases[1]


def _weighted_sum(values: Floats, factor: Floats | None) -> float:
    return float(np.add.reduce(values if factor is None else values * factor, axis=None))
