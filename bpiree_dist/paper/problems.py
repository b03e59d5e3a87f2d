"""Seeded generators of the paper's two examples (its Section 5).

The paper does not say how the nonzeros of the true X are drawn. Here they are standard normal.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bpiree_dist.model.arrays import Floats
from bpiree_dist.penalties import Log, Lp, Penalty

NOISE = 1e-3

Conditioning = Literal["well", "ill", "ill-unscaled"]
Size = Literal["small", "large"]

_SIZES = {"small": (100, 500, 50, 10), "large": (300, 1000, 200, 20)}  # n, q, t and m


@dataclass(frozen=True)
class Example:
    """B = A·x_true + noise, with the paper's penalty, λ and count of blocks."""

    A: Floats
    B: Floats
    x_true: Floats
    penalty: Penalty
    lam: float
    blocks: int

    def objective(self, x: Floats) -> float:
        """F(x) = ½‖Ax − B‖² + penalty(x)."""
        return float(0.5 * np.sum((self.A @ x - self.B) ** 2) + self.penalty.value(x, self.lam).sum())

    def error(self, x: Floats) -> float:
        """The paper's relative error, ‖x − x_true‖/‖x‖."""
        return float(np.linalg.norm(x - self.x_true) / np.linalg.norm(x)) if x.any() else np.inf


def example_1(seed: int = 0, conditioning: Conditioning = "well", n: int = 1000, q: int = 3000) -> Example:
    """The log penalty on one task, with q/60 true nonzeros (50 at the paper's size).

    The ill-conditioned A has the singular values 1e-4 + (i − 1)/10. "ill-unscaled" is that matrix as the
    paper prints it; "ill" then scales its columns to norm 1, as in the well-conditioned case.
    """
    random = np.random.default_rng(seed)
    if conditioning == "well":
        A = _unit_columns(random.standard_normal((n, q)))
    else:
        left, right = (np.linalg.qr(random.standard_normal((rows, n)))[0] for rows in (n, q))
        A = (left * (1e-4 + np.arange(n) / 10)) @ right.T
        A = {"ill": _unit_columns(A), "ill-unscaled": A}[conditioning]
    x_true, B = _plant(random, A, tasks=1, nonzeros=max(1, q // 60))
    return Example(A, B[:, 0], x_true[:, 0], Log(0.1), lam=5e-4, blocks=1)


def example_2(seed: int = 0, size: Size = "small", eps: float = 0.0, tasks: int | None = None) -> Example:
    """The penalty λ(|x| + eps)^0.1 on many tasks, each with 0.02·q true nonzeros.

    (n, q, t) is (100, 500, 50) at the small size and (300, 1000, 200) at the large, unless `tasks` gives t.
    """
    n, q, t, blocks = _SIZES[size]
    random = np.random.default_rng(seed)
    A = _unit_columns(random.standard_normal((n, q)))
    x_true, B = _plant(random, A, tasks or t, nonzeros=q // 50)
    return Example(A, B, x_true, Lp(0.1, eps), lam=0.015, blocks=blocks)


def _unit_columns(A: Floats) -> Floats:
    return A / np.linalg.norm(A, axis=0)


def _plant(random: np.random.Generator, A: Floats, tasks: int, nonzeros: int) -> tuple[Floats, Floats]:
    x_true = np.zeros((A.shape[1], tasks))
    for column in x_true.T:
        column[random.choice(len(column), nonzeros, replace=False)] = random.standard_normal(nonzeros)
    return x_true, A @ x_true + NOISE * random.standard_normal((len(A), tasks))
