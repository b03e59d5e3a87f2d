"""Keep the support, its factor and the residual in step with x."""

import math

from bpiree_dist.kernels.cholesky import append_column, delete_column
from bpiree_dist.kernels.columns import add_scaled, column_add, column_dot, inner, two_by_four
from bpiree_dist.kernels.penalties import penalty_of, terms
from bpiree_dist.kernels.state import (
    BEND,
    CROSS,
    GROUP,
    METRIC,
    ONES,
    PREDICTION,
    RESIDUAL,
    RESPONSE,
    SCRATCH,
    SUPPORT,
    WEIGHT,
    State,
)
from bpiree_dist.model.arrays import Indices
from bpiree_dist.model.codes import ELASTIC_NET, HUBER, LOGISTIC, SQUARED
from bpiree_dist.model.compiler import helper


@helper
def assign(s: State, position: int, x: float) -> None:
    """Set one entry, and list it in the support. Entries at zero stay listed until `tidy`."""
    run, entry = s.run[0], s.entries[position]
    entry.x = x
    if x != 0.0 and entry.slot < 0:
        entry.slot = run.size
        s.lists[SUPPORT, run.size] = position
        run.size += 1


@helper
def tidy(s: State) -> None:
    """Strike the zeros from the support, and extend the factor to all of it if it has room."""
    run, support = s.run[0], s.lists[SUPPORT]
    kept = 0
    for slot in range(run.size):
        entry = s.entries[support[slot]]
        if entry.x != 0.0:
            support[kept], entry.slot = support[slot], kept
            kept += 1
            continue
        entry.slot = -1
        if kept < run.factored:
            delete_column(s.cholesky, run.factored, kept)
            run.factored -= 1
    run.size = kept
    while run.factored < kept <= run.capacity:
        start = run.factored
        stop = start + GROUP if start + GROUP < kept else kept
        cross_products(s, support[start:stop], stop)
        for slot in range(start, stop):
            products = s.by_slot[CROSS + slot - start]
            ridge = run.ridge * s.entries[support[slot]].factor
            append_column(s.cholesky, slot, products, products[stop] + ridge)
        run.factored = stop


@helper
def cross_products(s: State, positions: Indices, count: int) -> None:
    """For up to GROUP columns: their products under the metric with the support's first columns.

    Each fills one of the CROSS rows, and is followed there by its product with itself. Where there is
    an intercept, the columns are centred under the metric.
    """
    run, support, metric = s.run[0], s.lists[SUPPORT], s.by_row[METRIC]
    images, out = s.by_row[SCRATCH:], s.by_slot[CROSS:]
    paired = count - count % 2 if len(s.rows) == 0 and len(positions) > 1 else 0
    for k in range(len(positions)):
        entry, image = s.entries[positions[k]], images[k]
        for i in range(len(image)):
            image[i] = 0.0
        column_add(s.data, s.rows, entry, 1.0, metric, image)
        if run.has_intercept:
            add_scaled(image, -inner(image, s.by_row[ONES]) / run.total_metric, metric)
        for slot in range(paired, count + 1):
            out[k, slot] = column_dot(
                s.data, s.rows, s.entries[support[slot] if slot < count else positions[k]], image, 0.0
            )
    for slot in range(0, paired, 2):
        two_by_four(s.data, s.entries[support[slot]], s.entries[support[slot + 1]], images, out, slot)


@helper
def renew_metric(s: State) -> None:
    """Begin the factor anew, under the loss's present curvature. `tidy` then builds it."""
    run, metric = s.run[0], s.by_row[METRIC]
    run.factored, run.total_metric = 0, 0.0
    # An elastic net's support may outnumber the rows, and then the Gram matrix alone is singular.
    run.ridge = run.lam * run.penalty_b if run.penalty_kind == ELASTIC_NET else 0.0
    least = 1e-6 * abs(run.total_bend) / run.total_weight + 1e-30
    for i in range(len(metric)):
        metric[i] = abs(s.by_row[BEND, i])
        metric[i] = metric[i] if metric[i] > least * s.by_row[WEIGHT, i] else least * s.by_row[WEIGHT, i]
        run.total_metric += metric[i]


@helper
def refresh(s: State) -> None:
    """Compute the prediction, the residual and the loss from x itself, so that no error builds up."""
    run, by_row = s.run[0], s.by_row
    z, n = by_row[PREDICTION], by_row.shape[1]
    for i in range(n):
        z[i] = 0.0
    shift = run.intercept
    for slot in range(run.size):
        entry = s.entries[s.lists[SUPPORT, slot]]
        shift += column_add(s.data, s.rows, entry, entry.x, by_row[ONES], z)
    kind, width = run.loss_kind, run.loss_parameter
    loss = total = total_bend = 0.0
    for i in range(n):
        z[i] += shift
        r = z[i] - by_row[RESPONSE, i]
        if kind == SQUARED or (kind == HUBER and abs(r) <= width):
            value, slope, bend = 0.5 * r * r, r, 1.0
        elif kind == HUBER:
            value, slope = width * (abs(r) - 0.5 * width), math.copysign(width, r)
            bend = run.damping * width / abs(r)
        elif kind == LOGISTIC:
            margin = by_row[RESPONSE, i] * z[i]
            odds = math.exp(-abs(margin))
            value = math.log1p(odds) + 0.5 * (abs(margin) - margin)
            slope = -by_row[RESPONSE, i] * (odds if margin > 0.0 else 1.0) / (1.0 + odds)
            bend = odds / ((1.0 + odds) * (1.0 + odds))
        else:
            square = r * r / (width * width)
            value, slope = 0.5 * width * width * math.log1p(square), r / (1.0 + square)
            bend = (1.0 - square) / ((1.0 + square) * (1.0 + square))
        weight = by_row[WEIGHT, i]
        by_row[RESIDUAL, i], by_row[BEND, i] = weight * slope, weight * bend
        loss += weight * value
        total += weight * slope
        total_bend += weight * bend
    run.loss, run.residual_sum, run.total_bend = loss, total, total_bend


@helper
def penalty_total(s: State) -> float:
    total = 0.0
    for slot in range(s.run[0].size):
        entry = s.entries[s.lists[SUPPORT, slot]]
        total += entry.factor * terms(penalty_of(s.run[0]), s.run[0].lam, abs(entry.x))[0]
    return total
