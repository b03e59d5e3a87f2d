"""The penalty λ·Σ h(g(x)) on some rows of X, with BPIREe-ℓp's smoothing where it applies."""

from dataclasses import dataclass

import numpy as np

from bpiree_dist.arrays import Floats
from bpiree_dist.errors import InputError
from bpiree_dist.methods.blockwise.guards import GuardedPenalty
from bpiree_dist.methods.blockwise.tables import Table
from bpiree_dist.model.checks import check_number
from bpiree_dist.model.magnitudes import Magnitude
from bpiree_dist.model.penalties import Lp, Penalty, Rows, penalty_code
from bpiree_dist.model.problem import Problem

_LEAST_EPS = 1e-100  # its square is a normal number, so no weight is infinite


def check_smoothing(eps0: float, mu: float) -> None:
    check_number("eps0", eps0, at_least=_LEAST_EPS, at_most=1 / _LEAST_EPS)
    check_number("mu", mu, above=0, below=1)


@dataclass(frozen=True)
class PenaltyTerm:
    penalty: Penalty
    g: Magnitude
    lam: float
    positive: bool
    joins_tasks: bool
    """Whether g has one value a row."""
    power: float | None
    """For exact ℓp, the p of the smoothed penalty λ(|x| + ε²)^p. None where there is no ε."""
    eps0: float
    mu: float

    @classmethod
    def create(cls, problem: Problem, lam: float, tasks: int, eps0: float, mu: float) -> "PenaltyTerm":
        stated = problem.penalty
        inner = stated.penalty if isinstance(stated, Rows) else stated
        penalty = GuardedPenalty(stated) if penalty_code(stated) is None else stated
        joins_tasks = penalty.g.value(np.zeros((2, tasks))).shape[1] < tasks
        if problem.positive and joins_tasks and not isinstance(stated, Rows):
            raise InputError("positive=True cannot be honoured with a g of your own that joins the tasks")
        power = inner.p if type(inner) is Lp and inner.eps == 0 else None
        return cls(penalty, penalty.g, lam, problem.positive, joins_tasks, power, float(eps0), float(mu))

    def first_smoothing(self, tasks: int) -> Table | None:
        """ε² at the start."""
        return None if self.power is None else Table.filled(1 if self.joins_tasks else tasks, self.eps0**2)

    def weights(self, x: Floats, smoothing: Floats | None, factor: Floats | None, alpha: float) -> Floats:
        """α·w, where w = λ·h′(g(x)), or under smoothing λp·(|x| + ε²)^(p−1)."""
        if self.power is None or smoothing is None:
            weights = self.penalty.weight(x, self.lam) * alpha
        else:
            weights = (self.g.value(x) + smoothing) ** (self.power - 1.0) * (alpha * self.lam * self.power)
        return weights if factor is None else weights * factor

    def total(self, x: Floats, smoothing: Floats | None, factor: Floats | None) -> float:
        """The penalty on these rows: the smoothed one where ε² is given."""
        if self.power is None or smoothing is None:
            return _weighted_sum(self.penalty.value(x, self.lam), factor)
        return self.lam * _weighted_sum((self.g.value(x) + smoothing) ** self.power, factor)

    def prox(self, v: Floats, weights: Floats) -> Floats:
        """The minimiser of ½‖x − v‖² + Σ weights·g(x), over x ≥ 0 where that is asked for."""
        if not self.positive:
            return self.g.prox(v, weights)
        if self.joins_tasks:
            return self.g.prox(np.maximum(v, 0.0), weights)
        return np.maximum(self.g.prox(v, weights), 0.0)

    def sharpen(self, x: Floats, smoothing: Floats, factor: Floats | None) -> tuple[Floats, float, float]:
        """ε² ← μ·ε² where x is not zero. Returns the new ε², and the smoothed penalty before and after."""
        assert self.power is not None
        size = self.g.value(x)
        nonzero = (size != 0).ravel().nonzero()[0]
        levels = (size + smoothing) ** self.power
        before = _weighted_sum(levels, factor)
        shrunk = np.maximum(self.mu * smoothing.take(nonzero), _LEAST_EPS**2)
        sharper = smoothing.copy()
        sharper.put(nonzero, shrunk)
        levels.put(nonzero, (size.take(nonzero) + shrunk) ** self.power)
        return sharper, self.lam * before, self.lam * _weighted_sum(levels, factor)


def _weighted_sum(values: Floats, factor: Floats | None) -> float:
    return float(np.add.reduce(values if factor is None else values * factor, axis=None))
