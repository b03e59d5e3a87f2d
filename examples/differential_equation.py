"""Find Lorenz's equations from a noisy trajectory: each derivative is a few of many candidate terms."""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp
from scipy.signal import savgol_filter
from sklearn.preprocessing import PolynomialFeatures

import bpiree_dist as bp


def lorenz(_, state):
    x, y, z = state
    return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z


step = 0.002
times = np.arange(0, 20, step)
trajectory = solve_ivp(lorenz, (0, 20), (-8, 7, 27), t_eval=times, rtol=1e-9).y.T
measured = trajectory + 0.1 * np.random.default_rng(0).standard_normal(trajectory.shape)

# One row in each window, since a criterion takes the rows to be independent.
window = 15
smooth = savgol_filter(measured, window, 3, axis=0)[window::window]
slopes = savgol_filter(measured, window, 3, deriv=1, delta=step, axis=0)[window::window]
candidates = PolynomialFeatures(3).set_output(transform="pandas")
terms = candidates.fit_transform(pd.DataFrame(smooth, columns=["x", "y", "z"]))
derivatives = pd.DataFrame(slopes, columns=["dx/dt", "dy/dt", "dz/dt"])

path = bp.solve_path(terms, derivatives, penalty=bp.L0(), standardize=True, lam_min_ratio=1e-7)
for derivative, own in path.select("ebic").table().groupby("task"):
    print(derivative, "=", " ".join(f"{row.value:+.2f} {row.feature}" for row in own.itertuples()))
