"""The answer at one λ."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp

from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.by_task import ByTask
from bpiree_dist.model.covariates import Covariate, coefficient_names
from bpiree_dist.model.sheets import assembled, parts_of, unassembled
from bpiree_dist.model.status import STATUSES, Status
from bpiree_dist.model.training import Training


class Sweep(NamedTuple):
    """One row of a run's history."""

    stage: str
    sweeps: int
    passes: float
    seconds: float
    lam: float
    objective: float
    nonzeros: int


class TasksDone(NamedTuple):
    """How far a run in batches has come. The count starts again where its grid of λ is extended."""

    done: int
    total: int


class ColumnMeans(NamedTuple):
    """The means over the training rows of some columns of A, which ascend."""

    columns: Indices
    values: Floats


@assembled("x_sparse")
@dataclass(frozen=True, eq=False, repr=False)
class ResultRecord:
    """The coefficients at one λ, with how they were reached and how good they are."""

    x_sparse: sp.csc_array
    """Always (q, t); t is 1 where B was a vector. One beyond the budget is read from disk on request."""
    intercept: float | Floats
    lam: float
    objective: float
    status: Status
    optimality: float
    sweeps: int
    passes: float
    history: Sequence[Sweep]
    is_vector: bool
    settings: dict[str, Any]
    """What produced it, as JSON values: loss, penalty, method, options, and the memory budget in bytes.

    A fit that has not converged also keeps its `message` here.
    """
    lam_max: float | None = None
    feature_names: Sequence[str] | None = None
    task_names: Sequence[str] | None = None
    classes: Array | None = None
    steps: Sequence[Any] | None = None
    """The order of the steps, where the method kept it. Not saved."""
    alleles: Array | None = None
    """Of genotypes, (q, 2) text: the allele that each feature counts, and the other."""
    impute: str | None = None
    """How A's gaps were filled. `predict` then fills those of new rows unasked."""
    means: ColumnMeans | None = None
    """What `predict` fills gaps with, for every feature that has a coefficient."""
    baseline: Array | None = None
    """What the loss keeps of the training rows: under Cox, records of `time` and `log_cumulative_hazard`."""
    loss_name: str | None = None
    """The name of the shipped loss, which says what the predictions mean."""
    covariates: Sequence[Covariate] | None = None
    covariate_coefficients: Floats | None = None
    """(c,) or (c, t), in the order of `covariate_names`."""
    task_objectives: ByTask | None = None
    """What `objectives` is read from, where the tasks are independent and the method kept them apart."""
    task_statuses: ByTask | None = None
    """Likewise for `statuses`, as positions in STATUSES. None means that all tasks have `status`."""
    task_losses: ByTask | None = None
    """What `loss` adds up: one for each fit of `training`. Older files have neither."""
    training: Training | None = None
    entry_errors: Floats | None = None
    """Of a refit: a standard error for each entry of `x_sparse.data`."""

    @property
    def loss(self) -> float | None:
        """The loss's part of `objective`, without any ridge term. None from an older file."""
        return None if self.task_losses is None else float(np.sum(np.asarray(self.task_losses)))

    @property
    def explained(self) -> float | None:
        """The share of the loss that the penalised columns remove: R², or that of the deviance.

        None where the least loss is not known, or there was none to remove.
        """
        if self.loss is None or self.training is None:
            return None
        null_loss = np.asarray(self.training.null_losses).sum()
        excess = null_loss - np.asarray(self.training.least_losses).sum()
        return float((null_loss - self.loss) / excess) if excess > 0 else None

    @property
    def standard_errors_ignoring_selection(self) -> Floats | None:
        """Of a refit, shaped like `x`, with NaN off the support.

        They treat the support as if it had been chosen beforehand. If the same rows chose it, tests and
        intervals made from them are too optimistic.
        """
        if self.entry_errors is None:
            return None
        entries = self.x_sparse.tocoo()
        errors = np.full(entries.shape, np.nan)
        errors[entries.row, entries.col] = self.entry_errors
        return errors[:, 0] if self.is_vector else errors

    def changed(self, **changes: Any) -> Self:
        """As `dataclasses.replace`, which would put together an X that lies in pieces."""
        return type(self)(**vars(self) | changes)

    def known_losses(self) -> tuple[Training, Floats]:
        """`training`, and each fit's loss. Refuses a result that lacks them."""
        if self.task_losses is None or self.training is None:
            raise InputError("this result comes from a file or checkpoint that holds no losses; fit it again")
        return self.training, np.asarray(self.task_losses)

    @property
    def n_tasks(self) -> int:
        return unassembled(self, "x_sparse").shape[1]

    @property
    def objectives(self) -> Floats | None:
        """Each task's part of `objective`, built at each use.

        None for several tasks that the model joins, that one of the paper's methods fitted, or that come from
        a file without them.
        """
        if self.n_tasks == 1:
            return np.array([self.objective])
        return None if self.task_objectives is None else np.array(self.task_objectives)

    @property
    def statuses(self) -> Array:
        """Each task's `Status`, built at each use. Tasks that were not judged apart all have `status`."""
        if self.task_statuses is None:
            return np.full(self.n_tasks, self.status, object)
        return np.array(STATUSES, object)[np.asarray(self.task_statuses)]

    @property
    def covariate_names(self) -> list[str]:
        return coefficient_names(self.covariates or ())

    @property
    def x(self) -> Floats:
        dense = self.x_sparse.toarray()
        return dense[:, 0] if self.is_vector else dense

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def message(self) -> str:
        """Why the fit stopped, and what to do about it."""
        return self.settings.get("message", self.status.message)

    @property
    def nonzeros(self) -> int:
        return sum(int(np.count_nonzero(part.data)) for part in parts_of(unassembled(self, "x_sparse")))

    def __repr__(self) -> str:
        shape = "×".join(map(str, unassembled(self, "x_sparse").shape[: 1 if self.is_vector else 2]))
        return (
            f"<Result {self.status.value}: {self.nonzeros} nonzeros of {shape}, lam={span(self.lam)}, "
            f"objective={self.objective:.6g}, passes={self.passes:.3g}>"
        )


def span(lams: float | Floats, digits: int = 4) -> str:
    """One λ, or the range of several."""
    high, low = np.max(lams), np.min(lams)
    return f"{high:.{digits}g}" if high == low else f"{high:.{digits}g} to {low:.{digits}g}"
