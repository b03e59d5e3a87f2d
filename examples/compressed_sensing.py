"""Recover sparse signals from few measurements: ℓ0.5 still succeeds where ℓ1 has begun to fail."""

import numpy as np

import bpiree_dist as bp

measurements, length, signals = 64, 256, 10
rng = np.random.default_rng(0)
A = rng.standard_normal((measurements, length)) / np.sqrt(measurements)

print(f"Signals of length {length} recovered to within 1% from {measurements} measurements, of {signals}:")
print("nonzeros   ℓ1  ℓ0.5")
for nonzeros in (12, 18, 24):
    X = np.zeros((length, signals))
    for signal in X.T:
        signal[rng.choice(length, size=nonzeros, replace=False)] = rng.standard_normal(nonzeros)
    recovered = []
    for penalty in (bp.L1(), bp.Lp(0.5)):
        # The signals are the tasks of one run. With no noise, λ is almost nothing.
        found = bp.solve(A, A @ X, penalty=penalty, lam=1e-4).x
        recovered.append(np.sum(np.linalg.norm(found - X, axis=0) < 0.01 * np.linalg.norm(X, axis=0)))
    print(f"{nonzeros:8} {recovered[0]:4} {recovered[1]:5}")
