"""Unmix spectra: each pixel is a blend of a few materials, in shares that sum to one."""

import numpy as np

import bpiree_dist as bp

bands, materials, pixels = 100, 60, 100
rng = np.random.default_rng(0)
library = 0.5 + 0.02 * rng.standard_normal((bands, materials)).cumsum(axis=0)  # smooth, and much alike
shares = np.zeros((materials, pixels))
for pixel in shares.T:
    pixel[rng.choice(6, 3, replace=False)] = rng.dirichlet(np.ones(3))  # the scene has six materials
spectra = library @ shares + 0.015 * rng.standard_normal((bands, pixels))

fits = {
    "no penalty": (bp.L1(), 0),  # the lasso could add nothing: the sum of the shares is fixed
    "ℓ0.5": (bp.Lp(0.5), 0.002),
    "ℓ0.5 on rows": (bp.Rows(bp.Lp(0.5)), 0.02),
}
for name, (penalty, lam) in fits.items():
    found = bp.solve(library, spectra, positive=True, sum_to=1, penalty=penalty, lam=lam).x
    decibels = 20 * np.log10(np.linalg.norm(shares) / np.linalg.norm(found - shares))
    print(f"{name:12} {decibels:4.1f} dB, with {found.any(axis=1).sum()} materials in the scene")
