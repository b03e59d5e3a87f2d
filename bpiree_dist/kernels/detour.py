"""Leave a nonconvex minimum by way of the lasso.

Entries that enter one by one, at full size, crowd out others that would serve better together. The
lasso, with a lower threshold, lets them all in at a small size. The penalty then prunes them.
"""

import math

from bpiree_dist.kernels.compiler import helper
from bpiree_dist.kernels.penalties import penalty_of, threshold
from bpiree_dist.kernels.state import State
from bpiree_dist.kernels.support import assign


@helper
def weigh_as_lasso(s: State) -> None:
    """Remember x, and turn each factor into the lasso weight that has the entry's present threshold."""
    run = s.run[0]
    low, high = (
        threshold(penalty_of(run), run.lam, run.softest),
        threshold(penalty_of(run), run.lam, run.stiffest),
    )
    power = math.log(high / low) / math.log(run.stiffest / run.softest) if high > 1.01 * low else 0.0
    for position in range(len(s.entries)):
        entry = s.entries[position]
        entry.kept_x, entry.kept_factor = entry.x, entry.factor
        if entry.factor > 0.0 and entry.curvature > 0.0:
            entry.factor *= low * (entry.curvature / entry.factor / run.softest) ** power if power else low


@helper
def restore_factors(s: State) -> None:
    for position in range(len(s.entries)):
        s.entries[position].factor = s.entries[position].kept_factor


@helper
def restore_x(s: State) -> None:
    for position in range(len(s.entries)):
        assign(s, position, s.entries[position].kept_x)
