"""What is minimised, and what is asked of a run."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.core import penalties as core
from bpiree_dist.losses.base import Loss, ShippedLoss
from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.losses.own import as_shipped
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.gaps import Gaps
from bpiree_dist.model.grouping import Grouping
from bpiree_dist.model.matrix import Matrix
from bpiree_dist.model.patience import Patience, Turn
from bpiree_dist.model.scores import Scorer
from bpiree_dist.penalties.base import Penalty
from bpiree_dist.penalties.rows import Rows
from bpiree_dist.penalties.table import compile_penalty


@dataclass(frozen=True)
class Problem:
    """F(X, c) = Σᵢₖ wᵢ·loss((AX)ᵢₖ + cₖ, Bᵢₖ) + Σⱼₖ factorⱼ·penalty(sⱼXⱼₖ) + l2/2·Σⱼₖ (sⱼXⱼₖ)², without B.

    Every worker holds this for the length of a run. sⱼ is 1, or under `standardize` the column's
    weighted standard deviation.

    Folds and gaps change w alone. Each w is a *weighting*, numbered pattern·(folds + 1) + fold, where fold 0
    leaves nothing out. So weighting 0 is that of all rows.
    """

    matrix: Matrix
    loss: Loss
    penalty: Penalty
    row_weights: Floats | None = None
    """The w above, already divided by its sum for an averaged loss. None means all ones."""
    penalty_factor: Floats | None = None
    """Under `Groups`, it is the same within each group. An infinite one keeps its column out."""
    intercept: bool = False
    standardize: bool = False
    positive: bool = False
    held_out: Floats | None = None
    """For cross-validation: (folds, n) weights under which each fold is scored."""
    fold_weights: Floats | None = None
    """For cross-validation: (folds, n) weights that take the place of w in each fold, and have its sum."""
    groups: Grouping | None = None
    n_covariates: int = 0
    """The last columns of the matrix are covariates, which do not count as nonzeros."""
    gaps: Gaps | None = None
    score: Scorer | None = None
    """For cross-validation: what judges the held-out rows, beside the loss."""
    penalties: tuple[tuple[Penalty, Grouping | None], ...] | None = None
    """Where a cross-validation compares several: each with its groups."""
    redundant: dict[int, Indices] | None = None
    """By weighting: the covariates that are constant on its rows or follow from others, and so stay 0."""
    unscored: dict[int, Indices] | None = None
    """By weighting: held-out rows whose loss is infinite at every λ, and so says nothing of any."""
    l2: float | None = None
    bounds: Floats | None = None
    """(2, features): the least and the greatest value of each one's entries, beside `positive`."""
    sum_to: float | None = None
    """Of each task's entries. Neither this nor the two above bind covariates."""

    def __getstate__(self) -> dict[str, Any]:
        """What is derived below is partly compiled, and is made again in another process."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def loss_of(self) -> ShippedLoss:
        return as_shipped(self.loss)

    @cached_property
    def compiled_penalty(self) -> core.Penalty:
        return compile_penalty(self.penalty)

    @cached_property
    def grouping(self) -> Grouping:
        return self.groups or Grouping(self.matrix.shape[1])

    @cached_property
    def total_weight(self) -> float:
        return float(self.weights().sum())

    @cached_property
    def under_each_penalty(self) -> list[Problem]:
        return [replace(self, penalty=penalty, groups=groups) for penalty, groups in self.penalties or ()]

    @cached_property
    def _totals(self) -> Floats:
        """The sum of the weights of each pattern of gaps."""
        weights, gaps = self.weights(), self.gaps
        if gaps is None or self.loss.averaged:
            return np.full(1 if gaps is None else len(gaps.patterns), self.total_weight)
        return np.array([(weights * gaps.rows(k, len(weights))).sum() for k in range(len(gaps.patterns))])

    @cached_property
    def hides_jumps(self) -> bool:
        """Whether a block's prox under its curvature can miss a jump that lowers F."""
        if self.compiled_penalty.is_convex:
            return not self.loss_of.convex
        return not self.loss_of.quadratic or self.groups is not None

    @property
    def is_convex(self) -> bool:
        return self.compiled_penalty.is_convex and self.loss_of.convex

    @property
    def n_features(self) -> int:
        return self.matrix.shape[1] - self.n_covariates

    @cached_property
    def unpenalised_groups(self) -> Indices:
        """With those of the covariates."""
        factor = self.penalty_factor
        if self.grouping.weights is not None:
            factor = self.factors(np.arange(self.grouping.count))
        return np.empty(0, np.int64) if factor is None else np.flatnonzero(factor == 0)

    @property
    def n_unpenalised(self) -> int:
        """Of the features, or of their groups."""
        return len(self.unpenalised_groups) - self.n_covariates

    @property
    def joins_tasks(self) -> bool:
        """Whether the penalty does."""
        return isinstance(self.penalty, Rows)

    @property
    def centred(self) -> bool:
        return self.intercept or self.loss_of.joins_rows

    def weights(self, weighting: int = 0) -> Floats:
        pattern, fold = divmod(weighting, self.n_folds + 1)
        if fold and self.fold_weights is not None:
            weights = self.fold_weights[fold - 1]
        else:
            weights = np.ones(self.matrix.shape[0]) if self.row_weights is None else self.row_weights
        if pattern and self.gaps is not None:
            weights = weights * self.gaps.rows(pattern, len(weights))
            weights *= self._totals[pattern] / weights.sum()
        return weights

    def total_of(self, weighting: int) -> float:
        """The sum of its weights, which is the same in all of a task's folds."""
        return float(self._totals[weighting // (self.n_folds + 1)]) if self.gaps else self.total_weight

    def totals(self, weightings: Indices) -> Floats | float:
        return self._totals[weightings // (self.n_folds + 1)] if self.gaps else self.total_weight

    def fold_of(self, weighting: int) -> int:
        return weighting % (self.n_folds + 1)

    def weightings(self, tasks: range) -> Indices:
        """(tasks, folds + 1)."""
        patterns = np.zeros(len(tasks), np.int64) if self.gaps is None else self.gaps.of_task[tasks]
        return patterns[:, None] * (self.n_folds + 1) + np.arange(self.n_folds + 1)

    @property
    def n_patterns(self) -> int:
        return 1 if self.gaps is None else len(self.gaps.patterns)

    @property
    def n_folds(self) -> int:
        return 0 if self.fold_weights is None else len(self.fold_weights)

    def test_weights(self, weighting: int) -> Floats:
        """Those of the rows on which a fold is scored."""
        assert self.held_out is not None
        pattern, fold = divmod(weighting, self.n_folds + 1)
        weights = self.held_out[fold - 1]
        if self.unscored and weighting in self.unscored:
            weights = weights.copy()
            weights[self.unscored[weighting]] = 0.0
        return weights if self.gaps is None else weights * self.gaps.rows(pattern, len(weights))

    def validate(self, weighting: int, datafit: Datafit, z: Floats, given: Datafit | None) -> Floats:
        """On the rows that a fold left out: each task's mean loss, and then its score if there is one.

        z is (points, tasks, n), and the answer (points, tasks or 2·tasks); zero in fold 0. Where constants
        or offsets were taken out of the responses, `given` has them as its offset, and the responses as
        they were. The points take its problems in turn.
        """
        points, tasks, _ = z.shape
        judged, fold = np.zeros((points, tasks if self.score is None else 2 * tasks)), self.fold_of(weighting)
        if not fold:
            return judged
        weights = self.test_weights(weighting)
        judged[:, :tasks] = datafit.held_out(z, weights, self.weights(weighting - fold))
        if self.score is not None:
            rows, given = weights.nonzero()[0], given or datafit
            for k in range(points):
                own = given.take(k % len(given.responses))
                whole = z[k] if own.offset is None else z[k] + own.offset
                judged[k, tasks:] = self.score(
                    own.loss, whole[:, rows], own.responses[:, rows], weights[rows]
                )
        return judged

    def factors(self, groups: Indices) -> Floats:
        """Of these groups; without `Groups`, of these columns. One that is `excluded` counts as 1."""
        grouping = self.grouping
        factors = np.ones(len(groups)) if grouping.weights is None else grouping.weights[groups]
        if self.penalty_factor is None:
            return factors
        given = self.penalty_factor[grouping.columns_of(groups)[grouping.starts_of(groups)[:-1]]]
        return factors * np.where(given < np.inf, given, 1.0)

    @cached_property
    def excluded(self) -> Array | None:
        """For each column, whether its factor is infinite. None if none is."""
        if self.penalty_factor is None or self.penalty_factor.max() < np.inf:
            return None
        return self.penalty_factor == np.inf

    def bounds_of(self, columns: Indices) -> Floats | None:
        """(2, columns): the least and the greatest value of their entries. None if no column has any."""
        if self.bounds is None and not self.positive:
            return None
        bounds = np.empty((2, len(columns)))
        bounds[0] = -np.inf
        bounds[1] = np.inf
        if self.bounds is not None:
            is_feature = columns < self.n_features
            bounds[:, is_feature] = self.bounds[:, columns[is_feature]]
        if self.positive:
            bounds[0] = 0.0
        return bounds

    def standardisation(self, mean: Floats, spread: Floats, total: float) -> tuple[Floats, Floats, Floats]:
        """From `Block.moments` and the weights' sum: the centre, scale and squared norm of each column.

        Methods work on the columns (a − centre)/scale. One with a squared norm of 0 stays out of the fit.
        """
        level = total * mean * mean
        spread = spread * (spread > 1e-26 * level)  # what rounding leaves of a constant column
        norm, centre = (spread, mean) if self.centred else (spread + level, np.zeros(len(mean)))
        if not self.standardize:
            return centre, np.ones(len(mean)), norm
        variance = np.where(spread > 0, spread / total, 1.0)
        return centre, np.sqrt(variance), norm / variance


class Target(NamedTuple):
    """What each fit is to reach, at a λ of its own."""

    keyword: Literal["noise", "nonzeros"]
    values: Floats
    """One for all tasks, or one for each: the residual's root mean square, or a count of penalised blocks."""

    def of(self, tasks: Indices) -> Floats:
        return self.values[tasks % len(self.values)]


@dataclass(frozen=True)
class Goal:
    """The values of λ to solve for, and when to stop."""

    lams: tuple[float, ...]
    """Descending. Shares of λ_max where `relative`."""
    relative: bool = False
    tol: float | None = None
    """None, here and in `max_sweeps`, means the method's own default."""
    max_sweeps: int | None = None
    x0: sp.csc_array | None = None
    """A (q, t) starting point, in the units of A."""
    seed: int = 0
    max_nonzeros: int | None = None
    """A path ends before the first λ at which a task has more nonzeros."""
    stop_saturated: bool = False
    """Whether the grid is automatic; see `ends_itself`."""
    by_threshold: bool = False
    """Whether the last share is one of the gradient that lets a block in, rather than of λ itself."""
    patience: Patience | None = None
    """Where the user gave a number."""
    turn: Turn | None = None
    """Otherwise, what ends a cross-validation on the default grid."""
    target: Target | None = None
    """With one, `lams` holds the least share of its own λ_max that a fit may try."""

    @property
    def held_out_rule(self) -> Patience | Turn | None:
        return self.patience or self.turn

    @property
    def ends_itself(self) -> bool:
        """Whether a path ends once every task is saturated, or separable: unless its last λ was asked for."""
        return self.stop_saturated and self.by_threshold
