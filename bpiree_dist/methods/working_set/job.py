"""What a worker is given for a refinement, and what it gives back."""

from typing import NamedTuple

from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set.examine import Probes
from bpiree_dist.methods.working_set.points import Points
from bpiree_dist.methods.working_set.route import Route
from bpiree_dist.model.arrays import Floats, Indices

COLUMNS_SHARE = 0.75  # of a job's memory, the most that holds columns; Gram matrices get the rest


class Assignment(NamedTuple):
    """Take some fits from `start` along a route, moving only the working set."""

    weighting: int
    groups: Indices | None
    """The working set, ascending. None is all of A, and then the points are examined here, with no scan."""
    datafit: Datafit
    start: Points
    route: Route
    """One without stages only measures the start."""
    on_gram: bool
    """Whether the whole working set's Gram matrix is made. Several fits can go together only then."""
    alone: bool
    largest_support: int
    """A working set that has given this many columns no longer stands for A, so the route ends there."""
    least_losses: Floats
    """Below these the fits are saturated, and the route ends."""
    given: Datafit | None = None
    """See `Problem.validate`."""
    weakest: Indices | None = None
    """The places in `groups` of the last candidates. Once many enter, so would some that were left out."""


class Refined(NamedTuple):
    points: Points
    """Stage after stage: those that were wanted and reached, and the last."""
    probes: Probes | None
    stepped: Indices
