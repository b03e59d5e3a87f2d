"""Screen a block's columns with sketches of the residuals, and recheck all that this leaves in doubt.

By Cauchy and Schwarz, a sketch moves a gradient by at most the column's norm times that of its error. So
every column that is in the support or might leave zero gets its exact product, and no answer changes.
"""

from itertools import pairwise

import numpy as np

from bpiree_dist.methods.working_set.columns import Frame
from bpiree_dist.methods.working_set.examine import Probes
from bpiree_dist.methods.working_set.hessian import Shape
from bpiree_dist.methods.working_set.moves import Levels
from bpiree_dist.methods.working_set.quadratic.problem import block_sizes
from bpiree_dist.methods.working_set.sketches import Sketch, in_a_basis, in_bytes
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.block import Block
from bpiree_dist.model.problem import Problem


class Screen:
    def __init__(self, problem: Problem, probes: Probes, shape: Shape, fits: Indices, bytewise: bool) -> None:
        """`fits` tells which probes lie on one path. Genotypes are best screened `bytewise`."""
        self._problem, self._probes, self._shape, self._bytewise = problem, probes, shape, bytewise
        self._sums = probes.residuals.sum(axis=2, keepdims=True)
        self._lost_sums, self._errors = np.empty(self._sums.shape), np.empty(len(fits))
        self._starts = np.flatnonzero(np.diff(fits, prepend=-1, append=-1))
        """Of the paths, among the probes."""
        self._sketches = []
        for path in (slice(*ends) for ends in pairwise(self._starts.tolist())):
            residuals, weights = probes.residuals[path], problem.weights(int(probes.weightings[path.start]))
            scales = np.sqrt(1.0 / np.where(weights > 0, weights, np.inf))
            self._sketches.append(sketch := (in_bytes if bytewise else in_a_basis)(residuals, scales))
            lost = residuals - sketch.combine(sketch.terms)
            self._lost_sums[path] = lost.sum(axis=2, keepdims=True)
            self._errors[path] = np.sqrt(np.square(lost * scales).sum(axis=(1, 2)))

    @property
    def pays(self) -> bool:
        return self._bytewise or sum(len(sketch.terms) for sketch in self._sketches) < 0.6 * len(self._errors)

    def products(
        self, block: Block, places: Indices, part: slice, frames: dict[int, Frame], x: Floats
    ) -> Floats:
        """residuals @ block[:, places] for these probes, in the shape of their x."""
        probes, (count, width, size) = self._probes, x.shape
        products, in_doubt = self._rough_products(block, part)[:, :, places], np.empty((count, size), bool)
        for run in probes.runs(part):
            own = slice(run.start - part.start, run.stop - part.start)
            frame = frames[probes.weightings[run.start]]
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

    def _rough_products(self, block: Block, part: slice) -> Floats:
        first, last = self._starts.searchsorted([part.start, part.stop - 1], side="right") - 1
        sketches = self._sketches[first : last + 1]
        terms = np.concatenate([sketch.terms for sketch in sketches])
        correlate = block.correlate_bytes if self._bytewise else block.correlate
        images = correlate(terms.reshape(-1, terms.shape[2])).reshape(*terms.shape[:2], -1)
        each = np.split(images, np.cumsum([len(sketch.terms) for sketch in sketches[:-1]]))
        products = np.concatenate(list(map(Sketch.combine, sketches, each)))
        return products[part.start - self._starts[first] : part.stop - self._starts[first]]

    def _in_doubt(self, run: slice, frame: Frame, gradient: Floats) -> Floats:
        probes, penalty = self._probes, self._problem.compiled_penalty
        levels = Levels.at(probes.lams[run], probes.curvatures[run])
        thresholds = levels.thresholds(penalty, frame.norm, frame.factor)[levels.of_point]
        pulls = block_sizes(self._shape.by_block(gradient), frame.starts).max(axis=1)
        slack = 1.01 * self._errors[run, None] * np.sqrt(frame.norm)
        return (pulls + slack >= thresholds).repeat(np.diff(frame.starts), axis=1)
