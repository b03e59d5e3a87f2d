"""BPIREe for the squared loss in plain NumPy, written from the paper and sharing no code with the package."""

import numpy as np


def lp(p, eps):
    return (lambda u: (u + eps) ** p), (lambda u: p * (u + eps) ** (p - 1))


def log(eps):
    return (lambda u: np.log1p(u / eps)), (lambda u: 1 / (u + eps))


def block_norms(A, blocks):
    return [np.linalg.norm(A[:, block], 2) ** 2 for block in blocks]


def iterates(
    A, B, penalty, lam, blocks, order, *, rule="fista", gamma=1, delta=0.9, eps0=0, mu=None, norms=None,
    redo=True, restart=None,
):  # fmt: skip
    """Step the blocks in this order, and yield (X, ε) after each step. `mu` switches on BPIREe-ℓp."""
    h, h_prime = penalty
    norms = norms or block_norms(A, blocks)
    X, previous = np.zeros((2, A.shape[1], B.shape[1]))
    eps = np.full_like(X, eps0)
    R, t, count = -B, [1.0] * len(blocks), [0] * len(blocks)
    for j in order:
        block, alpha = blocks[j], 1 / (gamma * norms[j])
        Aj, x = A[:, block], X[block].copy()
        smoothing = eps[block] ** 2 if mu else 0
        t_next = (1 + np.sqrt(1 + 4 * t[j] ** 2)) / 2
        theory = delta if gamma == 1 else delta * (gamma - 1) / (2 * (gamma + 1))
        u = np.abs(x) + smoothing
        w, before = lam * h_prime(u), 0.5 * np.vdot(R, R) + lam * h(u).sum()
        for beta in ({"fista": (t[j] - 1) / t_next, "theory": theory, "none": 0}[rule], 0):
            x_hat = x + beta * (x - previous[block])
            v = x_hat - alpha * (Aj.T @ (R + Aj @ (x_hat - x)))
            x_new = np.sign(v) * np.maximum(np.abs(v) - alpha * w, 0)
            R_new = R + Aj @ (x_new - x)
            if not redo or 0.5 * np.vdot(R_new, R_new) + lam * h(np.abs(x_new) + smoothing).sum() <= before:
                break
        previous[block], X[block], R = x, x_new, R_new
        count[j] += 1
        t[j] = 1.0 if restart and count[j] % restart == 0 else t_next
        if mu:
            eps[block] = np.where(x_new != 0, np.sqrt(mu) * eps[block], eps[block])
        yield X, eps
