"""The centre, scale and norm of one block's columns, under each weighting of the rows that a scan meets."""

from collections.abc import Sequence

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.methods.working_set.columns import Frame, recorded_moments, refuse_nonfinite
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.block import Block
from bpiree_dist.runtime.base import Workspace

_COLUMN_BYTES = 40  # of a frame


class BlockFrames:
    """Frames are kept for later scans while the workspace's cache has room."""

    def __init__(
        self, workspace: Workspace, index: int, block: Block, groups: Indices, order: Indices | None
    ) -> None:
        """`order` puts the block's columns group after group, unless they lie so."""
        self._workspace, self._problem = workspace, workspace.problem
        self._index, self._block, self._groups, self._order = index, block, groups, order
        self._cache = workspace.cache.setdefault("frames", {})
        self._at_hand: dict[int, Frame] = {}
        self._moments: tuple[Floats, Floats] | None = None

    def under(self, weightings: Sequence[int], vector: Floats) -> tuple[dict[int, Frame], Floats | None]:
        """A frame for each weighting. Where finding them surveys the block, vector @ block comes too."""
        problem, products = self._problem, None
        if problem.gaps is None:  # all the folds come from one reading
            weightings = range(problem.n_folds + 1)
        known = {w: self._at_hand.get(w) or self._cache.get((self._index, w)) for w in weightings}
        if missing := [w for w, frame in known.items() if frame is None]:
            if self._moments is None:
                products = self._survey(vector)
            known |= self._measure(missing)
        self._at_hand = known
        return known, products

    def _survey(self, vector: Floats) -> Floats | None:
        """Find the moments on all rows, and refuse columns whose squares float64 cannot hold."""
        problem, weights = self._problem, self._problem.weights()
        columns = problem.grouping.columns_of(self._groups)
        columns = columns if self._order is None else np.sort(columns)
        recorded = recorded_moments(problem.matrix, columns, weights)
        mean, spread, products = (*recorded, None) if recorded else self._block.survey(weights, vector)
        with np.errstate(over="ignore"):
            squares = spread.sum() + problem.total_weight * (mean @ mean)
        if not squares < np.inf:
            refuse_nonfinite(self._block, columns)
            raise InputError(
                f"the squares of A overflow in columns {columns[0]} to {columns[-1]}; rescale them"
            )
        if problem.standardize or squares < 1e-280:
            tiny = (spread < 1e-280) & (mean != 0) & (np.abs(mean) < 1e-140)
            if tiny.any():
                raise InputError(f"the squares of A underflow in column {columns[tiny.argmax()]}; rescale it")
        self._moments = mean, spread
        return products

    def _measure(self, weightings: list[int]) -> dict[int, Frame]:
        assert self._moments is not None
        problem, block, whole_mean = self._problem, self._block, self._moments[0]
        moments = {0: self._moments} if 0 in weightings else {}
        if others := [w for w in weightings if w]:
            weights = np.array([problem.weights(w) for w in others])
            firsts, seconds = block.power_sums(weights, whole_mean, highest=2)
            for w, own, first, second in zip(others, weights, firsts, seconds, strict=True):
                shift = first / problem.total_of(w)
                mean, spread = moments[w] = whole_mean + shift, second - problem.total_of(w) * shift**2
                # Where a column is all but constant on these rows, that difference has lost its digits.
                if len(lost := ((spread < 1e-6 * second) & (second > 0)).nonzero()[0]):
                    mean[lost], spread[lost] = block.take(lost).moments(own)
        order = slice(None) if self._order is None else self._order
        frames = {
            w: Frame.create(problem, self._groups, mean[order], spread[order], problem.total_of(w), w)
            for w, (mean, spread) in moments.items()
        }
        if _COLUMN_BYTES * block.shape[1] * (len(self._cache) + len(frames)) <= self._workspace.cache_memory:
            self._cache.update({(self._index, w): frame for w, frame in frames.items()})
        return frames


def room_beside_frames(workspace: Workspace) -> int:
    """What is left of the cache once it holds them all."""
    problem = workspace.problem
    return (
        workspace.cache_memory
        - _COLUMN_BYTES * problem.matrix.shape[1] * (problem.n_folds + 1) * problem.n_patterns
    )


def forget_other_batches(workspace: Workspace, first_task: int) -> None:
    """Under gaps each batch of tasks has weightings of its own."""
    if workspace.problem.gaps is not None and workspace.cache.get("first task") != first_task:
        workspace.cache.update({"first task": first_task, "frames": {}})


def whole_frame(workspace: Workspace, weighting: int) -> Frame | None:
    """That of all of A, if this worker's scans have left it one for every block."""
    problem, cache = workspace.problem, workspace.cache.get("frames", {})
    parts = [cache.get((index, weighting)) for index in range(problem.matrix.n_blocks)]
    if problem.groups is not None or not all(parts):
        return None
    whole = parts[0] if len(parts) == 1 else Frame(*map(np.concatenate, zip(*parts, strict=True)))
    return whole._replace(starts=np.arange(len(whole.norm) + 1))
