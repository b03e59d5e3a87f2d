"""Newton's steps on the support, where F is smooth. A step is kept only if F falls."""

import math

from bpiree_dist.kernels.cholesky import multiply_gram, solve_lower, solve_upper
from bpiree_dist.kernels.columns import add_scaled, column_add, column_dot, inner
from bpiree_dist.kernels.penalties import penalty_of, terms
from bpiree_dist.kernels.state import (
    BEND,
    CHANGE,
    CONJUGATE,
    DIRECTION,
    GRADIENT,
    IMAGE,
    ONES,
    ORIGIN,
    PENALTY_BEND,
    PRODUCT,
    REMAINDER,
    RESIDUAL,
    SCRATCH,
    SOLVED,
    SUPPORT,
    State,
)
from bpiree_dist.kernels.support import penalty_total, refresh, renew_metric, tidy
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.codes import LOGISTIC, SQUARED
from bpiree_dist.model.compiler import helper

ROUNDING = 4e-15  # the share of F within which a fall cannot be told from a rise
# The logistic loss may fall for ever. So no step goes further than the largest |x|·√curvature, plus this.
STRIDE = 30.0


@helper
def _multiply_hessian(s: State, vector: Floats, out: Floats) -> None:
    """out = the loss's Hessian on the support and the intercept, times the vector."""
    run, support, size = s.run[0], s.lists[SUPPORT], s.run[0].size
    image = s.by_row[SCRATCH]
    for i in range(len(image)):
        image[i] = 0.0
    shift, total = vector[size], 0.0
    for slot in range(size):
        shift += column_add(s.data, s.rows, s.entries[support[slot]], vector[slot], s.by_row[ONES], image)
    for i in range(len(image)):
        image[i] = (image[i] + shift) * s.by_row[BEND, i]
        total += image[i]
    for slot in range(size):
        out[slot] = column_dot(s.data, s.rows, s.entries[support[slot]], image, total)
    out[size] = total * run.has_intercept


@helper
def _find_direction(s: State, by_factor: bool, linear: bool) -> int:
    """Solve Hessian·direction = remainder by conjugate gradients, preconditioned by a whole factor.

    The image is the loss's Hessian times the direction. `linear` says that the penalty has no bend.
    Returns how many iterations it took.
    """
    run, size, v = s.run[0], s.run[0].size, s.by_slot
    solved = v[SOLVED]
    for i in range(size + 1):
        v[DIRECTION, i] = v[IMAGE, i] = v[CONJUGATE, i] = v[PRODUCT, i] = 0.0
    first = previous = math.inf
    for iteration in range(1 if by_factor and linear else 40):
        for i in range(size):
            solved[i] = v[REMAINDER, i]
            if run.factored < size:
                solved[i] /= s.entries[s.lists[SUPPORT, i]].curvature
        if run.factored == size:
            solve_lower(s.cholesky, size, solved)
            solve_upper(s.cholesky, size, solved)
        solved[size] = v[REMAINDER, size] / run.total_metric
        energy = inner(v[REMAINDER, : size + 1], solved)
        if iteration == 0:
            first = energy
        elif energy <= 1e-3 * first:
            break
        for i in range(size + 1):
            v[CONJUGATE, i] = solved[i] + energy / previous * v[CONJUGATE, i]
            # Where the factor is the Hessian's own, it takes `solved` back to the remainder.
            v[PRODUCT, i] = v[REMAINDER, i] + energy / previous * v[PRODUCT, i]
        if not by_factor:
            _multiply_hessian(s, v[CONJUGATE], v[PRODUCT])
        bend, previous = 0.0, energy
        for i in range(size + 1):
            bend += v[CONJUGATE, i] * (v[PRODUCT, i] + v[PENALTY_BEND, i] * v[CONJUGATE, i])
        # Where F falls ever faster, go far, and let the line search come back.
        length = energy / bend if bend > 0.0 else 8.0
        for i in range(size + 1):
            v[DIRECTION, i] += length * v[CONJUGATE, i]
            v[IMAGE, i] += length * v[PRODUCT, i]
            v[REMAINDER, i] -= length * (v[PRODUCT, i] + v[PENALTY_BEND, i] * v[CONJUGATE, i])
        if not bend > 0.0:
            break
    return iteration


@helper
def _longest_step(s: State) -> float:
    run, direction = s.run[0], s.by_slot[DIRECTION]
    largest = farthest = 0.0
    for slot in range(run.size + 1):
        x, curvature = run.intercept, run.loss_bound * run.total_weight
        if slot < run.size:
            entry = s.entries[s.lists[SUPPORT, slot]]
            x, curvature = entry.x, entry.curvature
        size, move = abs(x) * math.sqrt(curvature), abs(direction[slot]) * math.sqrt(curvature)
        largest, farthest = size if size > largest else largest, move if move > farthest else farthest
    allowed = largest + STRIDE
    return allowed / farthest if farthest > allowed else 1.0


