"""A scan: one pass over A, parallel over its column blocks, that examines many points and ranks columns.

Each block is read once for all the requests, and handed to the core in slices that fit the budget.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

import numpy as np

from bpiree_dist.core import scan as core
from bpiree_dist.core.gradients import Gradients
from bpiree_dist.core.runner import Runner
from bpiree_dist.methods.working_set.job import Settings
from bpiree_dist.methods.working_set.penalty_views import under_penalty
from bpiree_dist.methods.working_set.probes import Probes
from bpiree_dist.methods.working_set.standardisation import forget_other_batches, standardise_for_scan
from bpiree_dist.methods.working_set.supports import Support
from bpiree_dist.methods.working_set.view import View
from bpiree_dist.model.allowed import Allowed
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.block import Block
from bpiree_dist.model.matrix import Matrix
from bpiree_dist.runtime.base import Workspace

_PRODUCT_BYTES = 4 << 20  # the gradients of one matrix product are still in the cache when they are tested
_COLUMN_BYTES = 160  # of working data for each column of a slice, under each weighting or in each task


class Leader(NamedTuple):
    """The first block to enter; see the core's class of that name."""

    bound_lam: float = 0.0
    pull: float = 0.0
    step: float = 1.0
    lam: float = 0.0
    """λ_max, on the true loss."""

    def beside(self, other: Leader) -> Leader:
        return Leader(*max(self[:3], other[:3]), max(self.lam, other.lam))

    @classmethod
    def first_of(cls, leaders: Floats) -> Leader:
        """Of several, one a row."""
        bound_lam, pull, step, _ = leaders[leaders[:, 0].argmax()].tolist()
        return cls(bound_lam, pull, step, float(leaders[:, 3].max()))


class Request(NamedTuple):
    """The points that one batch wants examined."""

    settings: Settings
    first_task: int
    probes: Probes
    """At an infinite λ they open a batch: λ_max is sought, and only what has no penalty is examined."""
    screens: bool
    """Whether rounded residuals may go first."""
    lam_shares: Floats
    """For each probe, its task's λ over the one that it names."""
    allowed: Allowed | None
    """Of each fit's tasks in turn."""
    fits: Indices
    """For each probe, the row of `keys` to which it offers its candidates."""
    urgency: Floats
    """For each probe, how far ahead of runners-up its violators are ranked."""
    scales: Floats
    """For each probe, what its moves are measured against."""
    n_candidates: int
    """How many each fit wants."""
    owners: Indices
    support: Indices
    values: Floats
    """The probes' entries, in the units of A."""
    supports: dict[int, Support]
    """By probe: those whose rivals are sought."""


class Findings(NamedTuple):
    optimality: Floats
    """For each probe, the largest move as a share of its scale."""
    excess: Floats
    """For each probe, the largest move as a share of what the bound on its gap allows."""
    violators: Indices
    """For each probe, how many blocks would leave zero."""
    keys: Indices
    """(fits, candidates): those of the best groups, in no order."""
    rival_keys: dict[int, Indices]
    """Likewise for each of the request's supports, in several rankings."""
    leaders: Floats
    """At an opening, the fields of each probe's `Leader`."""


Scanned = tuple[list[Findings], int]
"""The findings for each request, and the bytes of A that were read."""


def scan(workspace: Workspace, requests: Sequence[Request], blocks: range) -> Scanned:
    scanners = [_Scanner(under_penalty(workspace, request.settings.penalty), request) for request in requests]
    matrix, bytes_read = workspace.problem.matrix, 0
    for index in blocks:
        workspace.stop_if_closed()
        if index + 1 < blocks.stop:
            matrix.prefetch(index + 1)
        with Loans(matrix, index) as loans:
            for scanner in scanners:
                scanner.visit(index, loans)
            bytes_read += loans.bytes_read
    return [scanner.findings() for scanner in scanners], bytes_read


def merge(first: Scanned, second: Scanned) -> Scanned:
    return list(map(_merge_findings, first[0], second[0], strict=True)), first[1] + second[1]


def _merge_findings(a: Findings, b: Findings) -> Findings:
    rival_keys = {probe: _best_of(keys, b.rival_keys[probe]) for probe, keys in a.rival_keys.items()}
    leaders = np.where(a.leaders[:, :1] >= b.leaders[:, :1], a.leaders, b.leaders)
    leaders[:, 3] = np.maximum(a.leaders[:, 3], b.leaders[:, 3])
    largest = np.maximum(a.optimality, b.optimality), np.maximum(a.excess, b.excess)
    return Findings(*largest, a.violators + b.violators, _best_of(a.keys, b.keys), rival_keys, leaders)


def _best_of(a: Indices, b: Indices) -> Indices:
    """Row by row, as many keys as either has."""
    count = a.shape[1]
    return np.partition(np.hstack([a, b]), count, axis=1)[:, count:] if count else a


class Loans(ExitStack):
    """Reads a block's columns once, however many ask. Scattered groups bring columns of other blocks."""

    def __init__(self, matrix: Matrix, index: int) -> None:
        super().__init__()
        self._matrix = matrix
        self._index = index
        self._whole: Block | None = None
        self.bytes_read = 0

    def of(self, columns: Indices) -> tuple[Block, Indices]:
        """A block that holds these columns, and their places in it."""
        start, stop = self._matrix.edges[self._index : self._index + 2].tolist()
        if start <= columns.min() and columns.max() < stop:
            self._whole = self._whole or self._counted(self.enter_context(self._matrix.block(self._index)))
            return self._whole, columns - start
        ascending = np.sort(columns)
        return self._counted(self._matrix.view(ascending)), ascending.searchsorted(columns)

    def _counted(self, block: Block) -> Block:
        self.bytes_read += block.nbytes if block.bytes_read is None else block.bytes_read
        return block


