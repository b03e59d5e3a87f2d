"""The worker's side of a scan: try every entry of some blocks, at many points at once."""

from typing import NamedTuple

import numpy as np

from bpiree_dist.data.matrices.blocks import Block
from bpiree_dist.errors import InputError
from bpiree_dist.kernels.frames import CENTRE, CURVATURE, FACTOR, REACH, UNIT, fill_frame
from bpiree_dist.kernels.scan import SCAN_MARGIN, scan_block
from bpiree_dist.methods.working_set.pool import refuse_nonfinite
from bpiree_dist.methods.working_set.streamed import row_moves
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.penalties import penalty_code
from bpiree_dist.model.problem import Problem
from bpiree_dist.runtime.base import Workspace

_PRODUCT_BYTES = 16 << 20  # the gradients of one matrix product are still in the cache when they are tested


class Probes(NamedTuple):
    """The points that one scan examines, lane after lane."""

    table: Array
    residuals: Floats
    """(probes, width, n)."""
    support: Indices
    values: Floats
    heap_length: int


class Findings(NamedTuple):
    table: Array
    heaps: Indices
    """Each lane's best keys, in no order; zero where there were fewer."""
    bytes_read: int


def scan(workspace: Workspace, probes: Probes, blocks: range) -> Findings:
    problem = workspace.problem
    matrix, code = problem.matrix, penalty_code(problem.penalty)
    assert code
    table, heaps, bytes_read = probes.table.copy(), np.zeros(probes.heap_length, np.int64), 0
    count, width, n = probes.residuals.shape
    if blocks.start:
        passed = np.append(0, np.cumsum(probes.support < matrix.edges[blocks.start]))
        table["cursor"] += passed[table["support_stop"]] - passed[table["cursor"]]
    support, values = probes.support.copy(), probes.values[:, 0].copy()  # a message may be read-only
    for index in blocks:
        workspace.stop_if_closed()
        if index + 1 < blocks.stop:
            matrix.prefetch(index + 1)
        first = int(matrix.edges[index])
        with matrix.block(index) as block:
            frames, ranges, surveyed = _frames(workspace, index, block, probes.residuals[0, 0])
            tiers = np.zeros(block.shape[1], np.int64)
            at_once = max(1, min(_PRODUCT_BYTES, workspace.slot_memory // 4) // (8 * width * block.shape[1]))
            for start in range(0, count, at_once):
                part = slice(start, start + at_once)
                if surveyed is not None and count * width == 1:
                    products = surveyed[None]
                else:
                    products = block.correlate(probes.residuals[part].reshape(-1, n))
                if width > 1:
                    products = _join_tasks(problem, probes, table, part, first, products, frames)
                scan_block(
                    code,
                    bool(problem.positive),
                    first,
                    products,
                    frames,
                    ranges,
                    table[part],
                    support,
                    values,
                    tiers,
                    heaps,
                )
            bytes_read += block.nbytes
    return Findings(table, heaps, bytes_read)


def _frames(
    workspace: Workspace, index: int, block: Block, vector: Floats
) -> tuple[Floats, Floats, Floats | None]:
    """Describe a block's columns under each fold's weights, with each fold's range of curvature/factor.

    Where that takes a reading of the block, vector @ block comes with it.
    """
    if (known := workspace.cache.get(("frames", index))) is not None:
        return known[0], known[1], None
    problem, code = workspace.problem, penalty_code(workspace.problem.penalty)
    assert code and problem.loss.curvature
    columns = np.arange(*problem.matrix.edges[index : index + 2].tolist())
    frames = np.empty((problem.n_folds + 1, REACH + 1, len(columns)))
    ranges, products = np.empty((len(frames), 2)), None
    frames[:, FACTOR], recorded = problem.factors(columns), problem.matrix.known_moments(index)
    for fold, frame in enumerate(frames):
        weights = problem.weights(fold)
        if recorded is not None and weights.min() == weights.max():
            mean, spread = np.array(recorded[0]), recorded[1] * weights[0]
        else:
            mean, spread, products = block.survey(weights, vector)
        settings = (
            problem.loss.curvature,
            float(weights.sum()),
            bool(problem.intercept),
            bool(problem.standardize),
        )
        ranges[fold, 0], ranges[fold, 1], squares = fill_frame(code, settings, mean, spread, frame)
        if not squares < np.inf:
            refuse_nonfinite(block, columns)
            raise InputError(
                f"the squares of A overflow in columns {columns[0]} to {columns[-1]}; rescale them"
            )
        if problem.standardize or squares < 1e-280:
            tiny = (spread < 1e-280) & (mean != 0) & (np.abs(mean) < 1e-140)
            if tiny.any():
                raise InputError(f"the squares of A underflow in column {columns[tiny.argmax()]}; rescale it")
    if frames.nbytes * (len(workspace.cache) + 1) <= workspace.cache_memory:
        workspace.cache["frames", index] = frames, ranges
    return frames, ranges, products


def _join_tasks(
    problem: Problem, probes: Probes, table: Array, part: slice, first: int, products: Floats, frames: Floats
) -> Floats:
    """Under `Rows`: try the nonzero rows here, and reduce the others to one gradient each for the kernel."""
    residuals, columns = probes.residuals[part], products.shape[1]
    gradients = products.reshape(len(residuals), -1, columns)
    pulls = np.empty((len(residuals), columns))
    for k, probe in enumerate(table[part]):
        frame = frames[probe["fold"]]
        gradient = (gradients[k] - np.outer(residuals[k].sum(axis=1), frame[CENTRE])) * frame[UNIT]
        start = probe["cursor"]
        stop = start + np.searchsorted(probes.support[start : probe["support_stop"]], first + columns)
        used = probes.support[start:stop] - first
        x = probes.values[start:stop] / frame[UNIT, used, None]
        moves = row_moves(
            problem,
            probe["lam"],
            x,
            gradient.T[used],
            frame[CURVATURE, used],
            frame[FACTOR, used],
            SCAN_MARGIN,
        )
        probe["largest_move"], probe["cursor"] = (
            max(probe["largest_move"], moves.max(initial=0.0) / probe["scale"]),
            stop,
        )
        useful = np.minimum(gradient, 0.0) if problem.positive else gradient
        pulls[k] = -np.sqrt(np.einsum("kj,kj->j", useful, useful)) / frame[UNIT]
        pulls[k, used] = 0.0
    return pulls
