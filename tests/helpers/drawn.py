"""Losses, penalties, storage and options drawn at random, and a check of each fit in plain NumPy."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

import bpiree_dist as bp
from helpers.objective import Objective
from helpers.paper_cases import LogCosh
from helpers.truth import PENALTIES

LOSSES = ["squared", "logistic", "huber", "cauchy", "poisson", "multinomial", "cox", "logcosh"]
TYPES = {
    "normal": ["f8", "f4"],
    "correlated": ["f8", "f4"],
    "scattered": ["f8", "f4"],
    "counts": ["f8", "i2", "i4", "u1", "i8"],
    "genotypes": ["i1", "u1", "f4", "genotype", "genotype"],
    "indicators": ["?", "i1"],
}


def draw_matrix(rng, kind, n, q):
    """Its values are exact in each of the kind's `TYPES`."""
    A = rng.standard_normal((n, q))
    if kind == "normal":
        A = A * rng.lognormal(0, 0.7, q) + rng.choice([0, 2])
    elif kind == "correlated":
        A = 0.4 * A + rng.standard_normal((n, 3))[:, np.arange(q) % 3]
    elif kind == "scattered":
        A = A * (rng.random((n, q)) < 0.2)
    elif kind == "counts":
        A = rng.poisson(rng.uniform(0.3, 4, q), (n, q))
    else:
        A = rng.binomial(2 if kind == "genotypes" else 1, rng.uniform(0.1, 0.5, q), (n, q))
    if rng.random() < 0.2:
        A[:, -1] = A[:, 0]
    if rng.random() < 0.2:
        A[:, -2] = rng.integers(2)
    return A.astype(np.float32).astype(float)


def draw_responses(rng, loss, A, tasks):
    n = len(A)
    Z = (A[:, :4] - A[:, :4].mean(axis=0)) @ rng.standard_normal((4, tasks))
    Z *= rng.choice([0.7, 1.5]) / Z.std()
    if loss == "cox":
        time = rng.exponential(np.exp(-Z[:, 0]))
        return np.c_[np.ceil((8 if rng.random() < 0.5 else 1e4) * time), rng.random(n) < 0.7]
    if loss == "multinomial":
        return (Z + rng.gumbel(size=Z.shape)).argmax(axis=1)
    if loss == "logistic":
        B = 1.0 * (rng.logistic(size=Z.shape) < Z - rng.choice([0, 1]))
    elif loss == "poisson":
        B = 1.0 * rng.poisson(np.exp(np.clip(Z / 2, -3, 3) + rng.choice([-0.5, 2])))
    else:
        B = 2 * Z + 0.5 * rng.standard_t(3, Z.shape) + rng.choice([0, 3])
    return B if tasks > 1 else B[:, 0]


def draw_penalty(rng, q):
    """With the group of each column."""
    penalty = PENALTIES[rng.integers(len(PENALTIES))]
    labels = np.arange(q)
    if rng.random() < 0.3:
        labels = labels // 3 if rng.random() < 0.5 else rng.integers(q // 2, size=q)
        penalty = bp.Groups(penalty, labels)
    return bp.Rows(penalty) if rng.random() < 0.3 else penalty, labels


def draw_options(rng, loss, n, labels, tasks):
    q = len(labels)
    factors = rng.uniform(0.3, 3, q)
    factors[labels[3]] *= rng.random() < 0.7
    shares_and_values = {
        "intercept": (0.6 * (loss != "cox"), True),
        "standardize": (0.4, True),
        "sample_weight": (0.4, rng.lognormal(0, 1, n) if rng.random() < 0.5 else rng.integers(0, 4, n)),
        "offset": (0.25, rng.normal(0, 0.4, (n, tasks)).squeeze()),
        "covariates": (0.25, rng.normal(1, 1, (n, 2))),
        "penalty_factor": (0.3, factors[labels]),
        "positive": (0.2, True),
        "memory": (0.25, "1MB"),
    }
    return {name: value for name, (share, value) in shares_and_values.items() if rng.random() < share}


@dataclass
class Case:
    A: np.ndarray
    B: np.ndarray
    loss: str
    penalty: bp.Penalty
    options: dict
    dtype: str
    storage: str
    goal: dict

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng(seed)
        loss = LOSSES[seed % len(LOSSES)]
        n, q = [(61, 12), (90, 45), (50, 120), (300, 24)][rng.integers(4)]
        tasks = {"cox": 1, "multinomial": 3}.get(loss) or rng.choice([1, 1, 2, 3])
        kind = rng.choice(list(TYPES))
        A = draw_matrix(rng, kind, n, q)
        penalty, labels = draw_penalty(rng, q)
        options = draw_options(rng, loss, n, labels, tasks)
        options["threads"] = 1 if "memory" in options else int(rng.integers(1, 3))
        pool_size = rng.choice([None, None, 1, 5])
        options["method"] = bp.WorkingSet(pool_size=pool_size, search=rng.random() < 0.6)
        ratio = rng.choice([0.8, 0.4, 0.15])
        goal = {"lam_ratio": ratio} if rng.random() < 0.6 else {"n_lams": 4, "lam_min_ratio": ratio}
        if "lam_ratio" in goal and rng.random() < 0.35:
            x0 = rng.normal(0, 0.5, (q, tasks)).squeeze()
            x0 *= rng.random(x0.shape) < 0.1
            goal["x0"] = np.abs(x0) if "positive" in options else x0
        dtype = rng.choice(TYPES[kind])
        storage = "store" if dtype == "genotype" else rng.choice(["C", "F", "csc", "csr", "store"])
        return cls(A, draw_responses(rng, loss, A, tasks), loss, penalty, options, dtype, storage, goal)

    def stored(self, folder):
        if self.dtype == "genotype":
            return bp.convert(self.A, folder / "A", dtype="genotype", block_columns=16)
        A = self.A.astype(self.dtype)
        if self.storage == "store":
            return bp.convert(A, folder / "A", block_columns=16)
        if self.storage in ("csc", "csr"):
            return sp.csc_array(A).asformat(self.storage)
        return np.asarray(A, order=self.storage)

    def fit(self, folder):
        loss = LogCosh() if self.loss == "logcosh" else self.loss
        given = {"loss": loss, "penalty": self.penalty, **self.options, **self.goal}
        if "n_lams" in given:
            return list(bp.solve_path(self.stored(folder), self.B, **given))
        return [bp.solve(self.stored(folder), self.B, **given)]

    def check(self, result):
        objective = Objective(self.A, self.B, result, self.penalty, self.loss, **self.options)
        if result.status is bp.Status.SEPARABLE:
            assert self.loss in ("logistic", "multinomial", "cox", "poisson")
            is_unrestrained = "penalty_factor" in self.options or not np.all(result.lam)
            assert isinstance(objective.penalty, bp.MCP | bp.SCAD | bp.L0) or is_unrestrained
            return
        objective.assert_reported()
        assert result.converged, result.status
        objective.assert_stationary()
        if not objective.is_convex and objective.sum_to is None:
            objective.assert_no_jump(samples=40, most=4)
