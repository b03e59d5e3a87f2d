"""An h of your own: the arctangent penalty, which hardly shrinks large coefficients."""

from dataclasses import dataclass

import numpy as np

import bpiree_dist as bp


@dataclass(frozen=True)
class Arctangent(bp.Penalty):
    """λ·width·arctan(|x|/width). h must be concave and increasing."""

    width: float

    def h(self, u):
        return self.width * np.arctan(u / self.width)

    def h_prime(self, u):
        return 1 / (1 + (u / self.width) ** 2)


random = np.random.default_rng(0)
A = random.standard_normal((100, 400)) / 10
truth = np.zeros(400)
truth[random.choice(400, 12, replace=False)] = random.choice([-1, 1], 12)
b = A @ truth + 0.01 * random.standard_normal(100)

for penalty in (bp.L1(), Arctangent(0.2)):
    result = bp.solve(A, b, penalty=penalty, lam=0.05)
    error = np.linalg.norm(result.x - truth) / np.linalg.norm(truth)
    print(f"{penalty}: {np.count_nonzero(result.x)} nonzeros (truly 12), error {error:.1%}")
