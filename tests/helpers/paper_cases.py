"""Small problems, and a way to hold a run in hand, for the tests of BPIREe and its baselines."""

import warnings
from contextlib import contextmanager

import numpy as np

import bpiree_dist as bp
from bpiree_dist.fitting.driver import make_goal
from bpiree_dist.fitting.options import parse_options
from bpiree_dist.fitting.preparation import prepare
from bpiree_dist.runtime.local import LocalRuntime


def planted(seed=0, n=30, q=47, tasks=3, nonzeros=3, noise=0.01):
    random = np.random.default_rng(seed)
    A = random.standard_normal((n, q)) / np.sqrt(n)
    X = np.zeros((q, tasks))
    for column in X.T:
        column[random.choice(q, nonzeros, replace=False)] = random.choice([-1, 1], nonzeros) * 1.5
    return A, A @ X + noise * random.standard_normal((n, tasks))


def for_sweeps(A, B, sweeps, **options):
    """Solve for this many sweeps, unless a fixed point comes first."""
    with warnings.catch_warnings(action="ignore", category=bp.ConvergenceWarning):
        return bp.solve(A, B, tol=0, max_sweeps=sweeps, progress=False, **options)


@contextmanager
def started(A, B, penalty, lam, method, threads=1, **options):
    prepared = prepare(A, B, penalty, parse_options(options))
    with LocalRuntime(prepared.problem, prepared.memory, threads) as runtime:
        yield method.start(prepared.problem, prepared.response, make_goal(prepared, (lam,), False), runtime)


class LogCosh(bp.Loss):
    """Convex, and with no stated curvature."""

    convex = True

    def value(self, z, b):
        return np.logaddexp(z - b, b - z) - np.log(2)

    def derivative(self, z, b):
        return np.tanh(z - b)


class Welsch(bp.Loss):
    """Nonconvex, and with no stated curvature."""

    def value(self, z, b):
        return 4 * (1 - np.exp(-((z - b) ** 2) / 8))

    def derivative(self, z, b):
        return (z - b) * np.exp(-((z - b) ** 2) / 8)


class Arctangent(bp.Penalty):
    def h(self, u):
        return np.arctan(u)

    def h_prime(self, u):
        return 1 / (1 + u**2)
