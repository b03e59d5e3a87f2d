"""Approximate the residuals along one path by mixes of terms that are cheaper to multiply with A."""

import math
from typing import NamedTuple

import numpy as np

from bpiree_dist.model.arrays import Array, Floats

# The bound on the error that is aimed at, in standard deviations of a gradient that is only noise.
_BYTES_SLACK, _BASIS_SLACK = 0.1, 0.4


class Sketch(NamedTuple):
    terms: Array
    """(terms, width, n)."""
    mix: Floats
    """(width, residuals, terms)."""

    def combine(self, images: Array) -> Floats:
        """From the terms or their products, (terms, width, size), to the residuals' or theirs."""
        return (self.mix @ images.swapaxes(0, 1)).swapaxes(0, 1)


def in_bytes(residuals: Floats, scales: Floats) -> Sketch:
    """Each residual is the last one plus a term or two of one byte a row. Errors count times `scales`."""
    terms, units, used, rounded = [], [], [], np.zeros(residuals.shape[1:])
    for residual in residuals:
        enough = _BYTES_SLACK * np.linalg.norm(residual * scales) / math.sqrt(len(scales))
        for _ in range(2):
            lost = residual - rounded
            units.append(np.maximum(np.abs(lost).max(axis=1), 1e-290) / 127)
            terms.append(np.rint(lost / units[-1][:, None]).astype(np.int8))
            rounded += terms[-1] * units[-1][:, None]
            if np.linalg.norm((residual - rounded) * scales) <= enough:
                break
        used.append(len(terms))
    is_used = np.arange(len(terms)) < np.array(used)[:, None]
    return Sketch(np.array(terms), is_used * np.transpose(units)[:, None])


def in_a_basis(residuals: Floats, scales: Floats) -> Sketch:
    """Residuals change smoothly with λ, so a few leading singular vectors come close to them all."""
    count, width, n = residuals.shape
    lines = (residuals * scales).reshape(count, -1)
    lines /= np.maximum(np.abs(lines).max(), 1e-290)
    values, vectors = np.linalg.eigh(lines @ lines.T)
    squares = (np.maximum(values, 0.0) * vectors**2).cumsum(axis=1)  # of the errors, as more are left out
    left_out = int((squares <= _BASIS_SLACK**2 / n * squares[:, -1:]).all(axis=0).sum())
    mix = vectors[:, min(left_out, count - 1) :]
    return Sketch(np.tensordot(mix.T, residuals, 1), np.broadcast_to(mix, (width, *mix.shape)))
