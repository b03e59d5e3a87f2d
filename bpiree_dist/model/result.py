"""The answer at one λ."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.model.outputs import Outputs
from bpiree_dist.model.status import Status

if TYPE_CHECKING:
    import pandas as pd


class Sweep(NamedTuple):
    """One row of a run's history."""

    stage: str
    sweeps: int
    passes: float
    seconds: float
    lam: float
    objective: float
    nonzeros: int


@dataclass(frozen=True, eq=False, repr=False)
class Result(Outputs):
    """The coefficients at one λ, with how they were reached and how good they are."""

    x_sparse: sp.csc_array
    """Always (q, t); t is 1 where B was a vector."""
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
    """What produced it, as JSON values: loss, penalty, method, options, and the memory budget in bytes."""
    lam_max: float | None = None
    feature_names: Sequence[str] | None = None
    task_names: Sequence[str] | None = None
    classes: Array | None = None
    steps: Sequence[Any] | None = None
    """The order of the steps, where the method kept it. Not saved."""

    @property
    def x(self) -> Floats:
        dense = self.x_sparse.toarray()
        return dense[:, 0] if self.is_vector else dense

    @property
    def converged(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def message(self) -> str:
        return self.status.message

    @property
    def nonzeros(self) -> int:
        return int(np.count_nonzero(self.x_sparse.data))

    def predict(self, A: Any, *, memory: int | str | None = None, check_names: bool = True) -> Floats:
        """AX + intercept, of shape (n,) or (n, t); under the logistic loss these are log-odds.

        A is anything that `solve` takes. Only the columns with a nonzero coefficient are read.
        With `check_names=False`, A's columns may have other names than those that were fitted.
        """
        from bpiree_dist.fitting.prediction import linear_predictor

        names = self.feature_names if check_names else None
        z = linear_predictor(A, self.x_sparse, self.intercept, names, memory)
        return z[:, 0] if self.is_vector else z

    def predict_proba(self, A: Any, *, memory: int | str | None = None, check_names: bool = True) -> Floats:
        """Under the logistic loss, the probability of `classes[1]`, in the shape that `predict` gives."""
        from scipy.special import expit

        self._two_classes()
        return expit(self.predict(A, memory=memory, check_names=check_names))

    def predict_class(self, A: Any, *, memory: int | str | None = None, check_names: bool = True) -> Array:
        """Under the logistic loss, the likelier of the two `classes`, in the shape that `predict` gives."""
        return self._two_classes()[
            (self.predict(A, memory=memory, check_names=check_names) > 0).astype(np.intp)
        ]

    def table(self) -> "pd.DataFrame":
        """The nonzero coefficients as (feature, task, value). Positions stand in for absent names."""
        from bpiree_dist.reports.tables import coefficient_table

        return coefficient_table(self)

    def _two_classes(self) -> Array:
        if self.classes is None:
            raise InputError("classes and probabilities need a fit with the logistic loss; use predict")
        return np.asarray(self.classes)

    def __repr__(self) -> str:
        shape = "×".join(map(str, self.x_sparse.shape[: 1 if self.is_vector else 2]))
        return (
            f"<Result {self.status.value}: {self.nonzeros} nonzeros of {shape}, lam={span(self.lam)}, "
            f"objective={self.objective:.6g}, passes={self.passes:.3g}>"
        )


def span(lams: float | Floats) -> str:
    """One λ, or the range of several."""
    high, low = np.max(lams), np.min(lams)
    return f"{high:.4g}" if high == low else f"{high:.4g} to {low:.4g}"
