"""The fits on the folds' training rows, at the λ that a cross-validation chose, and what they predict."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.fitting.assembly import Driven
from bpiree_dist.fitting.covariates import split_covariates
from bpiree_dist.fitting.linear import linear_predictor
from bpiree_dist.fitting.mixing import mix_columns, pick
from bpiree_dist.fitting.prediction import training_means
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.memory import resolve_memory
from bpiree_dist.model.path import CrossValidationRecord, Fold
from bpiree_dist.model.result import ResultRecord
from bpiree_dist.model.sheets import kept_columns
from bpiree_dist.model.spill import bands, zeros_within


def chosen_folds(driven: Driven, chosen: int | Indices) -> Sequence[Fold]:
    """`chosen` is a position on the path, or one for each task. Empty if a checkpoint lacked the folds."""
    prepared = driven.prepared
    problem = prepared.problem
    fold_fit_at = [solution.fold_fit for solution in driven.solutions if solution.fold_fit is not None]
    if len(fold_fit_at) < len(driven.solutions) or problem.held_out is None:
        return ()
    xs: list[Any] = []
    intercepts = []
    for fold in range(problem.n_folds):
        if isinstance(chosen, int):
            x, intercept = fold_fit_at[chosen](fold)
            xs.append(x)
            intercepts.append(np.zeros(1) if intercept is None else np.asarray(intercept))
        else:
            fits = [fold_fit(fold) for fold_fit in fold_fit_at]
            xs.append(kept_columns(mix_columns([fit.x for fit in fits], chosen), driven.spill))
            intercepts.append(pick([fit.intercept for fit in fits], [0.0] * len(fits), chosen))
    xs, covariates = split_covariates(prepared.basis, xs, driven.spill)
    means = training_means(problem.matrix.features, xs, prepared.memory)
    rows = map(np.flatnonzero, problem.held_out)
    return tuple(Fold(*parts, means) for parts in zip(rows, xs, intercepts, covariates, strict=True))


def fold_results(cv: CrossValidationRecord) -> list[ResultRecord]:
    """The folds' fits, in the form that predicts. All else in them is that of the fit on all rows."""
    if not cv.folds:
        raise InputError(
            "this cross-validation comes from a file or checkpoint without its folds; run it again"
        )
    return [
        replace(
            cv.best,
            x_sparse=fold.x,
            intercept=fold.intercept,
            covariate_coefficients=fold.covariate_coefficients,
            means=fold.means,
        )
        for fold in cv.folds
    ]


def predict_out_of_fold(cv: CrossValidationRecord, A: Any, options: dict[str, Any]) -> Floats:
    """(n, t). A row that several folds held out has their mean, and one that none did has NaN."""
    fits = fold_results(cv)
    z = linear_predictor(fits, A, **options)
    if len(z) != cv.n_rows:
        raise InputError(
            f"out-of-fold predictions need the {cv.n_rows:,} rows that were cross-validated, in their order, "
            f"but A has {len(z):,}"
        )
    is_held_out = np.zeros((len(z), len(fits)), bool)
    for place, fold in enumerate(cv.folds):
        is_held_out[fold.test_rows, place] = True
    out = zeros_within((len(z), cv.best.n_tasks), resolve_memory(options.get("memory")))
    for band, _ in zip(bands(z), bands(out, row_bytes=z[:1].nbytes), strict=True):
        own = is_held_out[band, :, None]
        total = np.where(own, z[band].reshape(len(own), len(fits), -1), 0.0).sum(axis=1)
        out[band] = total / np.where(own.any(axis=1), own.sum(axis=1), np.nan)
    return out
