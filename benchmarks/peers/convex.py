"""A convex job, its objective in plain NumPy, and the race against peers at matched F.

A fit is a list with one (X, intercept) for each λ, where X is sparse and has a column for each task or class.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import logsumexp, xlogy

import bpiree_dist as bp
from peers.run import MATCHED, rounded


@dataclass
class Job:
    """The lasso: over entries, over groups of `group` neighbouring columns, or over rows for many classes."""

    name: str
    A: Any
    B: np.ndarray
    loss: str = "squared"
    intercept: bool = False
    group: int = 1
    lams: list[float] = field(default_factory=list)

    def with_grid(self, run, count, last):
        """The grid is given in advance, so that no side may stop early."""
        top = run.remember(["λ_max", self.name], self._lam_max)
        self.lams = rounded(top * np.geomspace(1, last, count))
        return self

    @property
    def options(self):
        penalty = bp.Groups(bp.L1(), self.group) if self.group > 1 else bp.L1()
        penalty = bp.Rows(penalty) if self.loss == "multinomial" else penalty
        return {"loss": self.loss, "penalty": penalty, "intercept": self.intercept}

    @property
    def mean_lams(self):
        """λ for a peer whose squared loss is a mean."""
        return np.array(self.lams) / (len(self.B) if self.loss == "squared" else 1)

    def objectives(self, fit):
        stacked = sp.hstack([sp.csc_array(X) for X, _ in fit], format="csr")
        used = np.flatnonzero(np.diff(stacked.indptr))
        fitted = sum(
            np.asarray(self.A[:, part], float) @ stacked[part].toarray()
            for part in np.array_split(used, len(used) // 200 + 1)
        )
        return [
            float(self._loss(Z + intercept) + lam * self._norm(X))
            for lam, (X, intercept), Z in zip(self.lams, fit, np.hsplit(fitted, len(fit)), strict=True)
        ]

    def _norm(self, X):
        if self.group == 1 and self.loss != "multinomial":
            return abs(X).sum()
        blocks = X.toarray().reshape(X.shape[0] // self.group, -1)
        return np.sqrt(self.group) * np.linalg.norm(blocks, axis=1).sum()

    def _loss(self, Z):
        B, z = self.B, Z[:, 0]
        match self.loss:
            case "squared":
                return ((Z - B.reshape(Z.shape)) ** 2).sum() / 2
            case "logistic":
                return np.mean(np.logaddexp(0, z) - B * z)
            case "poisson":  # half the deviance, which is positive, so that ratios mean something
                return np.mean(np.exp(z) - B * z + xlogy(B, B) - B)
            case "multinomial":
                return np.mean(logsumexp(Z, axis=1) - Z[np.arange(len(B)), B])
            case "cox":  # no two times are tied
                order = np.argsort(-B[:, 0])
                return np.mean(B[order, 1] * (np.logaddexp.accumulate(z[order]) - z[order]))

    def _lam_max(self):
        B, (n, q) = self.B, self.A.shape
        if self.loss == "cox":
            order, residual = np.argsort(B[:, 0]), B[:, 1].copy()
            residual[order] -= np.cumsum(B[order, 1] / np.arange(n, 0, -1))
        else:
            residual = np.eye(B.max() + 1)[B] if self.loss == "multinomial" else B
            residual = residual - self.intercept * residual.mean(axis=0)
        gradient = np.concatenate([self.A[:, j : j + 50].T.astype(float) @ residual for j in range(0, q, 50)])
        largest = np.linalg.norm(gradient.reshape(q // self.group, -1), axis=1).max() / np.sqrt(self.group)
        return float(largest if self.loss == "squared" else largest / n)


class Peer(NamedTuple):
    """`fit(tol, limit)` gives the seconds and the fit. After `limit` seconds it may give up, with no fit."""

    name: str
    fit: Callable
    tolerances: Sequence[float]


def attempt(job, peer, tol, limit=np.inf):
    seconds, fit = peer.fit(tol, limit)
    return {"seconds": seconds, "objectives": fit and job.objectives(fit)}


def attempt_key(job, peer, tol):
    return [peer.name, job.name, job.lams, tol]


def race(run, job, peers, seconds, fit):
    """Our time beside that of the fastest peer, at its loosest tolerance that matches our F at every λ."""
    ours, limit, finishers = np.array(job.objectives(fit)), np.inf, []

    patience = min(60, max(10, 3 * seconds))  # a peer that is so far behind gets no tighter tolerance

    def matches(answer):
        return bool(answer["objectives"]) and (answer["objectives"] <= ours * (1 + MATCHED)).all()

    for peer in peers:
        for tol in peer.tolerances:
            key, measure = attempt_key(job, peer, tol), partial(attempt, job, peer, tol, limit)
            answer = run.remember(key, measure)
            if matches(answer) or answer["seconds"] > min(limit, patience):
                break
        if answer["objectives"] and answer["seconds"] <= limit:
            finishers.append((peer.name, tol, key, partial(attempt, job, peer, tol)))
        if matches(answer):
            limit = min(limit, 1.5 * answer["seconds"])
    # A peer that was far behind when its tolerance was found is not timed again.
    close = [
        (name, tol, run.renew(key, measure))
        for name, tol, key, measure in finishers
        if run.recall(key)["seconds"] <= limit
    ]
    name, tol, answer = min(close, key=lambda entry: (not matches(entry[2]), entry[2]["seconds"]))
    return {
        "peer": name if matches(answer) else f"{name}, F not matched",
        "_tol": tol,
        "peer, s": answer["seconds"],
        "times faster": answer["seconds"] / seconds,
        "F ÷ peer's": float((ours / answer["objectives"]).max()),
    }
