"""Tasks that share their support, and budgets that cannot hold their residual."""

import numpy as np

from helpers.truth import regression


def shared_support(n=24, q=30, t=80, k=4, rho=0.6, noise=0.3, seed=0):
    """A and B."""
    random = np.random.default_rng(seed)
    A = regression(n, q, 1, seed=seed, rho=rho)[0] * random.uniform(0.5, 2, q) + 0.3
    signal = A[:, random.choice(q, k, replace=False)] @ (random.standard_normal((k, t)) + 0.7)
    return A, signal + noise * random.standard_normal((n, t))


def tight(B, share=0.9):
    """This share of the least budget under which `Rows` takes all of B at once."""
    return int(share * 16 * 8 * B.size)
