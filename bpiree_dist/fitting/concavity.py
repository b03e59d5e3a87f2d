"""Warn where MCP or SCAD is the lasso in all but name.

Their usual gamma suits a loss whose curvature along a column is about 1. Beside a sum over n rows it is
about n, so λ is n times larger, and the penalty bends only far beyond any coefficient.
"""

import warnings

import numpy as np

from bpiree_dist.data.inputs.new_rows import column_groups
from bpiree_dist.fitting.preparation import Prepared
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.problem import Problem
from bpiree_dist.model.result import ResultRecord
from bpiree_dist.model.sheets import parts_of, unassembled
from bpiree_dist.penalties import MCP, SCAD
from bpiree_dist.penalties.base import innermost, is_shipped

_ALL_BUT_STRAIGHT = 0.8  # the share of its slope at zero that the penalty still has at the largest size
_USUAL_GAMMA = 3.0
_OUT_OF_SCALE = 10.0  # times the usual product of gamma and the curvature
_SAMPLED_COLUMNS = 32


def warn_if_lasso(prepared: Prepared, fit: ResultRecord) -> None:
    """Call from a public function: the warning points at that function's caller."""
    problem = prepared.problem
    penalty = innermost(problem.penalty)
    if not isinstance(penalty, MCP | SCAD) or not is_shipped(penalty):
        return
    if not (lam := float(np.min(fit.lam))):  # where each task has its own, the least bends soonest
        return
    if not len(used := _penalised_support(problem, fit)):
        return
    curvature = problem.total_weight * _curvature_of_a_row(prepared)
    is_in_scale = penalty.gamma * curvature < _OUT_OF_SCALE * _USUAL_GAMMA
    if problem.standardize and is_in_scale:
        return
    scales = _scales_and_squares(prepared, used)[0] if problem.standardize else np.ones(len(used))
    largest = _largest_size(problem, fit, used, scales)
    if problem.compiled_penalty.evaluate(largest, lam)[1] < _ALL_BUT_STRAIGHT * lam:
        return
    square = float(np.median(_scales_and_squares(prepared, used[:_SAMPLED_COLUMNS])[1]))
    if penalty.gamma * curvature * square < _OUT_OF_SCALE * _USUAL_GAMMA:  # λ is merely near λ_max
        return
    remedies = []
    if problem.total_weight > 2:
        total = f"{problem.total_weight:.6g}"
        weights = f"give each row a sample_weight of 1/{total}"
        if prepared.options.sample_weight is not None:
            weights = f"divide sample_weight by {total}"
        remedies.append(f"{weights}, so that the loss is a mean (λ then shrinks likewise)")
    if square > 2 and not problem.standardize:
        remedies.append("give standardize=True (--standardize)")
    other = f"MCP with gamma={_USUAL_GAMMA / (curvature * square):.2g}"
    remedy = f"{', and '.join(remedies)}; or use {other}" if remedies else f"use {other}"
    warnings.warn(
        f"At lam={lam:.6g}, {penalty!r} is the lasso in all but name: it levels off at a size of "
        f"{penalty.gamma * lam:.3g}, and the largest coefficient has {largest:.3g}. "
        f"To let it bend, {remedy}.",
        stacklevel=3,
    )


def _penalised_support(problem: Problem, fit: ResultRecord) -> Indices:
    used = np.empty(0, np.int64)
    for part in parts_of(unassembled(fit, "x_sparse")):
        used = np.union1d(used, part.indices[part.data != 0])
    return used[problem.factors(problem.grouping.groups_of(used)) > 0] if len(used) else used


def _curvature_of_a_row(prepared: Prepared) -> float:
    """Roughly. That of a count is its mean, here in the first task."""
    problem = prepared.problem
    if problem.loss_of.counts:
        return float(prepared.response.tasks(0, 1)[0] @ problem.weights() / problem.total_weight)
    return problem.loss_of.curvature or 1.0


def _scales_and_squares(prepared: Prepared, columns: Indices) -> tuple[Floats, Floats]:
    """The scale by which the penalty measures each column, and its mean square on that scale."""
    problem = prepared.problem
    weights = problem.weights()
    features = problem.matrix.features
    moments = np.empty((2, len(columns)))
    for group in column_groups(features, columns, max(min(prepared.memory // 8, 1 << 24), 1)):
        moments[:, group] = features.columns(columns[group]).moments(weights)
    _, scales, norms = problem.standardisation(moments[0], moments[1], problem.total_weight)
    return scales, norms / problem.total_weight


def _largest_size(problem: Problem, fit: ResultRecord, used: Indices, scales: Floats) -> float:
    """Of the entries, groups or rows that the penalty measures."""
    groups = np.unique(problem.grouping.groups_of(used), return_inverse=True)[1]
    over_tasks = np.zeros(len(used))
    largest = 0.0
    for part in parts_of(unassembled(fit, "x_sparse")):
        places = np.minimum(used.searchsorted(part.indices), len(used) - 1)
        squares = np.where(used[places] == part.indices, (part.data * scales[places]) ** 2, 0.0)
        over_tasks += np.bincount(groups[places], squares, len(used))
        if problem.groups is not None:
            tasks = np.repeat(np.arange(part.shape[1]), np.diff(part.indptr))
            squares = np.bincount(
                np.unique(tasks * len(used) + groups[places], return_inverse=True)[1], squares
            )
        largest = max(largest, squares.max(initial=0.0))
    return float(np.sqrt(over_tasks.max() if problem.joins_tasks else largest))
