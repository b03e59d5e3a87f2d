"""Screen a block's columns with rounded residuals, and recheck all that this leaves in doubt.

By Cauchy and Schwarz, rounding moves a gradient by at most the column's norm times that of the error. So
every column that is in the support or might leave zero gets its exact product, and no answer changes.

A rounded residual is a sum of terms of one byte a row. Along a path it is the last one plus a term or two.
"""

import math

import numpy as np

from bpiree_dist.methods.working_set.columns import Frame
from bpiree_dist.methods.working_set.examine import Probes
from bpiree_dist.methods.working_set.hessian import Shape
from bpiree_dist.methods.working_set.moves import Levels
from bpiree_dist.methods.working_set.quadratic.problem import block_sizes
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.block import Block
from bpiree_dist.model.problem import Problem

_SLACK = 0.1  # the bound on the error, in standard deviations of a gradient that is only noise


class Screen:
    def __init__(self, problem: Problem, probes: Probes, shape: Shape, fits: Indices) -> None:
        """`fits` tells which probes lie on one path."""
        self._problem, self._probes, self._shape = problem, probes, shape
        count, width, n = probes.residuals.shape
        self._sums, self._lost_sums = np.empty((2, count, width, 1))
        self._errors, self._spans = np.empty(count), np.empty((count, 2), np.int64)
        """A probe's residual is the sum of the terms in its span."""
        terms, units, rounded = [], [], np.zeros((width, n))
        for k, residuals in enumerate(probes.residuals):
            weights = problem.weights(int(probes.weightings[k]))
            scales = np.sqrt(1.0 / np.where(weights > 0, weights, np.inf))
            if not (k and fits[k] == fits[k - 1]):
                first, rounded[:] = len(terms), 0.0
            lost, enough = residuals - rounded, _SLACK * np.linalg.norm(residuals * scales) / math.sqrt(n)
            for _ in range(2):
                units.append(np.maximum(np.abs(lost).max(axis=1, keepdims=True), 1e-290) / 127)
                with np.errstate(invalid="ignore"):  # `intercept_moves` catches what is not finite
                    terms.append(np.rint(lost / units[-1]).astype(np.int8))
                    rounded += terms[-1] * units[-1]
                    lost = residuals - rounded
                self._errors[k], self._spans[k] = np.linalg.norm(lost * scales), (first, len(terms))
                if self._errors[k] <= enough:
                    break
            self._sums[k], self._lost_sums[k] = (
                each.sum(axis=1, keepdims=True) for each in (residuals, lost)
            )
        self._terms, self._units = np.array(terms), np.array(units)

    def products(
        self, block: Block, places: Indices, part: slice, frames: dict[int, Frame], x: Floats
    ) -> Floats:
        """residuals @ block[:, places] for these probes, in the shape of their x."""
        probes, (count, width, size) = self._probes, x.shape
        products, in_doubt = self._rounded_products(block, part)[:, :, places], np.empty((count, size), bool)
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

    def _rounded_products(self, block: Block, part: slice) -> Floats:
        start, stop = self._spans[part.start, 0], self._spans[part.stop - 1, 1]
        terms, spans = self._terms[start:stop], (self._spans[part] - start).tolist()
        products = block.correlate_bytes(terms.reshape(-1, terms.shape[2])).reshape(*terms.shape[:2], -1)
        products *= self._units[start:stop]
        for first, last in dict(spans).items():
            products[first:last].cumsum(axis=0, out=products[first:last])
        return products[[last - 1 for _, last in spans]]

    def _in_doubt(self, run: slice, frame: Frame, gradient: Floats) -> Floats:
        probes, penalty = self._probes, self._problem.compiled_penalty
        levels = Levels.at(probes.lams[run], probes.curvatures[run])
        thresholds = levels.thresholds(penalty, frame.norm, frame.factor)[levels.of_point]
        pulls = block_sizes(self._shape.by_block(gradient), frame.starts).max(axis=1)
        slack = 1.01 * self._errors[run, None] * np.sqrt(frame.norm)
        return (pulls + slack >= thresholds).repeat(np.diff(frame.starts), axis=1)
