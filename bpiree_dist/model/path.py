"""The answers along a path of λ values, and their cross-validation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.result import ColumnMeans, ResultRecord, span
from bpiree_dist.model.sheets import Pieces, unassembled


@dataclass(frozen=True, eq=False, repr=False)
class PathRecord[Point: ResultRecord]:
    """One result for each λ reached, from the largest down; at least one."""

    results: list[Point]
    passes: float
    early_stop: str | None = None
    """Why there are fewer points than were asked for."""

    @property
    def lams(self) -> Floats:
        return np.array([result.lam for result in self.results])

    @property
    def losses(self) -> Floats:
        """On the training rows: (λ,), or (λ, tasks) where B has columns that the model does not join."""
        return self._shaped(np.array([result.known_losses()[1] for result in self]))

    @property
    def sizes(self) -> Indices:
        """Shaped like `losses`: the nonzeros, or under `Rows` or `Groups`, the rows or groups in use."""
        training, losses = self[0].known_losses()
        counts = np.array([training.count_selected(unassembled(result, "x_sparse")) for result in self])
        return self._shaped(counts.reshape(len(self), len(losses), -1).sum(axis=2))

    def criterion(self, name: str = "ebic", gamma: float | None = None) -> Floats:
        """What `select` minimises, shaped like `losses`."""
        from bpiree_dist.model.criteria import criterion_along

        return self._shaped(criterion_along(self.results, name, gamma))

    def _shaped(self, by_fit: Array) -> Array:
        is_one_fit = self[0].is_vector or by_fit.shape[1] < self[0].n_tasks
        return by_fit[:, 0] if is_one_fit else by_fit

    @property
    def converged(self) -> bool:
        return all(result.converged for result in self.results)

    def __len__(self) -> int:
        return len(self.results)

    def __getitem__(self, index: int) -> Point:
        return self.results[index]

    def __iter__(self) -> Iterator[Point]:
        return iter(self.results)

    def __repr__(self) -> str:
        failed = sum(not result.converged for result in self)
        warning = f" ({failed} not converged)" if failed else ""
        return (
            f"<Path of {len(self)} points{warning}: lam={span(self.lams)}, "
            f"{self[0].nonzeros} to {self[-1].nonzeros} nonzeros, passes={self.passes:.3g}>"
        )


class Fold(NamedTuple):
    """One fold of a cross-validation, with its fit on the other rows at the chosen λ."""

    test_rows: Indices
    x: sp.csc_array | Pieces
    intercept: Floats
    covariate_coefficients: Floats | None
    means: ColumnMeans | None
    """As a result's. The folds share theirs."""


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidationRecord:
    """The path on all rows, the held-out losses along it, and the fit that they choose."""

    path: PathRecord
    losses: Floats
    """(λ, fold, task): the mean loss on the rows that the fold left out."""
    rule: str
    """"min" or "1se"."""
    best_index: int | Indices
    """A position in `lams`; one for each task where λ is chosen per task."""
    best: ResultRecord
    """Where λ is chosen per task, its `lam` is an array with one value a task."""
    scores: Floats | None = None
    """Like `losses`, where a score was asked for. Higher is better, and they then make the choice."""
    score_name: str | None = None
    compared: Sequence[CrossValidationRecord] = ()
    """Where a list of penalties was given, one for each. This one is the best of them."""
    folds: Sequence[Fold] = ()
    """What out-of-fold predictions are made from. Older files have none."""
    n_rows: int | None = None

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

    @property
    def mean_score(self) -> Floats | None:
        return None if self.scores is None else self.scores.mean(axis=(1, 2))

    @property
    def features(self) -> Floats:
        """For each λ, the nonzeros of a task, on average."""
        return np.array([features_per_task(result) for result in self.path])

    def at_best(self, values: Floats) -> Floats:
        """From `losses` or `scores`: each fold's mean over the tasks, at their chosen λ."""
        return values[self.best_index, :, np.arange(values.shape[2])].mean(axis=0)

    def __repr__(self) -> str:
        lines = [
            f"<CrossValidation of {len(self.path)} points in {self.losses.shape[1]} folds: "
            f"the {self.rule} rule chose lam={span(self.best.lam)} with {self.best.nonzeros} nonzeros, "
            f"passes={self.passes:.3g}"
        ]
        for one in self.compared:
            score = "" if one.scores is None else f", {one.score_name} {one.at_best(one.scores).mean():.4g}"
            lines.append(
                f"  {one.best.settings['penalty']}: {one.best.nonzeros} nonzeros, held-out loss "
                f"{one.at_best(one.losses).mean():.4g}{score}{' (chosen)' * (one.path is self.path)}"
            )
        return "\n".join(lines) + ">"


def features_per_task(result: ResultRecord) -> float:
    return result.nonzeros / result.n_tasks


def standard_error(losses: Floats) -> Floats:
    """Of the mean over the folds, which are axis 1. A single split gives no estimate, so zero."""
    folds = losses.shape[1]
    return losses.std(axis=1, ddof=min(1, folds - 1)) / np.sqrt(folds)