class _Scanner:
    """Gathers the findings for one request, block by block."""

    def __init__(self, workspace: Workspace, request: Request) -> None:
        problem, probes = workspace.problem, request.probes
        forget_other_batches(workspace, request.first_task)
        self._workspace = workspace
        self._request = request
        self._runner = Runner(workspace.parallel, workspace.stop_if_closed)
        self._table = np.zeros(len(probes.lams), core.PROBE)
        self._table["lam"] = probes.lams * np.where(probes.lams < np.inf, request.lam_shares, 1.0)
        self._table["stiffness"] = probes.stiffnesses
        self._table["curvature"] = probes.curvatures
        self._table["tolerance"]["move"] = request.settings.tol * request.scales
        self._table["tolerance"]["gap"] = (
            core.allowed_gap(request.settings.tol) if problem.is_convex else np.inf
        )
        self._table["tolerance"]["rounding"] = probes.roundings
        self._table["fit"] = request.fits
        self._table["urgency"] = request.urgency
        self._keys = np.zeros((request.fits.max() + 1, request.n_candidates), np.int64)
        self._rival_keys = {probe: support.no_keys() for probe, support in request.supports.items()}
        places = problem.grouping.places_of(request.support)
        order = places.argsort()
        self._entries = places[order], request.owners[order], request.values[order]
        runs = probes.runs()
        self._weightings = [int(probes.weightings[run.start]) for run in runs]
        z = None
        if probes.datafit is not None and probes.predictions is not None:
            offset = probes.datafit.offset
            z = np.ascontiguousarray(probes.predictions if offset is None else probes.predictions + offset)
        self._core = core.Scan(
            problem.compiled_penalty,
            self._table,
            list(map(self._run, runs, self._weightings, strict=True)),
            Gradients(np.ascontiguousarray(probes.residuals), request.screens),
            z,
            self._keys,
            tilts=probes.tilts,
            rivals={
                probe: partial(support.compiled, self._rival_keys[probe])
                for probe, support in request.supports.items()
            },
            room=workspace.slot_memory // 8,
            intercept=problem.intercept and not problem.loss_of.quadratic,
            by_prox=problem.compiled_penalty.is_convex or not problem.hides_jumps,
        )

    def _run(self, run: slice, weighting: int) -> core.Run:
        problem, datafit = self._workspace.problem, self._request.probes.datafit
        weights = problem.weights(weighting)
        loss = None if datafit is None else datafit.take(run).under(weights).compiled()
        return core.Run(run.start, run.stop, weights, loss)

    def visit(self, index: int, loans: Loans) -> None:
        """Examine the groups that begin in this block."""
        problem, residuals = self._workspace.problem, self._request.probes.residuals
        n_tasks = residuals.shape[1]
        for groups, first in self._slices(index):
            ids = problem.grouping.columns_of(groups)
            allowed = self._request.allowed and self._request.allowed.among(ids)
            if (
                allowed
                and allowed.lists_allowed
                and not len(allowed.columns)
                and ids[-1] < problem.n_features
            ):
                continue  # no fit may use any of them, so they are not read
            block, places = loans.of(ids)
            known, products = standardise_for_scan(
                self._workspace, block, places, groups, self._weightings, residuals[0, 0]
            )
            views = {}
            for weighting, own in known.items():
                columns = own.columns(block.design, places, self._runner)
                views[weighting] = View.create(problem, columns, own, ids, n_tasks, allowed, problem.sum_to)
            room = min(max(_PRODUCT_BYTES, 512 * len(places)), self._workspace.slot_memory // 16)
            self._core.visit(
                [views[weighting] for weighting in self._weightings],
                int(groups[0]),
                self._entries_among(first, len(places)),
                products if len(residuals) * n_tasks == 1 else None,
                max(1, room // (8 * n_tasks * len(places))),
            )

    def findings(self) -> Findings:
        table = self._table
        found = table["move"] / self._request.scales, table["excess"].copy(), table["violators"].copy()
        lam_max = np.maximum(table["bound_lam"], table["true_lam"])
        leaders = np.array([table["bound_lam"], table["pull"], table["step"], lam_max]).T
        return Findings(*found, self._keys, self._rival_keys, leaders)

    def _slices(self, index: int) -> Iterator[tuple[Indices, int]]:
        """The block's groups, in slices that the budget holds, each with the place of its first column."""
        problem = self._workspace.problem
        start, stop = problem.matrix.edges[index : index + 2].tolist()
        each = _COLUMN_BYTES * len(set(self._weightings)) + 64 * self._request.probes.residuals.shape[1]
        step = max(self._workspace.slot_memory // 2 // each, 64)
        for begin in range(start, stop, step):
            groups, first = problem.grouping.span(begin, min(begin + step, stop))
            if len(groups):
                yield groups, first

    def _entries_among(self, first: int, count: int) -> tuple[Indices, Indices, Floats]:
        """On `count` columns from `first`: where each probe's entries start, their positions and values."""
        places, owners, values = self._entries
        start, stop = places.searchsorted([first, first + count]).tolist()
        order = start + owners[start:stop].argsort(kind="stable")
        starts = owners[order].searchsorted(np.arange(len(self._table) + 1))
        return starts, places[order] - first, values[order]
