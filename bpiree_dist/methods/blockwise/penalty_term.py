"""The penalty λ·Σ h(g(x)) on some rows of X, with BPIREe-ℓp's smoothing where it applies."""

import math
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

LEAST_EPS = 1e-100  # its square is a normal number, so no weight is infinite


def check_smoothing(eps0: float, mu: float) -> None:
    check_number("eps0", eps0, at_least=LEAST_EPS, at_most=1 / LEAST_EPS)
    check_number("mu", mu, above=0, below=1)


@dataclass(frozen=True)
class PenaltyTerm:
    penalty: Penalty
    g: Magnitude
    lam: float
    positive: bool
    joins_tasks: bool
    """Whether g has one value a row."""
    smoothed: Penalty | None
    """For exact ℓp, the penalty whose h is taken at g(x) + ε². None where there is no ε."""
    eps0: float
    mu: float

    @classmethod
    def create(cls, problem: Problem, lam: float, tasks: int, eps0: float, mu: float) -> "PenaltyTerm":
        stated = problem.penalty
        inner = stated.penalty if isinstance(stated, Rows) else stated
        is_shipped = penalty_code(stated) is not None
        penalty = stated if is_shipped else GuardedPenalty(stated)
        joins_tasks = penalty.g.value(np.zeros((2, tasks))).shape[1] < tasks
        if problem.positive and joins_tasks and not isinstance(stated, Rows):
            raise InputError("positive=True cannot be honoured with a g of your own that joins the tasks")
        smoothed = (inner if is_shipped else penalty) if isinstance(inner, Lp) and inner.eps == 0 else None
        return cls(penalty, penalty.g, lam, problem.positive, joins_tasks, smoothed, eps0, mu)

    def first_eps(self, tasks: int) -> Table | None:
        return None if self.smoothed is None else Table.filled(1 if self.joins_tasks else tasks, self.eps0)

    def weights(self, x: Floats, eps: Floats | None, factor: Floats | None, alpha: float) -> Floats:
        """α·w, where w = λ·h′(g(x)), or under smoothing λp·(|x| + ε²)^(p−1)."""
        if self.smoothed is None or eps is None:
            weights = self.penalty.weight(x, self.lam) * alpha
        else:
            weights = self.smoothed.h_prime(self.g.value(x) + eps * eps) * (self.lam * alpha)
        return weights if factor is None else weights * factor

    def total(self, x: Floats, eps: Floats | None, factor: Floats | None) -> float:
        """The penalty on these rows; with `eps`, the smoothed one."""
        if self.smoothed is None or eps is None:
            values, lam = self.penalty.value(x, self.lam), 1.0
        else:
            values, lam = self.smoothed.h(self.g.value(x) + eps * eps), self.lam
        return lam * float((values if factor is None else values * factor).sum())

    def prox(self, v: Floats, weights: Floats) -> Floats:
        """The minimiser of ½‖x − v‖² + Σ weights·g(x), over x ≥ 0 where that is asked for."""
        if not self.positive:
            return self.g.prox(v, weights)
        if self.joins_tasks:
            return self.g.prox(np.maximum(v, 0.0), weights)
        return np.maximum(self.g.prox(v, weights), 0.0)

    def sharpen(self, x: Floats, eps: Floats) -> Floats:
        """ε ← √μ·ε where x is not zero: the paper's update of the smoothing."""
        nonzero = x.any(axis=1, keepdims=True) if self.joins_tasks else x != 0
        return np.where(nonzero, np.maximum(eps * math.sqrt(self.mu), LEAST_EPS), eps)
