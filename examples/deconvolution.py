"""Find the reflections in a seismic trace, knowing only the wavelet and the level of the noise."""

import numpy as np
import scipy.sparse as sp

import bpiree_dist as bp

samples, reflections, noise = 1000, 25, 0.03
lags = np.arange(-20, 21)
phase = (0.1 * np.pi * lags) ** 2
wavelet = (1 - 2 * phase) * np.exp(-phase)  # Ricker's
convolution = sp.diags_array(list(wavelet), offsets=lags, shape=(samples, samples))

rng = np.random.default_rng(0)
earth = np.zeros(samples)
earth[rng.choice(samples, reflections, replace=False)] = rng.uniform(0.3, 1, reflections)
earth *= rng.choice([-1, 1], samples)
trace = convolution @ earth + noise * rng.standard_normal(samples)

for name, penalty in {"lasso": bp.L1(), "ℓ0.5": bp.Lp(0.5)}.items():
    found = bp.solve(convolution, trace, penalty=penalty, noise=noise)
    decibels = 20 * np.log10(np.linalg.norm(earth) / np.linalg.norm(found.x - earth))
    print(f"{name:6} {decibels:4.1f} dB, with {found.nonzeros} reflections for the true {reflections}")
