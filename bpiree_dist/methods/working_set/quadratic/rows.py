"""Make rows of H from the columns, as their variables enter. Few of a working set ever do."""

from numba import types

from bpiree_dist.methods.working_set.quadratic.state import gram_row, state_at
from bpiree_dist.model.compiler import callback
from bpiree_dist.model.pointers import caller, floats, integers

_MAKE_ROWS = types.int64(types.int64, types.int64)
call_make_rows = caller(_MAKE_ROWS)


@callback(_MAKE_ROWS)
def make_rows(location: int, first: int) -> int:
    """Reading the columns is the cost, so up to three rows that may be wanted next are made along with it.

    Returns how many were made: none once the room is full.
    """
    s = state_at(location)
    if s.made == s.most_rows:
        s.is_full = 1
        return 0
    n, size, places, lines = s.n, s.size, integers(s.places, 0), integers(s.lines, 0)
    centre, unit, weights, x = floats(s.centre, 0), floats(s.unit, 0), floats(s.weights, 0), floats(s.x, 0)
    gradient, thresholds, reach = floats(s.gradient, 0), floats(s.thresholds, 0), floats(s.reach, 0)
    count, chosen, into = 0, first, s.made * s.stride
    while chosen >= 0:
        places[chosen], line, weighted = s.made, floats(lines[chosen], 0), floats(s.weighted, count * n)
        for i in range(n):
            weighted[i] = (line[i] - centre[chosen]) * unit[chosen] * weights[i]
        s.made, count, chosen, most = s.made + 1, count + 1, -1, 0.0
        for j in range(size if count < 4 and s.made < s.most_rows else 0):
            excess = 1e300 if x[j] != 0.0 else (abs(gradient[j]) - thresholds[j]) * reach[j]
            if excess > most and places[j] < 0:
                chosen, most = j, excess
    t, u = floats(s.weighted, 0), floats(s.weighted, n * min(1, count - 1))
    v, w = floats(s.weighted, n * min(2, count - 1)), floats(s.weighted, n * (count - 1))
    out0, out1 = gram_row(s, first), floats(s.gram, into + s.stride * min(1, count - 1))
    out2, out3 = (
        floats(s.gram, into + s.stride * min(2, count - 1)),
        floats(s.gram, into + s.stride * (count - 1)),
    )
    for j in range(0, size, 2):
        k = min(j + 1, size - 1)
        a, b, from_a, from_b = floats(lines[j], 0), floats(lines[k], 0), centre[j], centre[k]
        ta = tb = ua = ub = va = vb = wa = wb = 0.0
        for i in range(n):
            p, q = a[i] - from_a, b[i] - from_b
            ta, ua, va, wa = ta + t[i] * p, ua + u[i] * p, va + v[i] * p, wa + w[i] * p
            tb, ub, vb, wb = tb + t[i] * q, ub + u[i] * q, vb + v[i] * q, wb + w[i] * q
        out0[j], out1[j], out2[j], out3[j] = ta * unit[j], ua * unit[j], va * unit[j], wa * unit[j]
        out0[k], out1[k], out2[k], out3[k] = tb * unit[k], ub * unit[k], vb * unit[k], wb * unit[k]
    return count
