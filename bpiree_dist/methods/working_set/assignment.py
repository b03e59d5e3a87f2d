"""What the coordinator asks of a refinement, and what comes back."""

from typing import NamedTuple

from bpiree_dist.methods.working_set.trail import Trail
from bpiree_dist.model.arrays import Array, Floats, Indices


class Assignment(NamedTuple):
    """Take one lane from `start` down the values `lams`, moving only the entries of `pool`."""

    responses: Floats
    """(width, n)."""
    fold: int
    pool: Indices
    start: Trail
    lams: Floats
    wanted: Array
    scale: float
    tolerance: float
    """On moves, as a share of `scale`."""
    rounds: int
    """The cap on rounds of steps. Each steps an entry at most once, and ends with Newton's steps."""
    largest_support: int
    largest_searched: int
    least_loss: float
    effort: int
    records_steps: bool


class Descent(NamedTuple):
    """The wanted stages that were reached, and the last one, with x on the pool."""

    stages: Indices
    xs: Floats
    """(stages, pool, width)."""
    intercepts: Floats
    predictions: Floats
    """(stages, width, n)."""
    losses: Floats
    penalties: Floats
    units: Floats
    """For each pool column: x/unit is what the penalty sees."""
    stepped: Indices
    """Pool positions in the order of their steps, where these are recorded."""


class Refined(NamedTuple):
    trail: Trail
    residuals: Floats
    """(points, width, n): the weighted derivative of the loss."""
    stepped: Indices
