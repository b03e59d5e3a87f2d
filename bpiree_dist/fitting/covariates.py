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
from bpiree_dist.fitting.design import Design
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.covariates import Covariate
from bpiree_dist.model.grouping import Grouping
from bpiree_dist.model.matrix import Matrix
from bpiree_dist.model.problem import Problem
from bpiree_dist.model.result import ResultRecord
from bpiree_dist.model.sheets import Sheet, parts_of, x_at_each
from bpiree_dist.model.spill import Spill

logger = logging.getLogger("bpiree_dist")


@dataclass(frozen=True)
class Basis:
    """The method fits the columns design @ `transform`, which are independent and well conditioned."""

    design: Design
    kept: list[int]
    """For each column of the basis, the column of the design that it brings in."""
    mixing: Floats
    is_doubled: bool
    """`positive` binds X alone, so each column then comes with its negative."""
    unmixed: tuple[int, ...] = ()
    """The numbers that some task or fold leaves out, and that are therefore mixed into no other."""

    @property
    def covariates(self) -> Sequence[Covariate]:
        return self.design.covariates

    @property
    def transform(self) -> Floats:
        return np.hstack([self.mixing, -self.mixing]) if self.is_doubled else self.mixing

    def positions(self, columns: Sequence[int]) -> Indices:
        """The columns of the basis that bring in these columns of the design."""
        return np.flatnonzero(np.tile(np.isin(self.kept, columns), 1 + self.is_doubled))

    def beside(self, features: Matrix) -> Matrix:
        """A with these columns after its own."""
        digest = xxhash.xxh3_128(repr(self.covariates).encode())
        digest.update(np.ascontiguousarray(self.design.values.T).data)
        digest.update(np.array(self.unmixed, np.int64).tobytes())
        return Beside(features, (self.transform.T @ self.design.values.T).T, digest.hexdigest())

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
    """The problem with the covariates' columns after those of A."""
    weights = problem.weights()
    covariates = table.describe(weights > 0)
    with opening_within(memory):
        design = Design(table.design(covariates, weights > 0), covariates, problem.centred)
    kept = design.independent_columns(weights)
    if dropped := design.names(np.setdiff1d(range(design.values.shape[1]), [*kept, *design.references])):
        text = "these covariates are constant or follow from others, so their coefficients are 0: %s"
        logger.warning(text, some(dropped, 20))
    basis = Basis(design, kept, design.transform(weights, kept), problem.positive)
    if count := basis.transform.shape[1]:
        factor = problem.penalty_factor
        problem = replace(
            problem,
            matrix=basis.beside(problem.matrix),
            penalty_factor=np.pad(np.ones(problem.n_features) if factor is None else factor, (0, count)),
            n_covariates=count,
        )
    return problem, basis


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
            sheets.append(Sheet.of(part[:q]).kept(spill))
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
