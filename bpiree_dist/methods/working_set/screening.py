"""Screen a block's columns with residuals rounded to 16 bits, and recheck all that this leaves in doubt.

By Cauchy and Schwarz, rounding moves a gradient by at most the column's norm times that of the error. So
every column that is in the support or might leave zero gets its exact product, and no answer changes.
"""

import numpy as np

from bpiree_dist.methods.working_set.columns import Frame
from bpiree_dist.methods.working_set.examine import Probes
from bpiree_dist.methods.working_set.hessian import Shape
from bpiree_dist.methods.working_set.quadratic.problem import block_sizes
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.block import SHORT, Block
from bpiree_dist.model.problem import Problem


class Screen:
    def __init__(self, problem: Problem, probes: Probes, shape: Shape) -> None:
        self._problem, self._probes, self._shape = problem, probes, shape
        count, width, _ = probes.residuals.shape
        self._rounded = np.empty(probes.residuals.shape, np.int16)
        self._units, self._sums, self._lost_sums = np.empty((3, count, width, 1))
        self._errors = np.empty(count)
        for k, residuals in enumerate(probes.residuals):
            weights = problem.weights(int(probes.weightings[k]))
            self._units[k] = np.maximum(np.abs(residuals).max(axis=1, keepdims=True), 1e-290) / SHORT
            with np.errstate(invalid="ignore"):  # `intercept_moves` catches what is not finite
                self._rounded[k] = np.rint(residuals / self._units[k])
                lost = residuals - self._rounded[k] * self._units[k]
            self._sums[k], self._lost_sums[k] = (
                each.sum(axis=1, keepdims=True) for each in (residuals, lost)
            )
            self._errors[k] = np.sqrt((lost * lost / np.where(weights > 0, weights, np.inf)).sum())

    def products(
        self, block: Block, places: Indices, part: slice, frames: dict[int, Frame], x: Floats
    ) -> Floats:
        """residuals @ block[:, places] for these probes, in the shape of their x."""
        probes, (count, width, size) = self._probes, x.shape
        products = block.correlate_short(self._rounded[part].reshape(count * width, -1))[:, places]
        products, in_doubt = products.reshape(x.shape) * self._units[part], np.empty((count, size), bool)
        for run in probes.runs(part):
            own, frame = (
                slice(run.start - part.start, run.stop - part.start),
                frames[probes.weightings[run.start]],
            )
            products[own] += self._lost_sums[run] * frame.centre
            in_doubt[own] = self._in_doubt(
                run, frame, (products[own] - self._sums[run] * frame.centre) * frame.unit
            )
        in_doubt |= x.any(axis=1)
        if len(columns := np.flatnonzero(in_doubt.any(axis=0))):
            exact = block.take(places[columns]).correlate(probes.residuals[part].reshape(count * width, -1))
            rough = products[:, :, columns]
            products[:, :, columns] = np.where(in_doubt[:, None, columns], exact.reshape(rough.shape), rough)
        return products

    def _in_doubt(self, run: slice, frame: Frame, gradient: Floats) -> Floats:
        probes, penalty = self._probes, self._problem.compiled_penalty
        curvature = probes.curvatures[run.start] * frame.norm
        thresholds = penalty.thresholds(float(probes.lams[run.start]), curvature, frame.factor)
        pulls = block_sizes(self._shape.by_block(gradient), frame.starts).max(axis=1)
        slack = 1.01 * self._errors[run, None] * np.sqrt(frame.norm)
        return (pulls + slack >= thresholds).repeat(np.diff(frame.starts), axis=1)
