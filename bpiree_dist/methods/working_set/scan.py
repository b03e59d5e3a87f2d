"""A scan: one pass over A, in parallel over its blocks, that examines many points and ranks the columns."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.methods.working_set.columns import Columns, Frame, Shelf, recorded_moments, refuse_nonfinite
from bpiree_dist.methods.working_set.examine import Probes, examine
from bpiree_dist.methods.working_set.hessian import Shape
from bpiree_dist.methods.working_set.lam_max import Leader, raise_leader, raise_to_true_loss
from bpiree_dist.methods.working_set.moves import best_first, rank_keys
from bpiree_dist.methods.working_set.quadratic.problem import block_sizes
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.block import Block
from bpiree_dist.model.problem import Problem
from bpiree_dist.runtime.base import Workspace

_PRODUCT_BYTES = 4 << 20  # the gradients of one matrix product are still in the cache when they are tested


class Request(NamedTuple):
    probes: Probes
    """At λ = 0 they open a batch: λ_max is sought, and only what has no penalty is examined."""
    shape: Shape
    lanes: Indices
    """For each probe, the row of `keys` to which it offers its candidates."""
    urgency: Floats
    """For each probe, how far ahead of runners-up its movers are ranked."""
    tolerances: Floats
    intake: int
    """How many candidates each lane wants."""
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
    """(lanes, intake): the `rank_keys` of the best groups."""
    leaders: tuple[Leader, Leader]
    """At an opening: on all rows, and in any fold."""
    bytes_read: int


def merge(a: Findings, b: Findings) -> Findings:
    keys = best_first(np.hstack([a.keys, b.keys]), a.keys.shape[1]) if a.keys.size else a.keys
    leaders = max(a.leaders[0], b.leaders[0]), max(a.leaders[1], b.leaders[1])
    return Findings(
        np.maximum(a.largest, b.largest), a.movers + b.movers, keys, leaders, a.bytes_read + b.bytes_read
    )


def scan(workspace: Workspace, request: Request, blocks: range) -> Findings:
    problem, probes = workspace.problem, request.probes
    count, width, n = probes.residuals.shape
    largest, movers, leaders, bytes_read = np.zeros(count), np.zeros(count, np.int64), [Leader(), Leader()], 0
    keys = [np.zeros((request.lanes.max() + 1, request.intake), np.int64)]
    places = problem.grouping.places_of(request.support)
    order = places.argsort()
    places, owners, values = places[order], request.owners[order], request.values[order]
    sums_of, floors = probes.residuals.sum(axis=2, keepdims=True), probes.floors(problem)
    for index in blocks:
        workspace.stop_if_closed()
        if index + 1 < blocks.stop:
            problem.matrix.prefetch(index + 1)
        groups, first = problem.grouping.span(*problem.matrix.edges[index : index + 2].tolist())
        with _lend(problem, index, groups) as (block, members):
            if block is None:
                continue
            frames, surveyed = _frames(workspace, index, block, groups, members, probes.residuals[0, 0])
            size, shelf = block.shape[1], Shelf.of(block)
            views = [
                Columns(shelf, np.arange(size) if members is None else members, frame, 0, workspace.parallel)
                for frame in frames
            ]
            priority = np.zeros((len(keys[0]), len(groups) if request.intake else 0))
            held = slice(*places.searchsorted([first, first + size]))
            at_once = max(
                1, min(max(_PRODUCT_BYTES, 512 * size), workspace.slot_memory // 16) // (8 * width * size)
            )
            for part in (slice(start, min(start + at_once, count)) for start in range(0, count, at_once)):
                single = surveyed is not None and count * width == 1
                products = (
                    surveyed[None] if single else block.correlate(probes.residuals[part].reshape(-1, n))
                )
                products = (products if members is None else products[:, members]).reshape(-1, width, size)
                x, inside = (
                    np.zeros(products.shape),
                    (owners[held] >= part.start) & (owners[held] < part.stop),
                )
                x[owners[held][inside] - part.start, :, places[held][inside] - first] = values[held][inside]
                sums = None
                if problem.hides_jumps:
                    sums = _power_sums(
                        views, probes.folds[part], floors[part.start * width : part.stop * width], width
                    )
                for run in probes.runs(part):
                    own, columns = (
                        slice(run.start - part.start, run.stop - part.start),
                        views[probes.folds[run.start]],
                    )
                    frame, gradient, opening = columns.frame, products[own], probes.lams[run.start] == 0.0
                    if problem.centred:
                        gradient -= sums_of[run] * frame.centre
                    gradient *= frame.unit
                    scaled = (
                        x[own] / np.where(frame.unit > 0, frame.unit, np.inf)
                        if problem.standardize
                        else x[own]
                    )
                    run_sums = None if sums is None else sums[:, own]
                    if not opening or not frame.factor.all():
                        found = examine(
                            problem, request.shape, columns, probes, run, scaled, gradient, run_sums
                        )
                        moving = found.moves > request.tolerances[run, None]
                        largest[run] = np.maximum(largest[run], found.largest)
                        movers[run] += moving.sum(axis=1)
                    if opening:
                        scores = _open(problem, request, columns, run, scaled, gradient, run_sums, leaders)
                    else:
                        scores = np.where(moving, found.scores * request.urgency[run, None], found.scores)
                    if request.intake:
                        lanes = request.lanes[run]  # where a lane has a λ twice, both probes are alike
                        priority[lanes] = np.maximum(priority[lanes], scores)
            bytes_read += block.nbytes if block.bytes_read is None else block.bytes_read
        if request.intake:
            keys.append(rank_keys(priority, groups))
            if sum(part.shape[1] for part in keys) > 4 * request.intake:
                keys = [best_first(np.hstack(keys), request.intake)]
    best = best_first(np.hstack(keys), request.intake) if request.intake else keys[0]
    return Findings(largest, movers, best, (leaders[0], leaders[1]), bytes_read)


@contextmanager
def _lend(problem: Problem, index: int, groups: Indices) -> Iterator[tuple[Block | None, Indices | None]]:
    """The columns of these groups, and their order by group unless they lie so. Groups may be scattered."""
    columns, (start, stop) = problem.grouping.columns_of(groups), problem.matrix.edges[index : index + 2]
    if problem.grouping.members is None or np.array_equal(columns, np.arange(start, stop)):
        with problem.matrix.block(index) as block:
            yield block, None
    else:
        ascending = np.sort(columns)
        yield (problem.matrix.columns(ascending) if len(columns) else None), ascending.searchsorted(columns)


def _power_sums(views: list[Columns], folds: Indices, floors: Floats, width: int) -> Floats:
    sums = np.empty((3, len(folds), width, views[0].size))
    for fold in np.unique(folds).tolist():
        own = folds == fold
        sums[:, own] = views[fold].power_sums(floors[own.repeat(width)]).reshape(3, -1, *sums.shape[2:])
    return sums


def _open(
    problem: Problem,
    request: Request,
    columns: Columns,
    run: slice,
    x: Floats,
    gradient: Floats,
    sums: Floats | None,
    leaders: list[Leader],
) -> Floats:
    """Raise the leaders, and score the groups: under a nonconvex penalty, by the threshold of ℓ0.5."""
    probes, frame, penalty = request.probes, columns.frame, problem.compiled_penalty
    useful = np.minimum(gradient, 0.0) if problem.positive else gradient
    by_block = block_sizes(request.shape.by_block(useful), frame.starts)
    pulls, is_fold = (
        by_block.max(axis=1) if by_block.shape[1] > 1 else by_block[:, 0],
        int(probes.folds[run.start] > 0),
    )
    curvature = probes.curvatures[run.start] * frame.norm
    if problem.loss_of.curvature is None:  # the true loss decides, and needs a start from below
        curvature = curvature * (30.0 if problem.hides_jumps else 1.0)
    leader = raise_leader(leaders[is_fold], penalty, pulls.max(axis=0), curvature, frame.factor)
    if not request.intake and sums is None:
        leaders[is_fold] = leader
        return pulls
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = 1.0 / (frame.factor if penalty.convex else np.cbrt(frame.factor**2 * frame.norm))
    reach[~np.isfinite(reach)] = 0.0
    for k in (
        range(len(x)) if sums is not None and not is_fold and problem.loss_of.convex and reach.any() else ()
    ):
        at = probes.standing(problem, run.start + k, x[k], gradient[k], sums[:, k])  # type: ignore[index]
        intercept, likeliest = (
            problem.intercept and not problem.loss_of.quadratic,
            int((by_block[k] * reach).argmax()),
        )
        leader = leader._replace(
            lam=raise_to_true_loss(leader.lam, penalty, columns, request.shape, at, intercept, likeliest)
        )
    leaders[is_fold] = leader
    return pulls * reach


def _frames(
    workspace: Workspace, index: int, block: Block, groups: Indices, members: Indices | None, vector: Floats
) -> tuple[list[Frame], Floats | None]:
    """Describe a block's columns under each fold's weights. Where that reads it, vector @ block comes too."""
    if (known := workspace.cache.get(("frames", index))) is not None:
        return known, None
    problem, products = workspace.problem, None
    columns, weights = problem.grouping.columns_of(groups), problem.weights()
    ascending = columns if members is None else np.sort(columns)
    moments = recorded_moments(problem.matrix, ascending, weights)
    mean, spread, products = block.survey(weights, vector) if moments is None else (*moments, None)
    squares = spread.sum() + problem.total_weight * (mean @ mean)
    if not squares < np.inf:
        refuse_nonfinite(block, ascending)
        raise InputError(
            f"the squares of A overflow in columns {ascending[0]} to {ascending[-1]}; rescale them"
        )
    if (problem.standardize or squares < 1e-280) and (
        tiny := (spread < 1e-280) & (mean != 0) & (np.abs(mean) < 1e-140)
    ).any():
        raise InputError(f"the squares of A underflow in column {ascending[tiny.argmax()]}; rescale it")
    means, spreads = [mean], [spread]
    if problem.fold_weights is not None:
        first, second = block.power_sums(problem.fold_weights, mean, highest=2)
        for fold, (shift, square) in enumerate(
            zip(first / problem.total_weight, second, strict=True), start=1
        ):
            means.append(mean + shift)
            spreads.append(square - problem.total_weight * shift**2)
            # Where a column is all but constant in a fold, that difference has lost its digits.
            if len(lost := ((spreads[-1] < 1e-6 * square) & (square > 0)).nonzero()[0]):
                means[-1][lost], spreads[-1][lost] = block.take(lost).moments(problem.weights(fold))
    order = slice(None) if members is None else members
    frames = [
        Frame.create(problem, groups, m[order], s[order], problem.total_weight)
        for m, s in zip(means, spreads, strict=True)
    ]
    if 40 * len(frames) * len(columns) * (len(workspace.cache) + 1) <= workspace.cache_memory:
        workspace.cache["frames", index] = frames
    return frames, products
