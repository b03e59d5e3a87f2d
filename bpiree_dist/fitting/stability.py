"""Stability selection. Resamples are row weights, as folds are, so one scan serves them all."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.errors import CheckpointError, InputError
from bpiree_dist.fitting.assembly import Driven
from bpiree_dist.fitting.driver import drive, warn_unless_converged
from bpiree_dist.fitting.folds import half_weights
from bpiree_dist.fitting.options import parse_options
from bpiree_dist.fitting.outcomes import Result, Stability
from bpiree_dist.fitting.ranges import prepare_checked
from bpiree_dist.fitting.strength import Strength
from bpiree_dist.model.checks import check_count
from bpiree_dist.penalties import Penalty
from bpiree_dist.reports.delivery import Delivery


def stability_selection(
    A: Any,
    B: Any = None,
    *,
    penalty: Penalty,
    nonzeros: Any = None,
    lam: Any = None,
    lam_ratio: float | None = None,
    resamples: int = 100,
    groups: Any = None,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Stability:
    """Fit many random halves of the rows, and count how often each coefficient is not zero.

    Args:
        nonzeros: how many features each half selects; or give `lam` or `lam_ratio`, as in `solve`.
        resamples: how many halves. They come in complementary pairs, drawn by `seed`, with classes and
            events stratified.
        groups: a label for each row. Rows with one label stay in the same half.

    Each half's weights are scaled up to the total of all rows, so that λ means the same in all. The other
    arguments are those of `solve`.
    """
    shared = parse_options(options, stability_selection)
    if sum(value is not None for value in (nonzeros, lam, lam_ratio)) != 1:
        raise InputError("give one of nonzeros, lam and lam_ratio, which says how much each resample selects")
    strength = Strength(lam, lam_ratio, nonzeros, None)
    resamples = check_count("resamples", resamples, at_least=2)
    delivery = Delivery("stability_selection", options, out=out)
    prepared, goal = strength.goal(prepare_checked(A, B, penalty, shared))
    training, held_out = half_weights(prepared, resamples, groups)
    prepared = replace(prepared, problem=replace(prepared.problem, fold_weights=training, held_out=held_out))
    with delivery:
        [driven] = drive(prepared, goal, delivery)
        outcome = _count_selections(driven)
        delivery.finish(outcome)
    warn_unless_converged(driven.path)
    return outcome


def _count_selections(driven: Driven) -> Stability:
    problem = driven.prepared.problem
    fit = Result.of(driven.path[0])
    if (fold_fit := driven.solutions[0].fold_fit) is None:
        raise CheckpointError("the checkpoint holds no resamples; choose another folder")
    training = fit.known_losses()[0]
    counts = sp.csc_array((problem.n_features, fit.n_tasks))
    selected = np.zeros(1 if training.joins_tasks else fit.n_tasks)
    for resample in range(problem.n_folds):
        is_used = sp.csc_array(fold_fit(resample).x.whole()[: problem.n_features] != 0)
        counts += is_used
        selected += np.maximum(training.count_selected(is_used) - training.n_unpenalised, 0)
    counts.data /= problem.n_folds
    return Stability(counts, problem.n_folds, selected / problem.n_folds, fit)
