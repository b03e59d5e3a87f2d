"""The kernels that Python calls, each on a stack of problems that share H."""

from typing import Any

from bpiree_dist.methods.working_set.quadratic.descent import ROUNDS
from bpiree_dist.methods.working_set.quadratic.state import call_routine
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.compiler import kernel
from bpiree_dist.model.pointers import add_scaled, address_of, copy, floats, inner
from bpiree_dist.penalties.compiled import Handle


@kernel
def run_on_stack(
    state: Any,
    routine: int,
    flags: int,
    penalty: Handle,
    lam: float,
    xs: Floats,
    linears: Floats,
    factors: Floats,
    thresholds: Floats,
    numbers: Floats,
) -> None:
    """`routine` is the address of `descend` or `swap`. The factors and thresholds may be each problem's own.

    A row of `numbers` holds a problem's tolerance, and gets its F and whether it came to rest.
    """
    s = state[0]
    s.location = address_of(state)
    s.terms, s.shrink, s.parameters = penalty
    s.lam, entries, own = lam, 8 * s.width * s.size, 8 * s.blocks if len(factors) > s.blocks else 0
    for k in range(len(numbers)):
        s.x, s.linear = address_of(xs) + k * entries, address_of(linears) + k * entries
        s.factor, s.thresholds = address_of(factors) + k * own, address_of(thresholds) + k * own
        s.tolerance = numbers[k, 0]
        numbers[k, 1] = call_routine(routine, (s.location, flags, ROUNDS))
        numbers[k, 2] = s.at_rest


@kernel
def evaluate(
    xs: Floats, linears: Floats, gram: int, stride: int, lengths: Floats, gradients: Floats, sums: Floats
) -> None:
    """At sparse xs, which take the linear terms in turn: the gradient, the quadratic and |x|·lengths."""
    count, size = xs.shape
    for k in range(count):
        x, gradient = floats(address_of(xs), k * size), floats(address_of(gradients), k * size)
        linear = floats(address_of(linears), k % len(linears) * size)
        copy(gradient, linear, size)
        reach = 0.0
        for j in range(size):
            if x[j] != 0.0:
                add_scaled(gradient, x[j], floats(gram, j * stride), size)
                reach += abs(x[j]) * lengths[j]
        sums[0, k], sums[1, k] = 0.5 * (inner(x, gradient, size) + inner(x, linear, size)), reach
