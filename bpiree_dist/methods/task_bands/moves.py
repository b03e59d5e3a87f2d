"""Each group's best move alone, and λ_max, from sums over the tasks.

They mean what the core's `Term` and `Leader` mean, which must see a whole row of X at once.
"""

from typing import NamedTuple

import numpy as np

from bpiree_dist.core import scan as core
from bpiree_dist.methods.task_bands.columns import WorkingColumns
from bpiree_dist.methods.task_bands.jumps import Ray, Spectra
from bpiree_dist.methods.working_set.scan import Leader
from bpiree_dist.model.arrays import Array, Floats
from bpiree_dist.model.problem import Problem

_JUMP_MARGIN = 1e-9  # of its square, that a jump must gain, as in the core's scans
_FAR = 0.2  # a move that changes a size by this share is a jump
_MOST_RAISES = 40  # of λ_max, which takes a few


class Standing(NamedTuple):
    """Where some groups stand. Each array has a number for each group.

    The *imbalance* is the part of a group's pull that its ridge does not balance. Its sums keep the digits
    that sums of the pull itself would lose. For a group at zero the two are the same.
    """

    factor: Floats
    norm: Floats
    """The sum of its columns' squares."""
    ridge: Floats
    squares: Floats
    """Of its entries."""
    products: Floats
    """Of its entries with their imbalances."""
    imbalances: Floats
    """Squared."""
    spectra: Spectra | None
    """Where a group's norm can hide a jump."""

    @classmethod
    def before_any_task(cls, columns: WorkingColumns, ridge: Floats) -> Standing:
        own = columns.standardisation
        spectra = None
        if columns.problem.hides_jumps:
            spectra = Spectra(own.starts, columns.axes[0], np.zeros(len(columns)))
        squares, products, imbalances = np.zeros((3, len(ridge)))
        return cls(own.factor, own.norm, ridge, squares, products, imbalances, spectra)

    def add(self, columns: WorkingColumns, x: Floats, pulls: Floats) -> None:
        """Count in some tasks. `pulls` are their negative gradients."""
        if self.spectra is not None:
            curvatures, axes = columns.axes
            self.spectra.squares[:] += np.square(x @ axes * curvatures + pulls @ axes).sum(axis=0)
        if columns.problem.positive:
            pulls = np.maximum(pulls, -columns.by_column(self.norm) * x)
        imbalance = pulls - columns.by_column(self.ridge) * x
        self.squares[:] += columns.by_group(np.einsum("ij,ij->j", x, x))
        self.products[:] += columns.by_group(np.einsum("ij,ij->j", x, imbalance))
        self.imbalances[:] += columns.by_group(np.einsum("ij,ij->j", imbalance, imbalance))

    @property
    def sizes(self) -> Floats:
        return np.sqrt(self.squares)

    @property
    def curvature(self) -> Floats:
        """The norm, where a group has one. Nothing pulls on the others."""
        return np.where(self.norm > 0, self.norm, 1.0)


class Moves(NamedTuple):
    sizes: Floats
    """That each group would take."""
    lengths: Floats
    """|Δ|·√norm."""
    is_jump: Array


class Tolerance(NamedTuple):
    tol: float
    scale: float
    """What moves are measured against."""
    rounding: float
    """Moves below this may be rounding error."""

    def optimality(self, problem: Problem, lam: float, standing: Standing, lengths: Floats) -> float:
        """The largest move as a share of the scale, raised where a convex F's gap is not yet proved."""
        if not np.isfinite(lengths).all():
            return np.inf
        allowed = np.full(len(lengths), self.tol * self.scale)
        if problem.is_convex and lam:
            slope = float(problem.compiled_penalty.evaluate(0.0, lam)[1])
            with np.errstate(over="ignore"):
                by_gap = core.allowed_gap(self.tol) * slope * standing.factor / np.sqrt(standing.curvature)
            allowed = np.where(by_gap > 0, np.minimum(allowed, np.maximum(by_gap, self.rounding)), allowed)
        largest = np.array([lengths.max() / self.scale])
        excess = np.array([(lengths / np.maximum(allowed, 1e-300)).max()])
        return float(core.optimality(largest, excess, self.tol)[0])


def charges(problem: Problem, lam: float, factor: Floats, sizes: Floats) -> Floats:
    """Each group's penalty, less that at zero."""
    if not lam:
        return np.zeros(len(sizes))
    with np.errstate(over="ignore"):
        return factor * problem.compiled_penalty.evaluate(sizes, lam)[0]


