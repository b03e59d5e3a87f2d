"""A user's own h as a table, by which the core takes its jumps and prices its swaps.

The table is within about 1e-6 of a smooth h. The core asks h and h′ themselves for the rest.
"""

from functools import partial

import numpy as np

from bpiree_dist.core import penalties as core
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.checks import check_returned
from bpiree_dist.penalties.base import Penalty, ProxPenalty, innermost, is_shipped
from bpiree_dist.penalties.magnitudes import Absolute
from bpiree_dist.penalties.own import is_plain


def compile_penalty(penalty: Penalty) -> core.Penalty:
    inner = innermost(penalty)
    if is_shipped(inner) and isinstance(inner, ProxPenalty):
        return inner.compiled()
    if type(inner.g) is not Absolute or not is_plain(inner, "value", "weight", "_level", "_slope"):
        raise InputError(
            f"the default method takes a penalty of your own that is λ·h(|x|), and {type(inner).__name__} "
            "has another g or formula; pass method=BPIREe()"
        )
    return _tabulate(inner)


def _tabulate(penalty: Penalty) -> core.Tabulated:
    """Also checks that h is concave and increasing, and that h′ is its derivative."""
    name = type(penalty).__name__
    level = float(_call(penalty, "h", np.zeros(1))[0])
    exact = partial(_exact_terms, penalty, level)
    sizes = core.table_nodes()
    with np.errstate(all="ignore"):
        broken = np.flatnonzero(~np.isfinite(penalty.h(sizes.copy()) + penalty.h_prime(sizes.copy())))
    if len(broken) and sizes[broken[0]] > 10:  # a formula may overflow far beyond any coefficient
        sizes = sizes[: broken[0]]
    values, slopes = exact(sizes)
    steps = np.diff(sizes) * (slopes[1:] + slopes[:-1]) / 2
    integral = np.cumsum(np.append(max(values[0], sizes[0] * slopes[0]), steps))
    usual = np.searchsorted(sizes, 1.0)
    wrong = np.abs(integral - values) > 0.02 * integral + 1e-9 * (abs(level) + integral[usual])
    if (wrong & (sizes < 1e6)).any():
        raise InputError(f"{name}.h_prime is not the derivative of {name}.h, at u = {sizes[wrong][0]:.3g}")
    if (rising := np.diff(slopes) > 1e-6 * slopes[:-1] + 1e-12 * slopes[0]).any():
        raise InputError(f"{name}.h must be concave, but h_prime rises at u = {sizes[1:][rising][0]:.3g}")
    if not slopes[0] > 0:
        raise InputError(f"{name}.h must be increasing, but h_prime is 0 near u = 0")
    return core.Tabulated(integral, np.array(slopes, float), exact, level)


def _exact_terms(penalty: Penalty, level: float, sizes: Floats) -> tuple[Floats, Floats]:
    values = _call(penalty, "h", sizes) - level
    slopes = _call(penalty, "h_prime", np.maximum(sizes, 1e-30))  # it may be infinite at zero
    if (slopes < 0).any():
        raise InputError(
            f"{type(penalty).__name__}.h_prime returned {slopes.min():g}, but h must be increasing"
        )
    return values, slopes


def _call(penalty: Penalty, name: str, sizes: Floats) -> Floats:
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        return check_returned(penalty, name, getattr(penalty, name)(sizes.copy()), sizes.shape)
