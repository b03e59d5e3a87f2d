"""A scan: one pass over A, in parallel over its blocks, that examines many points and ranks the columns.

for each block of A, read once for all the requests
    for each few points
        gradient = blockᵀ · residuals
        note how far each entry would move, and how near to entering those at zero are
    keep each fit's best candidates
"""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import numpy as np

from bpiree_dist.methods.working_set.columns import Columns
from bpiree_dist.methods.working_set.examine import Probes, examine
from bpiree_dist.methods.working_set.frames import BlockFrames, forget_other_batches
from bpiree_dist.methods.working_set.hessian import Shape
from bpiree_dist.methods.working_set.lam_max import Leader, seek_leader
from bpiree_dist.methods.working_set.moves import best_first, offer, rank_keys
from bpiree_dist.methods.working_set.rivals import under_penalty
from bpiree_dist.methods.working_set.screening import Screen
from bpiree_dist.methods.working_set.shelf import Shelf
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.block import Block, in_turn
from bpiree_dist.model.matrix import Matrix
from bpiree_dist.runtime.base import Workspace

_PRODUCT_BYTES = 4 << 20  # the gradients of one matrix product are still in the cache when they are tested


class Request(NamedTuple):
    """The points that one batch wants examined."""

    penalty: int
    """A position in `Problem.penalties`."""
    first_task: int
    probes: Probes
    """At λ = 0 they open a batch: λ_max is sought, and only what has no penalty is examined."""
    shape: Shape
    screens: bool
    """Whether sketches of the residuals go first."""
    bytewise: bool
    """Whether those are in bytes."""
    fits: Indices
    """For each probe, the row of `keys` to which it offers its candidates."""
    urgency: Floats
    """For each probe, how far ahead of runners-up its movers are ranked."""
    tolerances: Floats
    intake: int
    """How many candidates each fit wants."""
    owners: Indices
    support: Indices
    values: Floats
    """The probes' entries, in the units of A."""


class Findings(NamedTuple):
    largest: Floats
    """For each probe, the largest move."""
    movers: Indices
    """For each probe, how many groups would leave zero."""
    keys: Indices
    """(fits, intake): the `rank_keys` of the best groups."""
    leaders: tuple[Leader, Leader]
    """At an opening: on all rows, and in any fold."""


Scanned = tuple[list[Findings], int]
"""The findings for each request, and the bytes of A that were read."""


def scan(workspace: Workspace, requests: Sequence[Request], blocks: range) -> Scanned:
    scanners = [_Scanner(under_penalty(workspace, request.penalty), request) for request in requests]
    matrix, bytes_read = workspace.problem.matrix, 0
    for index in blocks:
        workspace.stop_if_closed()
        if index + 1 < blocks.stop:
            matrix.prefetch(index + 1)
        with _Loans(matrix, index) as loans:
            for scanner in scanners:
                scanner.visit(index, loans)
            bytes_read += loans.bytes_read
    return [scanner.findings() for scanner in scanners], bytes_read


def merge(first: Scanned, second: Scanned) -> Scanned:
    return list(map(_merge_findings, first[0], second[0])), first[1] + second[1]


def _merge_findings(a: Findings, b: Findings) -> Findings:
    keys = best_first(np.hstack([a.keys, b.keys]), a.keys.shape[1]) if a.keys.size else a.keys
    leaders = max(a.leaders[0], b.leaders[0]), max(a.leaders[1], b.leaders[1])
    return Findings(np.maximum(a.largest, b.largest), a.movers + b.movers, keys, leaders)


class _Loans(ExitStack):
    """Reads a block's columns once, however many ask. Scattered groups bring columns of other blocks."""

    def __init__(self, matrix: Matrix, index: int) -> None:
        super().__init__()
        self._matrix, self._index = matrix, index
        self._lent: dict[bytes | None, Block] = {}

    def whole(self) -> Block:
        if None not in self._lent:
            self._lent[None] = self.enter_context(self._matrix.block(self._index))
        return self._lent[None]

    def of(self, columns: Indices) -> tuple[Block, Indices | None]:
        """A block of these columns, and their positions in it unless they lie in that order."""
        if np.array_equal(columns, np.arange(*self._matrix.edges[self._index : self._index + 2])):
            return self.whole(), None
        ascending = np.sort(columns)
        if (key := ascending.tobytes()) not in self._lent:
            self._lent[key] = self._matrix.view(ascending)
        return self._lent[key], ascending.searchsorted(columns)

    @property
    def bytes_read(self) -> int:
        return sum(b.nbytes if b.bytes_read is None else b.bytes_read for b in self._lent.values())