@helper
def _search_line(s: State, by_factor: bool, penalty: float) -> bool:
    """Move along the direction, stopping each entry at zero. Returns whether F fell; if not, x stays."""
    run, support, size = s.run[0], s.lists[SUPPORT], s.run[0].size
    origin, direction, change = s.by_slot[ORIGIN], s.by_slot[DIRECTION], s.by_slot[CHANGE, : size + 1]
    gradient, product = s.by_slot[GRADIENT, : size + 1], s.by_slot[PRODUCT, : size + 1]
    first_zero, loss = math.inf, run.loss
    for i in range(size + 1):
        if not abs(direction[i]) < math.inf:  # even a step of length 0 would make x NaN
            return False
    origin[size] = run.intercept
    for slot in range(size):
        entry = s.entries[support[slot]]
        origin[slot] = entry.x
        if (entry.factor > 0.0 or run.positive) and 0.0 < -entry.x / direction[slot] < first_zero:
            first_zero = -entry.x / direction[slot]
    length = _longest_step(s) if run.loss_kind == LOGISTIC else 1.0
    for attempt in range(20):
        for slot in range(size):
            entry = s.entries[support[slot]]
            entry.x = origin[slot] + length * direction[slot]
            if (entry.factor > 0.0 or run.positive) and entry.x / origin[slot] < 1e-13:
                entry.x = 0.0
            change[slot] = entry.x - origin[slot]
        change[size] = length * direction[size]
        run.intercept = origin[size] + change[size]
        if by_factor:
            for i in range(size + 1):
                product[i] = length * s.by_slot[IMAGE, i]
            if length > first_zero:
                multiply_gram(s.cholesky, size, change, product)
            for slot in range(size):
                product[slot] -= run.ridge * s.entries[support[slot]].factor * change[slot]
            rise = inner(change, gradient) + 0.5 * inner(change, product)
            run.loss = loss + rise
        else:
            # A full step earns less damping, and each one that fails takes some back.
            damping = run.damping * (3.0 if attempt else 0.3)
            run.damping = 1.0 if damping > 1.0 else damping if damping > 1e-8 else 1e-8
            refresh(s)
            rise = run.loss - loss
        if length == 0.0:
            break
        if rise + (penalty_total(s) - penalty) <= ROUNDING * (abs(loss) + penalty):
            if by_factor:
                add_scaled(gradient, 1.0, product)
            return True
        if attempt == 18:
            length = 0.0
        elif length > first_zero and (by_factor or attempt >= 3 or length < 3.0 * first_zero):
            length = first_zero
        else:
            length /= 3.0
    return False


@helper
def settle(s: State, tolerance: float) -> None:
    """Minimise F over the support, which may shrink. Leaves the residual fresh."""
    run, support, gradient = s.run[0], s.lists[SUPPORT], s.by_slot[GRADIENT]
    tidy(s)
    refresh(s)
    stale = False  # under the squared loss the factor alone carries the steps, and the rows wait
    for _ in range(25):
        size = run.size
        by_factor = run.loss_kind == SQUARED and run.factored == size
        if not stale:
            gradient[size] = run.residual_sum * run.has_intercept
        s.by_slot[REMAINDER, size], s.by_slot[PENALTY_BEND, size], linear = -gradient[size], 0.0, True
        worst, penalty = gradient[size] * gradient[size] / (run.loss_bound * run.total_weight), 0.0
        for slot in range(size):
            entry = s.entries[support[slot]]
            if not stale:
                gradient[slot] = column_dot(s.data, s.rows, entry, s.by_row[RESIDUAL], run.residual_sum)
            value, slope, bend = terms(penalty_of(run), run.lam, abs(entry.x))
            bend -= run.ridge if by_factor else 0.0  # the factor holds that part
            pull = gradient[slot] + math.copysign(entry.factor * slope, entry.x)
            s.by_slot[REMAINDER, slot], s.by_slot[PENALTY_BEND, slot] = -pull, entry.factor * bend
            penalty += entry.factor * value
            linear = linear and bend == 0.0
            if pull * pull > worst * entry.curvature:
                worst = pull * pull / entry.curvature
        # Where the loss is far flatter than its bound, the same gradient leaves more to gain.
        flatness = run.total_bend / (run.loss_bound * run.total_weight)
        if worst <= tolerance * tolerance * (flatness if flatness > 1e-3 else 1e-3):
            break
        iterations = _find_direction(s, by_factor, linear)
        if not _search_line(s, by_factor, penalty):
            break
        stale, kept = by_factor, 0
        for slot in range(size + 1):
            gradient[kept] = gradient[slot]
            kept += slot < size and s.entries[support[slot]].x != 0.0
        if run.loss_kind != SQUARED and iterations > 4 + size // 12:  # a new factor would cost less
            renew_metric(s)
        tidy(s)
    if stale:
        refresh(s)
