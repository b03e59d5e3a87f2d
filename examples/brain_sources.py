"""Locate brain sources from simulated MEG: Rows(Lp(0.5)) beside the lasso, Rows(L1()).

python examples/brain_sources.py [PICTURE]

Neighbouring sources look almost alike to the sensors, so the lasso smears each over several places.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import bpiree_dist as bp


def cap(count):
    """Points spread evenly over the upper half of the unit sphere."""
    height, angle = (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - np.sqrt(5))
    return np.c_[np.sqrt(1 - height**2) * np.cos(angle), np.sqrt(1 - height**2) * np.sin(angle), height]


def from_above(points):
    """A map on which equal areas of the sphere stay equal."""
    return (points[:, :2] / np.sqrt(1 + points[:, 2:])).T


# The lead field: the radial magnetic field of a current dipole, 3 cm under a helmet of sensors.
rng = np.random.default_rng(0)
sensors, places = cap(150), cap(1500)
dipoles = np.cross(places, [0.0, 1.0, 0.2])
apart = 0.11 * sensors[:, None] - 0.08 * places
A = np.einsum("spk,sk->sp", np.cross(dipoles, apart), sensors) / np.linalg.norm(apart, axis=2) ** 3
A /= np.linalg.norm(A, axis=0)

# Each instant is a task, and Rows makes all instants share their sources.
active, seconds = rng.choice(len(places), size=5, replace=False), np.linspace(0, 0.3, 40)
courses = np.sin(2 * np.pi * rng.uniform(4, 12, (5, 1)) * seconds + rng.uniform(0, 6, (5, 1)))
B = A[:, active] @ courses
B += 0.2 * B.std() * rng.standard_normal(B.shape)

figure, axes = plt.subplots(1, 2, figsize=(9, 5.5), layout="constrained")
for ax, name, penalty in zip(axes, ("ℓ0.5", "lasso"), (bp.Lp(0.5), bp.L1()), strict=True):
    X = bp.solve(A, B, penalty=bp.Rows(penalty), lam_ratio=0.05).x
    strength = np.linalg.norm(X, axis=1) / np.linalg.norm(courses, axis=1).mean()
    found = np.flatnonzero(strength)
    error = np.linalg.norm(X[active] - courses) / np.linalg.norm(courses)
    title = f"{name}: {len(found)} sources, with {np.isin(active, found).sum()} of the 5 true ones"
    print(f"{title}; their time courses are {error:.0%} off")

    ax.scatter(*from_above(places), s=2, color="0.85")
    ax.scatter(*from_above(places[active]), s=300, facecolor="none", edgecolor="black", label="true")
    ax.scatter(
        *from_above(places[found]), s=8 + 120 * strength[found], color="C3", label="found, by strength"
    )
    ax.set(title=title, aspect="equal")
    ax.set_axis_off()
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)

if len(sys.argv) > 1:
    figure.savefig(sys.argv[1])
else:
    plt.show()
