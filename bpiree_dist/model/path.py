"""The answers along a path of λ values, and their cross-validation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.outputs import Outputs
from bpiree_dist.model.result import Result, span

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Path(Outputs):
    """One result for each λ reached, from the largest down; at least one."""

    results: list[Result]
    passes: float
    early_stop: str | None = None
    """Why there are fewer points than were asked for."""

    @property
    def lams(self) -> Floats:
        return np.array([result.lam for result in self.results])

    @property
    def converged(self) -> bool:
        return all(result.converged for result in self.results)

    def __len__(self) -> int:
        return len(self.results)

    def __getitem__(self, index: int) -> Result:
        return self.results[index]

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    def predict(self, A: Any, *, memory: int | str | None = None, check_names: bool = True) -> Floats:
        """Entry i is `path[i].predict(A)`. The columns that any point uses are read once."""
        from bpiree_dist.fitting.prediction import linear_predictor

        x = sp.csc_array(sp.hstack([result.x_sparse for result in self], format="csc"))
        intercepts = np.concatenate([np.atleast_1d(result.intercept) for result in self])
        z = linear_predictor(A, x, intercepts, self[0].feature_names if check_names else None, memory)
        stacked = z.T.reshape(len(self), -1, len(z)).transpose(0, 2, 1)
        return stacked[:, :, 0] if self[0].is_vector else stacked

    def table(self) -> "pd.DataFrame":
        """The nonzero coefficients of every point, as (lam, feature, task, value)."""
        from bpiree_dist.reports.tables import path_table

        return path_table(self.results)

    def __repr__(self) -> str:
        failed = sum(not result.converged for result in self)
        warning = f" ({failed} not converged)" if failed else ""
        return (
            f"<Path of {len(self)} points{warning}: lam={span(self.lams)}, "
            f"{self[0].nonzeros} to {self[-1].nonzeros} nonzeros, passes={self.passes:.3g}>"
        )


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Outputs):
    """The path on all rows, the held-out losses along it, and the fit that they choose."""

    path: Path
    losses: Floats
    """(λ, fold, task): the mean loss on the rows that the fold left out."""
    rule: str
    """"min" or "1se"."""
    best_index: int | Indices
    """A position in `lams`; one for each task where λ is chosen per task."""
    best: Result
    """Where λ is chosen per task, its `lam` is an array with one value a task."""

    @property
    def lams(self) -> Floats:
        return self.path.lams

    @property
    def passes(self) -> float:
        return self.path.passes

    @property
    def converged(self) -> bool:
        return self.path.converged

    @property
    def mean_loss(self) -> Floats:
        """For each λ, over folds and tasks."""
        return self.losses.mean(axis=(1, 2))

    @property
    def standard_error(self) -> Floats:
        return standard_error(self.losses.mean(axis=2))

    def predict(self, A: Any, *, memory: int | str | None = None, check_names: bool = True) -> Floats:
        """`best.predict(A)`."""
        return self.best.predict(A, memory=memory, check_names=check_names)

    def table(self) -> "pd.DataFrame":
        """`best.table()`."""
        return self.best.table()

    def __repr__(self) -> str:
        return (
            f"<CrossValidation of {len(self.path)} points in {self.losses.shape[1]} folds: "
            f"the {self.rule} rule chose lam={span(self.best.lam)} with {self.best.nonzeros} nonzeros, "
            f"passes={self.passes:.3g}>"
        )


def standard_error(losses: Floats) -> Floats:
    """Of the mean over the folds, which are axis 1. A single split gives no estimate, so zero."""
    folds = losses.shape[1]
    return losses.std(axis=1, ddof=min(1, folds - 1)) / np.sqrt(folds)
