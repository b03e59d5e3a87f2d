"""How often each coefficient was selected, over fits to halves of the rows."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.checks import check_number
from bpiree_dist.model.result import ResultRecord

USUAL_THRESHOLD = 0.6


@dataclass(frozen=True, eq=False, repr=False)
class StabilityRecord:
    """The selection frequencies, and the fit on all rows."""

    frequency_sparse: sp.csc_array
    """(q, t): the share of the resamples in which each entry of X was not zero."""
    resamples: int
    mean_selected: Floats
    """The penalised features or groups that a resample used: for each task, or under `Rows` for all."""
    fit: ResultRecord
    """On all rows. Its status is the worst of its own and the resamples'."""

    @property
    def frequency(self) -> Floats:
        """Dense, and shaped like `fit.x`."""
        dense = self.frequency_sparse.toarray()
        return dense[:, 0] if self.fit.is_vector else dense

    @property
    def passes(self) -> float:
        return self.fit.passes

    @property
    def converged(self) -> bool:
        return self.fit.converged

    def false_selections(self, threshold: float = USUAL_THRESHOLD) -> float | Floats:
        """A bound on the expected number of irrelevant features or groups that reach this frequency.

        It is k²/((2·threshold − 1)·q), where a resample selects k of q on average (Meinshausen and Bühlmann,
        2010). It holds if the irrelevant ones are equally likely to be selected, and the others no less so.
        There is one for each task, unless B is a vector or `Rows` joins the tasks.
        """
        threshold = check_number("threshold", threshold, above=0.5, at_most=1)
        n_choices = np.maximum(self.fit.known_losses()[0].n_choices, 1)
        bounds = self.mean_selected**2 / ((2 * threshold - 1) * n_choices)
        return float(bounds[0]) if len(bounds) == 1 else bounds

    def __repr__(self) -> str:
        count = np.count_nonzero(self.frequency_sparse.data >= USUAL_THRESHOLD)
        warning = "" if self.converged else " (not converged)"
        return (
            f"<Stability over {self.resamples} resamples{warning}: {count} entries have a frequency of "
            f"{USUAL_THRESHOLD} or more, passes={self.passes:.3g}>"
        )
