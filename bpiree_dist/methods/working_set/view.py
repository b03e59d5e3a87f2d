"""Some columns of A as the core sees them, with all that binds their entries."""

from typing import NamedTuple

import numpy as np

from bpiree_dist.core.augmentation import Augmentation
from bpiree_dist.core.blocks import Blocks
from bpiree_dist.core.columns import Columns
from bpiree_dist.core.mask import Mask
from bpiree_dist.methods.working_set.standardisation import Standardisation
from bpiree_dist.model.allowed import Allowed
from bpiree_dist.model.arrays import Indices
from bpiree_dist.model.problem import Problem


class View(NamedTuple):
    columns: Columns
    blocks: Blocks
    augmentation: Augmentation | None
    mask: Mask | None

    @classmethod
    def create(
        cls,
        problem: Problem,
        columns: Columns,
        standardisation: Standardisation,
        ids: Indices,
        n_tasks: int,
        allowed: Allowed | None,
        sum_to: float | None,
    ) -> View:
        """`ids` are the columns' numbers in A, after which the intercept's may come.

        `allowed` goes by the columns' positions.
        """
        unit = standardisation.unit
        if (bounds := problem.bounds_of(ids)) is not None:
            free = np.tile([[-np.inf], [np.inf]], len(unit) - len(ids))
            bounds = np.hstack([bounds, free]) / np.where(unit > 0, unit, 1.0)
        groups = standardisation.starts, standardisation.norm, standardisation.factor
        blocks = Blocks(*groups, n_tasks, problem.joins_tasks, bounds)

        n_features = np.count_nonzero(ids < problem.n_features) if problem.n_covariates else len(ids)
        augmentation = mask = None
        if problem.l2 or sum_to is not None:
            row = np.where(np.arange(len(unit)) < n_features, unit, 0.0)
            augmentation = Augmentation(blocks, int(n_features), problem.l2 or 0.0, row, sum_to)
        if allowed is not None:
            mask = Mask(blocks, allowed.starts, allowed.columns, allowed.lists_allowed, int(n_features))
        return cls(columns, blocks, augmentation, mask)
