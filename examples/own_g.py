"""A g of your own: a magnitude under which a negative coefficient costs more than a positive one."""

from dataclasses import dataclass

import numpy as np

import bpiree_dist as bp


@dataclass(frozen=True)
class Lopsided(bp.Magnitude):
    """g(x) = x where x ≥ 0, and −cost·x below. g must be convex and never negative."""

    cost: float

    def value(self, x):
        return np.maximum(x, -self.cost * x)

    def prox(self, v, weight):
        return v - np.clip(v, -self.cost * weight, weight)


class LopsidedLog(bp.Log):
    """The log penalty's h, on that g."""

    g = Lopsided(cost=5)


random = np.random.default_rng(0)
A = random.standard_normal((60, 400)) / np.sqrt(60)
truth = np.zeros(400)
truth[random.choice(400, 18, replace=False)] = random.uniform(0.5, 1.5, 18)
b = A @ truth + 0.01 * random.standard_normal(60)

for penalty in (bp.Log(1.0), LopsidedLog(1.0)):
    result = bp.solve(A, b, penalty=penalty, lam=0.03, method=bp.BPIREe(blocks=8))
    error = np.linalg.norm(result.x - truth) / np.linalg.norm(truth)
    print(f"{penalty}: {np.sum(result.x < 0)} negative coefficients (truly none), error {error:.1%}")
