"""Covariates in a fit: unpenalised columns after those of A, whose coefficients are reported apart from X."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import xxhash

from bpiree_dist.data.inputs.covariates import CovariateTable, load_covariates
from bpiree_dist.data.inputs.matching import Axis
from bpiree_dist.data.limits import opening_within
from bpiree_dist.data.matrices.beside import Beside
from bpiree_dist.data.wording import some
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.model.covariates import Covariate, coefficient_names
from bpiree_dist.model.grouping import Grouping
from bpiree_dist.model.problem import Problem
from bpiree_dist.model.result import ResultRecord
from bpiree_dist.model.sheets import Sheet, parts_of, x_at_each
from bpiree_dist.model.spill import Spill

logger = logging.getLogger("bpiree_dist")

_COLLINEAR = 1e-7  # the share of a column's norm that must be new


@dataclass(frozen=True)
class Basis:
    """The method fits the columns design @ `transform`, which are independent and well conditioned."""

    covariates: Sequence[Covariate]
    transform: Floats

    def start(self, x0: sp.csc_array, earlier: Any, positive: bool) -> sp.csc_array:
        """x0 with rows for the covariates: those of an `earlier` result that has the same, or zeros."""
        rows = np.zeros((self.transform.shape[1], x0.shape[1]))
        if isinstance(earlier, ResultRecord) and earlier.covariates == self.covariates:
            known = np.asarray(earlier.covariate_coefficients).reshape(len(self.transform), -1)
            rows = np.linalg.lstsq(self.transform, known, rcond=None)[0]
        return sp.csc_array(sp.vstack([x0, sp.csc_array(2 * rows.clip(0) if positive else rows)]))

    def grouping(self, groups: Grouping | None) -> Grouping | None:
        """The groups of A's columns, and one for each column of the basis."""
        if groups is None or groups.labels is None or groups.weights is None:
            return groups
        added = np.arange(self.transform.shape[1])
        labels = np.append(groups.labels, groups.count + added)
        return Grouping.from_labels(labels, np.append(groups.weights, np.ones(len(added))))


def add_covariates(problem: Problem, table: CovariateTable, memory: int) -> tuple[Problem, Basis]:
    weights = problem.weights()
    covariates = table.describe(weights > 0)
    with opening_within(memory):
        design = table.design(covariates, weights > 0)
    transform = _independent_columns(design, covariates, weights / weights.sum(), problem.centred)
    if problem.positive:  # which binds X alone: a column and its negative together take either sign
        transform = np.hstack([transform, -transform])
    if count := transform.shape[1]:
        digest = xxhash.xxh3_128(repr(covariates).encode())
        digest.update(np.ascontiguousarray(design.T).data)
        factor = problem.penalty_factor
        problem = replace(
            problem,
            matrix=Beside(problem.matrix, (transform.T @ design.T).T, digest.hexdigest()),
            penalty_factor=np.pad(np.ones(problem.n_features) if factor is None else factor, (0, count)),
            n_covariates=count,
        )
    return problem, Basis(covariates, transform)


def split_covariates(
    basis: Basis | None, xs: list[Any], spill: Spill
) -> tuple[list[Any], list[Floats | None]]:
    """From a method's answer at each λ: X, in pieces if it was, and the covariates' (c, t) coefficients."""
    if basis is None:
        return xs, [None] * len(xs)
    features, coefficients, latest = [], list[Floats | None](), dict[Any, Any]()
    for x in xs:
        q, sheets, rest = x.shape[0] - basis.transform.shape[1], [], []
        for part in parts_of(x):
            own = part[:q]
            sheets.append(Sheet.create(np.diff(own.indptr)[None], own.indices, own.data).kept(spill))
            rest.append(part[q:].toarray())
        features += x_at_each(sheets, 1, q, latest)
        coefficients.append(basis.transform @ np.hstack(rest))
    return features, coefficients


def covariate_terms(
    fits: Sequence[ResultRecord], given: Any, rows: Axis, memory: int
) -> tuple[Floats, Floats] | None:
    """For `predict`: the design of new rows, and its coefficients in all the tasks of these fits."""
    covariates = fits[0].covariates
    if covariates is None:
        if given is not None:
            raise InputError("the model was fitted without covariates")
        return None
    if given is None:
        names = some([index if name is None else name for index, (name, _) in enumerate(covariates)], 20)
        raise InputError(f"the model needs its covariates ({names}): give covariates= (--covariates)")
    table = load_covariates(given, rows, memory).matching(covariates)
    design = table.design(covariates, table.complete_rows(np.ones(rows.length, bool)))
    each = [np.asarray(fit.covariate_coefficients).reshape(design.shape[1], -1) for fit in fits]
    return design, np.hstack(each)


def _independent_columns(
    design: Floats, covariates: Sequence[Covariate], shares: Floats, centred: bool
) -> Floats:
    """Pass over each column that those before it explain, and make the numbers orthonormal among themselves.

    Indicators come first and are mixed into nothing, so that a category which a fold or a task lacks gets
    no effect there. A text's first category comes last of its own, and so is the reference.
    """
    indicators, numbers, references = _roles(covariates)
    units = np.where(design.any(axis=0), np.abs(design).max(axis=0), 1.0)
    scaled = design / units
    scaled -= shares @ scaled * centred
    scaled *= np.sqrt(shares)[:, None]
    factor = np.asarray(np.linalg.qr(scaled, mode="r"))
    orthonormal, kept = np.empty((len(factor), 0)), list[int]()
    for column in indicators + numbers:
        rest = factor[:, column]
        for _ in range(2):
            rest = rest - orthonormal @ (rest @ orthonormal)
        if (norm := np.linalg.norm(rest)) > max(_COLLINEAR * np.linalg.norm(factor[:, column]), 1e-13):
            orthonormal, kept = np.c_[orthonormal, rest / norm], [*kept, column]
    names = coefficient_names(covariates)
    if dropped := [names[column] for column in np.setdiff1d(range(len(names)), [*kept, *references])]:
        text = "these covariates are constant or follow from others, so their coefficients are 0: %s"
        logger.warning(text, some(dropped, 20))
    transform, mixed = np.eye(len(units))[:, kept], np.isin(kept, numbers)
    transform[:, mixed] = transform[:, mixed] @ np.linalg.inv(np.linalg.qr(factor @ transform[:, mixed], "r"))
    return transform / units[:, None]


def _roles(covariates: Sequence[Covariate]) -> tuple[list[int], list[int], Array]:
    """The columns of the design that are indicators, those that are numbers, and the references."""
    starts = np.cumsum([0, *(1 if levels is None else len(levels) for _, levels in covariates)])
    is_text = np.array([levels is not None for _, levels in covariates])
    spans = zip(starts[:-1][is_text].tolist(), starts[1:][is_text].tolist(), strict=True)
    indicators = [column for first, stop in spans for column in (*range(first + 1, stop), first)]
    return indicators, starts[:-1][~is_text].tolist(), starts[:-1][is_text]