class _Scanner:
    """Gathers the findings for one request, block by block."""

    def __init__(self, workspace: Workspace, request: Request) -> None:
        problem, probes, count = workspace.problem, request.probes, len(request.fits)
        forget_other_batches(workspace, request.first_task)
        self._workspace, self._problem, self._request, self._probes = workspace, problem, request, probes
        self._largest, self._movers = np.zeros(count), np.zeros(count, np.int64)
        self._leaders = [Leader()], [Leader()]
        is_by_fit = problem.gaps is None and not problem.hides_jumps and request.fits.max() + 1 == count
        self._shares_parts = is_by_fit and problem.matrix.n_blocks == 1
        """Where A is one block, threads share out the fits instead."""
        self._keys = [np.zeros((request.fits.max() + 1, request.intake), np.int64)]
        places = problem.grouping.places_of(request.support)
        order = places.argsort()
        self._places, self._owners, self._values = places[order], request.owners[order], request.values[order]
        self._residual_sums = probes.residuals.sum(axis=2, keepdims=True) if problem.centred else None
        self._screen = None
        if request.screens and np.isfinite(probes.residuals.sum()):  # `intercept_moves` catches the rest
            screen = Screen(problem, probes, request.shape, request.fits, request.bytewise)
            self._screen = screen if screen.pays else None
        self._floors = probes.floors(problem).reshape(probes.residuals.shape) if problem.hides_jumps else None

    def visit(self, index: int, loans: _Loans) -> None:
        """Examine the groups that begin in this block."""
        problem, probes, intake = self._problem, self._probes, self._request.intake
        groups, first = problem.grouping.span(*problem.matrix.edges[index : index + 2].tolist())
        if not len(groups):
            return
        is_grouped = problem.groups is not None
        block, order = loans.of(problem.grouping.columns_of(groups)) if is_grouped else (loans.whole(), None)
        frames = BlockFrames(self._workspace, index, block, groups, order)
        priority = np.zeros((len(self._keys[0]), len(groups) if intake or probes.lams[0] else 0))
        visit = partial(self._visit_part, block, order, first, frames, priority)
        head, *rest = self._parts(block.shape[1])
        visit(head)  # which finds the frames
        (self._workspace.parallel if self._shares_parts else in_turn)(visit, rest)
        if intake:
            self._keys.append(rank_keys(priority, groups))
            if sum(keys.shape[1] for keys in self._keys) > 4 * intake:
                self._keys = [self._best_keys()]

    def findings(self) -> Findings:
        leaders = max(self._leaders[0]), max(self._leaders[1])
        return Findings(self._largest, self._movers, self._best_keys(), leaders)

    def _visit_part(
        self,
        block: Block,
        order: Indices | None,
        first: int,
        frames: BlockFrames,
        priority: Floats,
        part: slice,
    ) -> None:
        probes, shelf, size = self._probes, Shelf.of(block), block.shape[1]
        (count, width, n), places = probes.residuals.shape, np.arange(size) if order is None else order
        weightings = sorted(set(probes.weightings[part].tolist()))
        frame_of, products = frames.under(weightings, probes.residuals[0, 0])
        views = {w: Columns(shelf, places, frame_of[w], 0, self._workspace.parallel) for w in weightings}
        x, sums = self._entries(part, first, size), self._power_sums(part, views, size)
        if self._screen:
            products = self._screen.products(block, places, part, frame_of, x)
        else:
            if products is None or count * width > 1:
                products = block.correlate(probes.residuals[part].reshape(-1, n))
            products = (products if order is None else products[..., order]).reshape(-1, width, size)
        for run in probes.runs(part):
            own = slice(run.start - part.start, run.stop - part.start)
            run_sums = None if sums is None else sums[:, own]
            self._examine(run, views[probes.weightings[run.start]], x[own], products[own], run_sums, priority)

    def _best_keys(self) -> Indices:
        intake = self._request.intake
        return best_first(np.hstack(self._keys), intake) if intake else self._keys[0]

    def _parts(self, size: int) -> list[slice]:
        """The probes of each matrix product, for a block of this many columns."""
        count, width, _ = self._probes.residuals.shape
        room = _PRODUCT_BYTES // (4 if self._shares_parts else 1)
        room = min(max(room, 512 * size), self._workspace.slot_memory // 16)
        step = max(1, room // (8 * width * size))
        return [slice(start, min(start + step, count)) for start in range(0, count, step)]

    def _entries(self, part: slice, first: int, size: int) -> Floats:
        """x of these probes, as (probes, width, size), on the columns that start at the place `first`."""
        x = np.zeros((part.stop - part.start, self._values.shape[1], size))
        start, stop = self._places.searchsorted([first, first + size]).tolist()
        if start < stop:
            owners = self._owners[start:stop]
            own = start + ((owners >= part.start) & (owners < part.stop)).nonzero()[0]
            x[self._owners[own] - part.start, :, self._places[own] - first] = self._values[own]
        return x

    def _power_sums(self, part: slice, views: dict[int, Columns], size: int) -> Floats | None:
        """(3, probes, width, size): what bounds the jumps that only the true loss shows."""
        if self._floors is None:
            return None
        floors, weightings = self._floors[part], self._probes.weightings[part]
        _, width, n = floors.shape
        sums = np.empty((3, len(floors), width, size))
        for weighting, columns in views.items():
            own = weightings == weighting
            sums[:, own] = columns.power_sums(floors[own].reshape(-1, n)).reshape(3, -1, width, size)
        return sums

    def _examine(
        self, run: slice, columns: Columns, x: Floats, gradient: Floats, sums: Floats | None, priority: Floats
    ) -> None:
        """Probes under one weighting. Their scores raise each group's `priority` as their fits' candidate."""
        problem, request, probes, frame = self._problem, self._request, self._probes, columns.frame
        if self._residual_sums is not None:
            gradient -= self._residual_sums[run] * frame.centre
        gradient *= frame.unit
        if problem.standardize:
            x = x / np.where(frame.unit > 0, frame.unit, np.inf)
        arguments = problem, request.shape, columns, probes, run, x, gradient, sums
        is_opening, fits = probes.lams[run.start] == 0.0, request.fits[run]
        if not is_opening or not frame.factor.all():
            found = examine(*arguments)
            self._largest[run] = np.maximum(self._largest[run], found.largest)
        if not is_opening:
            wishes = request.tolerances[run], request.urgency[run], fits
            offer(found.moves, found.scores, *wishes, priority, self._movers[run])
            return
        leaders = self._leaders[problem.fold_of(int(probes.weightings[run.start])) > 0]
        leader, scores = seek_leader(max(leaders), request.intake > 0, *arguments)
        if leader > max(leaders):
            leaders.append(leader)
        if request.intake:
            priority[fits] = scores
