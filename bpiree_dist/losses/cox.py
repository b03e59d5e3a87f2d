"""Censored survival times."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xxhash

from bpiree_dist.core import cox as core
from bpiree_dist.errors import InputError
from bpiree_dist.losses.base import Score, ShippedLoss
from bpiree_dist.model.arrays import Array, Floats, Indices

_SAME_TIME = np.finfo(float).eps ** 0.5


@dataclass(frozen=True)
class Cox(ShippedLoss, name="cox"):
    """−log of the partial likelihood, over the number of rows. B holds each row's time and event.

    Args:
        ties: "efron" or "breslow", the rule for events at one time.
    """

    ties: str = "efron"
    convex, averaged, joins_rows, response_columns = True, True, True, ("time", "event")
    set_apart = "that have no events, or whose events all come first or last"

    def __post_init__(self) -> None:
        if self.ties not in ("efron", "breslow"):
            raise InputError(f"Cox's ties must be 'efron' or 'breslow', not {self.ties!r}")

    def __getstate__(self) -> dict[str, str]:
        return {"ties": self.ties}

    def value(self, z: Floats, b: Floats) -> Floats:
        raise InputError("under Cox's model a row has no loss of its own")

    derivative = hessian = value

    def formula(self, b: Floats, weights: Floats) -> core.Cox:
        sets = self._risk_sets(b, weights)
        return core.Cox(sets.order, sets.starts, sets.deaths, self.ties == "efron")

    def total(self, z: Floats, b: Floats, weights: Floats) -> Floats:
        return self._at(z, b, weights, 0)[0].reshape(z.shape[:-1])

    def gradient(self, z: Floats, b: Floats, weights: Floats) -> Floats:
        return self._at(z, b, weights, 1)[1].reshape(z.shape)

    def hessian_diagonal(self, z: Floats, b: Floats, weights: Floats) -> Floats:
        """Each row's expected number of events."""
        return self._at(z, b, weights, 2)[2].reshape(z.shape)

    def _at(self, z: Floats, b: Floats, weights: Floats, order: int) -> tuple[Floats, Floats, Floats]:
        stack = np.ascontiguousarray(z).reshape(-1, 1, len(weights))
        return self._bound(b, weights).at(stack, order)

    def _bound(self, b: Floats, weights: Floats) -> core.Cox:
        responses = np.ascontiguousarray(b.reshape(-1, *b.shape[-2:])[:1])
        return self.formula(b, weights).bind(self, responses, weights, np.zeros(1))

    def least_total(self, b: Floats, weights: Floats) -> Floats:
        sets = self._risk_sets(b, weights)
        counts = sets.deaths[sets.deaths > 0]
        firsts = counts.cumsum() - counts
        masses = np.add.reduceat(weights[sets.order[sets.events]], firsts)
        at_risk = masses.repeat(counts) / weights[sets.order].mean()  # once every other row has left
        if self.ties == "efron":
            at_risk *= (np.arange(1, len(at_risk) + 1) - firsts.repeat(counts)) / counts.repeat(counts)
        return np.full((*b.shape[:-2], 1), np.log(at_risk) @ (masses / counts).repeat(counts))

    def strata(self, b: Floats) -> Indices:
        return (b[1] == 1).astype(np.int64)

    def check(self, b: Floats, weights: Floats, first_task: int) -> None:
        time, event = b
        rules = (
            (time < 0, "times of 0 or more"),
            (event * (event - 1) != 0, "events coded 1, and 0 if censored"),
        )
        for column, (is_wrong, rule) in enumerate(rules):
            for row in np.flatnonzero(is_wrong & (weights > 0))[:1]:
                raise InputError(
                    f"the Cox loss needs {rule}, but B holds {b[column, row]:g} at row {row}, column "
                    f"{column} (counting from 0). B's columns are the time and then the event"
                )
        if not event @ weights > 0:
            raise InputError(
                "the Cox loss needs at least one event, but there are no events: all are censored"
            )

    def recedes(self, direction: Floats, b: Floats, weights: Floats, intercept: bool) -> bool:
        """No event has a row above it in its risk set."""
        sets = self._risk_sets(b, weights)
        along = direction[0, sets.order] - direction[0, sets.order].max()
        ends = (sets.starts[1:] - 1).repeat(sets.deaths)
        own, slack = along[sets.events], 1e-9 * np.abs(along).max()
        highest, lowest = (bound.accumulate(along)[ends] for bound in (np.maximum, np.minimum))
        return bool((own >= highest - slack).all() and (own > lowest + slack).any())

    def baseline(self, z: Floats, b: Floats, weights: Floats) -> Array:
        """Breslow's estimate of the cumulative hazard where z = 0, or under Efron's rule, his."""
        sets = self._risk_sets(b, weights)
        earliest_first = sets.deaths.nonzero()[0][::-1]
        rises = self._bound(b, weights).log_hazards(np.ascontiguousarray(z[0]))
        hazards = np.logaddexp.accumulate(rises[earliest_first])
        times = b[0, sets.order[sets.starts[earliest_first]]]
        return np.rec.fromarrays([times, hazards], [("time", float), ("log_cumulative_hazard", float)])

    @property
    def scores(self) -> dict[str, Score]:
        return {"concordance": concordance}

    @cached_property
    def _sorted(self) -> dict[bytes, _RiskSets]:
        return {}

    def _risk_sets(self, b: Floats, weights: Floats) -> _RiskSets:
        """Sorted once for each fold. There is one task, so stacked responses are all alike."""
        b, known = np.ascontiguousarray(b[(0,) * (b.ndim - 2)]), self._sorted
        key = xxhash.xxh3_128_digest(b.data) + xxhash.xxh3_128_digest(np.ascontiguousarray(weights).data)
        if (sets := known.get(key)) is None:
            if len(known) * len(weights) > 1 << 21 and len(known) > 2:
                known.clear()
            sets = known[key] = _RiskSets(b[0], b[1], weights)
        return sets