@np.errstate(over="ignore", invalid="ignore")  # a huge factor bars its group
def best_moves(problem: Problem, lam: float, standing: Standing, scale: float) -> Moves:
    """At λ = 0 only what has no penalty may move."""
    curvature = standing.curvature
    growth = 1.0 + standing.ridge / curvature
    cross = standing.products / curvature
    rest = standing.imbalances / curvature / curvature
    # Without its penalty, a group would move to growth·x + imbalance/curvature, which has this size.
    wishes = np.sqrt(np.maximum(growth**2 * standing.squares + 2.0 * growth * cross + rest, 0.0))
    sizes = _shrunk(problem, lam, standing, wishes) if lam else wishes * (standing.factor == 0)
    shrinkage = sizes / np.where(wishes > 0, wishes, np.inf)
    change = shrinkage * growth - 1.0
    squares = change**2 * standing.squares + 2.0 * change * shrinkage * cross + shrinkage**2 * rest
    lengths = np.sqrt(np.maximum(squares, 0.0) * curvature)
    if standing.spectra is not None and lam:
        far_sizes, gains = _jumps(problem, lam, standing, standing.spectra)
        pays = _is_far(standing.sizes, far_sizes) & (gains > 0.5e-10 * scale**2)
        sizes = np.where(pays, far_sizes, sizes)
        lengths = np.where(pays, np.abs(far_sizes - standing.sizes) * np.sqrt(curvature), lengths)
    return Moves(sizes, lengths, _is_far(standing.sizes, sizes) & (standing.factor > 0))


def _is_far(now: Floats, sizes: Floats) -> Array:
    return np.abs(sizes - now) > _FAR * np.maximum(sizes, now)


def _shrunk(problem: Problem, lam: float, standing: Standing, wishes: Floats) -> Floats:
    """The prox of each wish, or the reweighted step where that is the truer measure."""
    penalty = problem.compiled_penalty
    now = standing.sizes
    steps = standing.factor / standing.curvature
    sizes = penalty.prox(wishes, steps, lam)
    if not penalty.is_convex:  # rounding must not break a tie both ways
        far = sizes + now
        gains = far * (wishes - 0.5 * far) - charges(problem, lam, steps, far)
        is_slight = np.where(now == 0, gains, -gains) < _JUMP_MARGIN * far**2
        sizes = np.where(((sizes == 0) != (now == 0)) & is_slight, now, sizes)
    if problem.hides_jumps or not penalty.is_exact:  # the norm is only a bound, or the prox a table's
        is_reweighted = (now > 0) & (problem.hides_jumps | ~_is_far(now, sizes))
        slopes = penalty.evaluate(now[is_reweighted], lam)[1]
        sizes[is_reweighted] = np.maximum(wishes[is_reweighted] - steps[is_reweighted] * slopes, 0.0)
    return sizes


def _best_rays(problem: Problem, lam: float, standing: Standing, spectra: Spectra) -> Ray:
    """For a group at zero, that which repays most of its penalty. For the others, that of the least F."""
    is_zero = standing.squares == 0

    def cost(ray: Ray) -> Floats:
        charge = charges(problem, lam, standing.factor, ray.size)
        fall = ray.fall(ray.size)
        return np.where(is_zero, -fall / np.where(charge > 0, charge, np.inf), charge - fall)

    return spectra.best_ray(cost)


def _jumps(problem: Problem, lam: float, standing: Standing, spectra: Spectra) -> tuple[Floats, Floats]:
    """The size at which each group alone makes F least, and by how much F then falls."""
    best = _best_rays(problem, lam, standing, spectra)
    sizes = problem.compiled_penalty.prox(best.pull / best.curvature, standing.factor / best.curvature, lam)
    after = charges(problem, lam, standing.factor, sizes) - best.fall(sizes)
    now = standing.sizes
    before = charges(problem, lam, standing.factor, now) - spectra.ray(standing.ridge).fall(now)
    return sizes, np.where(standing.factor > 0, before - after, 0.0)


def find_leader(problem: Problem, standing: Standing) -> Leader:
    """The first penalised group to enter, where all of them are at zero."""
    bound = _first_to_enter(problem, standing.factor, np.sqrt(standing.imbalances), standing.curvature)
    if standing.spectra is None or not bound.lam:
        return bound
    lam = bound.lam
    for _ in range(_MOST_RAISES):  # a group's best direction depends on λ
        best = _best_rays(problem, lam, standing, standing.spectra)
        raised = _first_to_enter(problem, standing.factor, best.pull, best.curvature).lam
        if raised <= lam * (1.0 + 1e-12):
            break
        lam = raised
    return bound._replace(lam=lam)


def _first_to_enter(problem: Problem, factor: Floats, pulls: Floats, curvature: Floats) -> Leader:
    """Raise λ to where the likeliest group enters, which rules out most of the others, until none is left."""
    penalty = problem.compiled_penalty
    leader = Leader()
    left = np.flatnonzero((factor > 0) & (pulls > 0))
    while len(left):
        first = left[nearness(problem, factor[left], pulls[left], curvature[left]).argmax()]
        pull = float(pulls[first] / factor[first])
        step = float(factor[first] / curvature[first])
        if (lam := penalty.lam_to_enter(pull, step)) > leader.lam:
            leader = Leader(lam, pull, step, lam)
        sizes = penalty.prox(pulls[left] / curvature[left], factor[left] / curvature[left], leader.lam)
        left = left[(sizes > 0) & (left != first)]
    return leader


@np.errstate(over="ignore")
def nearness(problem: Problem, factor: Floats, pulls: Floats, curvature: Floats) -> Floats:
    """Ranks groups by how near they are to entering. A nonconvex threshold grows slowly with the norm."""
    heights = factor if problem.is_convex else factor**0.75 * curvature**0.25
    return pulls / np.where(heights > 0, heights, np.inf)
