"""What a result keeps of its training data, so that it can be judged without them."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.by_task import ByTask
from bpiree_dist.model.sheets import Pieces, nonzeros_by_task, parts_of


class Training(NamedTuple):
    """The points of a path share one. Each of its first five has a number for each fit, or one for all.

    A fit is a task, or all the tasks where the model joins them.
    """

    null_losses: ByTask
    """With only the intercept and the columns that have no penalty."""
    least_losses: ByTask
    """Those of a perfect fit; NaN where that is not known."""
    n_rows: Floats
    """Those that have weight. Weights that are all whole numbers count as repeated rows."""
    total_weights: Floats
    n_choices: Floats
    """The penalised features or groups that a task may use."""
    n_unpenalised: int
    """Features or groups, apart from covariates."""
    joins_tasks: bool
    """Whether the penalty does."""
    groups: Indices | None
    """Each feature's, under `Groups`."""

    def count_selected(self, x: sp.csc_array | Pieces) -> Indices:
        """The features or groups that each task uses; under `Rows`, one count for all."""
        if self.groups is None and not self.joins_tasks:
            return nonzeros_by_task(x)
        counts = []
        shared = np.empty(0, np.int64)
        for part in parts_of(x):
            chosen = part.indices if self.groups is None else self.groups[part.indices]
            if self.joins_tasks:
                shared = np.union1d(shared, chosen)
                continue
            tasks = np.arange(part.shape[1]).repeat(np.diff(part.indptr))
            pairs = np.unique(tasks * x.shape[0] + chosen)
            counts.append(np.bincount(pairs // x.shape[0], minlength=part.shape[1]))
        return np.array([len(shared)]) if self.joins_tasks else np.concatenate(counts, dtype=np.int64)
