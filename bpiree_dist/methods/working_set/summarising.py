"""The worker's choice of supports for the next scan.

A small one among similar columns travels whole, and is priced. Any other travels as a few sums of columns.
Those are left out if the working set holds no look-alike, since a column came in by its large gradient, and
any that resembled it had one too.
"""

import numpy as np

from bpiree_dist.core.columns import Columns
from bpiree_dist.core.lookalikes import Bundles
from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set.measuring import Entries
from bpiree_dist.methods.working_set.standardisation import Standardisation
from bpiree_dist.methods.working_set.supports import Bundled, Priced, Support
from bpiree_dist.methods.working_set.view import View
from bpiree_dist.model.arrays import Floats, Indices

PRICED_ENTRIES = 1 << 15  # of a support's columns; a scan's cost grows with their number
_MOST_POINTS = 4  # of one fit in one scan; neighbours on a path have much the same rivals


def summarise_supports(
    entries: Entries,
    datafit: Datafit,
    view: View,
    standardisation: Standardisation,
    is_hard: bool,
    allowance: int,
    ridge: float,
) -> dict[int, Support]:
    """Of one fit's last point and a few on the way there, by their places, in `allowance` numbers."""
    columns, blocks, *_ = view
    n = columns.n_rows
    ends = entries.sizes.cumsum()
    count = len(ends)
    supports: dict[int, Support] = {}
    for place in sorted({(k * count - 1) // _MOST_POINTS for k in range(1, _MOST_POINTS + 1)}, reverse=True):
        own = slice(ends[place] - entries.sizes[place], ends[place])
        positions = entries.positions[own]
        values = entries.values[own]
        groups = standardisation.starts.searchsorted(positions, side="right") - 1
        is_free = standardisation.factor[groups] == 0
        if is_free.all():
            continue
        if is_hard and len(positions) <= min(n, min(PRICED_ENTRIES, allowance) // n):
            order = is_free.argsort(kind="stable")
            n_penalised = len(np.unique(groups[~is_free]))
            supports[place] = _priced(
                positions[order], values[order], groups[order], n_penalised, datafit, columns, ridge
            )
        elif place == count - 1 and n <= allowance:
            bundles = Bundles(len(standardisation.unit))
            sums = bundles.of_point(columns, blocks, positions, values, datafit.weights, allowance // n)
            if sums is None:
                continue
            supports[place] = Bundled(sums, bundles.each)
        else:
            continue
        allowance -= supports[place].vectors.size
    return supports


def _priced(
    positions: Indices,
    values: Floats,
    groups: Indices,
    n_penalised: int,
    datafit: Datafit,
    columns: Columns,
    ridge: float,
) -> Priced:
    """Tasks that are solved together share one quadratic model here, with their mean curvature."""
    own = columns.predict(positions, np.eye(len(positions)))
    weights = datafit.weights
    if not datafit.loss.quadratic:
        z = (values.T @ own)[None]
        least = 1e-3 * datafit.curvature(z) * weights  # where the loss is flat, the model has no minimum
        weights = np.maximum(datafit.hessian_diagonal(z)[0].mean(axis=0), least)
    vectors = own * weights
    starts = np.flatnonzero(np.diff(groups, prepend=-1, append=-1))
    curved = None if datafit.loss.quadratic else weights
    hessian = vectors @ own.T + ridge * np.eye(len(positions))
    return Priced(vectors, hessian, values, starts, curved, n_penalised, ridge)
