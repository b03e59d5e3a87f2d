"""Under least squares a fit's next working set needs much of the same Gram matrix, so a worker keeps it.

Only the products are reused. Which blocks are active, and in what order, does not depend on what was kept.
"""

import numpy as np

from bpiree_dist.core.active_set import ActiveSet
from bpiree_dist.core.triangle import Triangle
from bpiree_dist.methods.working_set.standardisation import room_beside_standardisations
from bpiree_dist.model.arrays import Indices
from bpiree_dist.runtime.base import Workspace

_WORTH_KEEPING = 1e9  # multiplications


def recall_gram(workspace: Workspace, weighting: int, ids: Indices) -> tuple[Triangle | None, Indices | None]:
    """The last one under this weighting, and where each of these columns of A lies in it, or −1."""
    if (kept := workspace.cache.get("grams", {}).get(weighting)) is None:
        return None, None
    kept_ids, triangle = kept
    places = np.full(len(ids), -1)
    _, ours, theirs = np.intersect1d(ids, kept_ids, assume_unique=True, return_indices=True)
    places[ours] = theirs
    return triangle, places


def keep_gram(workspace: Workspace, weighting: int, ids: Indices, active: ActiveSet) -> None:
    """Within the workspace's cache, from which the oldest go first."""
    if (whole := active.whole_gram()) is None:
        return
    positions, triangle = whole
    room = room_beside_standardisations(workspace)
    if len(positions) ** 2 * workspace.problem.matrix.shape[0] < 2 * _WORTH_KEEPING or triangle.nbytes > room:
        return
    with workspace.locked("grams"):
        kept = workspace.cache.setdefault("grams", {})
        kept.pop(weighting, None)
        while triangle.nbytes + sum(other.nbytes for _, other in kept.values()) > room:
            del kept[next(iter(kept))]
        kept[weighting] = ids[positions], triangle
