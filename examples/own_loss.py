"""A loss of your own: log cosh, which is quadratic for small residuals and linear for outliers."""

import numpy as np

import bpiree_dist as bp


class LogCosh(bp.Loss):
    """A nonconvex loss is written the same way, without `convex`."""

    convex = True

    def value(self, z, b):
        return np.logaddexp(z - b, b - z) - np.log(2)

    def derivative(self, z, b):
        return np.tanh(z - b)


random = np.random.default_rng(0)
A = random.standard_normal((150, 600))
truth = np.zeros(600)
truth[[10, 200, 450]] = 2.0, -1.5, 1.0
b = A @ truth + 0.3 * random.standard_normal(150)
b[:10] += 30

for name, loss in (("squared", "squared"), ("log cosh", LogCosh())):
    result = bp.solve(A, b, loss=loss, penalty=bp.Lp(0.5), lam_ratio=0.2, intercept=True)
    error = np.linalg.norm(result.x - truth) / np.linalg.norm(truth)
    print(f"{name}: {result.nonzeros} nonzeros (truly 3), error {error:.1%}")