class _RiskSets:
    """The rows that have weight, latest first and events after the censored, so each risk set is a prefix."""

    def __init__(self, time: Floats, event: Floats, weights: Floats) -> None:
        rows = np.flatnonzero(weights)
        self.order = rows[np.lexsort((event[rows], -time[rows]))]
        self.events = np.flatnonzero(event[self.order])
        """Their places in that order."""
        self.starts = np.flatnonzero(np.diff(time[self.order], prepend=np.nan, append=np.nan))
        """Where each distinct time begins in it, and then its length."""
        self.deaths = np.diff(self.events.searchsorted(self.starts))


def tie_times(times: Floats, counted: Array) -> Floats:
    """Give times that differ by rounding the earliest of their values, as R's `coxph` does with `timefix`.

    Neighbours among the distinct times are tied if their gap is at most 1.5e-8, or that share of their mean.
    """
    distinct, places = np.unique(times[counted], return_inverse=True)
    starts_run = np.diff(distinct, prepend=-np.inf) > _SAME_TIME * max(np.abs(distinct).mean(), 1.0)
    tied = times.astype(float)
    tied[counted] = distinct[starts_run][starts_run.cumsum() - 1][places]
    return tied


def concordance(z: Floats, b: Floats, weights: Floats) -> Floats:
    """Harrell's C: the share of pairs in which the earlier event has the higher z. Ties in z count half."""
    z, (time, event), weights = z[0, weights > 0], b[:, weights > 0], weights[weights > 0]
    # An event comes before a censoring at its time, and tied events make no pair.
    stages = np.unique(2 * np.unique(time, return_inverse=True)[1] - event, return_inverse=True)[1]
    ranks, pairs, agreeing = np.unique(z, return_inverse=True)[1], 0.0, 0.0
    for bit in range(int(stages.max()).bit_length()):  # each pair meets at the first bit where it differs
        is_later, keys = stages >> bit & 1 > 0, (stages >> bit + 1) * len(z) + ranks
        order = np.flatnonzero(is_later)[keys[is_later].argsort()]
        later, sums = keys[order], np.append(0.0, weights[order].cumsum())
        own = ~is_later & (event > 0)
        floor, key = (keys - ranks)[own], keys[own]
        none, lower, level, every = sums[later.searchsorted([floor, key, key + 1, floor + len(z)])]
        pairs += weights[own] @ (every - none)
        agreeing += weights[own] @ ((lower + level) / 2 - none)
    return np.array([agreeing / pairs if pairs else np.nan])
