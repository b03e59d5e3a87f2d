"""A loss of your own: sparse Poisson regression. It states no curvature, so steps come from backtracking."""

import numpy as np

import bpiree_dist as bp


class Poisson(bp.Loss):
    """Counts b with the mean exp(z). A nonconvex loss is written the same way, without `convex`."""

    convex = True

    def value(self, z, b):
        return np.exp(z) - b * z

    def derivative(self, z, b):
        return np.exp(z) - b


random = np.random.default_rng(0)
A = random.standard_normal((300, 600))
truth = np.zeros(600)
truth[[10, 200, 450]] = 0.6, -0.5, 0.4
counts = random.poisson(np.exp(1.0 + A @ truth))

result = bp.solve(A, counts, loss=Poisson(), penalty=bp.Log(0.1), lam=15, intercept=True, method=bp.BPIREe())

print(f"intercept {result.intercept:.2f} (truly 1), after {result.sweeps} sweeps")
for column in np.flatnonzero(result.x):
    print(f"column {column}: {result.x[column]:5.2f} (truly {truth[column]:5.2f})")
