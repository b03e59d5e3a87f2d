"""What a worker is given for a subproblem, and what it gives back."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.methods.working_set.points import Points
from bpiree_dist.methods.working_set.probes import Probes
from bpiree_dist.methods.working_set.supports import Support
from bpiree_dist.model.allowed import Allowed
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.problem import Target

COLUMNS_SHARE = 0.75  # of a job's memory, the most that holds columns; Gram matrices get the rest


class Settings(NamedTuple):
    """What all the jobs of a run have in common."""

    penalty: int
    """A position in `Problem.penalties`."""
    n_tasks: int
    """How many are solved together."""
    tol: float
    seed: int
    records: bool
    """Whether the order of the steps is kept."""
    on_gram: bool = False
    """Whether the Gram matrix of all of A is made. Several fits can go in one job only then."""
    is_gram_sparse: bool = False
    """Whether its rows are made as they are needed, from those of a sparse A."""
    holds_all: bool = False
    """Whether the budget holds all of A, where that is the working set."""
    keeps_grams: bool = True
    """Whether it holds the Gram matrices of all the weightings. Otherwise each job makes its own."""
    room: int = 0
    """Each job's share of its worker's memory, in bytes."""


class SparseResponses(NamedTuple):
    """Those of some fits under least squares."""

    values: sp.csc_array
    shifts: Floats
    """What is to be taken from each column."""
    losses: Floats
    """Of each, at X = 0."""


class Assignment(NamedTuple):
    """Take some fits from `start` through some stages of λ, moving only the working set."""

    weighting: int
    groups: Indices | None
    """The working set, ascending. None is all of A."""
    is_whole: bool
    """Whether it holds every column that the fits may use, so that their points need no scan."""
    datafit: Datafit | SparseResponses
    allowed: Allowed | None
    """Of each fit's tasks in turn."""
    lam_shares: Floats
    """Each fit's λ, over that of a stage."""
    start: Points
    stages: Array
    """Of the core's `STAGE`."""
    scales: Floats
    """For each fit: moves are measured against this."""
    accuracy: float
    """The share of the tolerance to which the stages are solved."""
    largest_support: int
    """A working set that has given more columns no longer stands for A. Below 0, only measure the start."""
    largest_searched: int
    """Beyond this many columns the working set is unlikely to be the last, so a search would be wasted."""
    takes_jumps: bool
    least_losses: Floats
    """Below these the fits are saturated, and go no further."""
    room: int | None
    """The bytes that it works in, however many jobs run. A convex fit has None, and takes its share."""
    target: Target | None = None
    """With a value for each fit."""
    least_lam: float = 0.0
    """That the homing on a target may try."""
    given: Datafit | None = None
    """See `Problem.validate`."""
    weakest: Indices | None = None
    """The places in `groups` of the last candidates. Once many enter, so would some that were left out."""
    support_entries: int = 0
    """How many numbers may describe its supports to the scan."""
    lacks_rivals: bool = False
    """Whether the budget has left some out of the working set."""
    to_beat: float = np.inf
    """The start may be an answer already, which only the search could better. Unless F falls below this, the
    job then gives no points, and so needs no scan."""


class Reached(NamedTuple):
    points: Points
    """Fit after fit: the stages that were wanted and reached, and the last."""
    probes: Probes | None
    supports: dict[int, Support]
    """By their points' places: those whose rivals the scan is to seek."""
    leaders: Floats
    """At an infinite λ, the fields of each point's `Leader` on the working set."""
    stepped: Indices
    search_room: float | None
    """If the budget cut the search short, the bytes that it wanted beside the columns."""
