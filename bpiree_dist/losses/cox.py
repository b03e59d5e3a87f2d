"""Censored survival times."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xxhash

from bpiree_dist.errors import InputError
from bpiree_dist.losses.base import Score, ShippedLoss
from bpiree_dist.model.arrays import Array, Floats, Indices

_SPAN = 0.4  # of the logarithm of the risk, within which the Hessian takes risk sets as one
_MOST_SPANS = 1 << 22  # entries
_SAME_TIME = np.finfo(float).eps ** 0.5


@dataclass(frozen=True)
class Cox(ShippedLoss, name="cox"):
    """−log of the partial likelihood, over the number of rows. B holds each row's time and event.

    Args:
        ties: "efron" or "breslow", the rule for events at one time.
    """

    ties: str = "efron"
    convex, averaged, joins_rows, response_columns = True, True, True, ("time", "event")
    radius = 0.5
    set_apart = "that have no events, or whose events all come first or last"

    def __post_init__(self) -> None:
        if self.ties not in ("efron", "breslow"):
            raise InputError(f"Cox's ties must be 'efron' or 'breslow', not {self.ties!r}")

    def __getstate__(self) -> dict[str, str]:
        return {"ties": self.ties}

    def value(self, z: Floats, b: Floats) -> Floats:
        raise InputError("under Cox's model a row has no loss of its own")

    derivative = hessian = value

    def total(self, z: Floats, b: Floats, weights: Floats) -> Floats:
        sets = self._risk_sets(b, weights)
        z = sets.sort(z)
        return sets.log_risks(z)[0] @ sets.masses - z.take(sets.events, axis=-1) @ sets.weights

    def gradient(self, z: Floats, b: Floats, weights: Floats) -> Floats:
        return self.hessian_diagonal(z, b, weights) - b[..., 1:, :] * weights

    def hessian_diagonal(self, z: Floats, b: Floats, weights: Floats) -> Floats:
        """Each row's expected number of events."""
        sets = self._risk_sets(b, weights)
        return sets.unsort(sets.expected(sets.sort(z))[0])

    def coupling(self, z: Floats, b: Floats, weights: Floats) -> Floats:
        """Each event would have a vector. Those of like risk sets are pooled, which only adds curvature."""
        sets = self._risk_sets(b, weights)
        z = sets.sort(z[0])
        (expected, hazards), risks = sets.expected(z), sets.log_risks(z)[0][sets.first]
        span = max(_SPAN, np.ptp(risks) / max(_MOST_SPANS // len(z), 16))
        starts = np.flatnonzero(np.diff((risks - risks[0]) // span, prepend=-1))
        onward = np.minimum(np.exp(np.minimum(z + sets.log_weights + hazards[starts, None], 700)), expected)
        onward[:-1] -= onward[1:]
        return sets.unsort(onward / np.sqrt(np.add.reduceat(sets.masses, starts))[:, None])

    def curvature_floor(self, z: Floats, b: Floats, weights: Floats) -> Floats:
        """A row that outweighs the others at risk has little curvature, whatever it expects."""
        sets = self._risk_sets(b, weights)
        z = sets.sort(z)
        squares = sets.log_hazards(2 * sets.log_risks(z)[0]).take(sets.onset, axis=-1)
        own = np.exp(2 * (z + sets.log_weights) + squares)
        return sets.unsort(0.7 * np.maximum(sets.expected(z)[0] - own, 0.0))

    def least_total(self, b: Floats, weights: Floats) -> Floats:
        sets = self._risk_sets(b, weights)
        tied = sets.masses * sets.counts * sets.scale
        return np.full((*b.shape[:-2], 1), np.log(sets.shares * tied) @ sets.masses)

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
        along = sets.sort(direction[0])
        own, slack = along[sets.events], 1e-9 * np.abs(along).max()
        highest, lowest = (bound.accumulate(along)[sets.ends] for bound in (np.maximum, np.minimum))
        return bool((own >= highest - slack).all() and (own > lowest + slack).any())

    def baseline(self, z: Floats, b: Floats, weights: Floats) -> Array:
        """Breslow's estimate of the cumulative hazard where z = 0, or under Efron's rule, his."""
        sets = self._risk_sets(b, weights)
        distinct = np.unique(sets.first)[::-1]
        hazards = sets.log_hazards(sets.log_risks(z[0].take(sets.order))[0])[distinct] + np.log(sets.scale)
        times = b[0, sets.order[sets.events[distinct]]]
        return np.rec.fromarrays([times, hazards], [("time", float), ("log_cumulative_hazard", float)])

    @property
    def scores(self) -> dict[str, Score]:
        return {"concordance": concordance}

    @cached_property
    def _sorted(self) -> dict[bytes, "_RiskSets"]:
        return {}

    def _risk_sets(self, b: Floats, weights: Floats) -> "_RiskSets":
        """Sorted once for each fold. There is one task, so stacked responses are all alike."""
        b, known = np.ascontiguousarray(b[(0,) * (b.ndim - 2)]), self._sorted
        key = xxhash.xxh3_128_digest(b.data) + xxhash.xxh3_128_digest(np.ascontiguousarray(weights).data)
        if (sets := known.get(key)) is None:
            if len(known) * len(weights) > 1 << 21 and len(known) > 2:
                known.clear()
            sets = known[key] = _RiskSets(b[0], b[1], weights, self.ties == "efron")
        return sets


class _RiskSets:
    """The rows that have weight, latest first and events after the censored, so each risk set is a prefix.

    Sums of exp(z) are kept as logarithms, since a fit that nearly orders the events spreads z over thousands.
    """

    def __init__(self, time: Floats, event: Floats, weights: Floats, efron: bool) -> None:
        rows, self.n = np.flatnonzero(weights), len(weights)
        self.order = rows[np.lexsort((event[rows], -time[rows]))]
        time, weights = -time[self.order], weights[self.order]
        self.scale = 1.0 / weights.mean()  # so that equal weights give the usual partial likelihood
        self.log_weights = np.log(weights * self.scale)
        self.events = np.flatnonzero(event[self.order])
        self.weights, times = weights[self.events], time[self.events]
        self.onset = times.searchsorted(time)
        """For each row, the first event at which it is at risk."""
        self.first = self.onset[self.events]
        self.counts = times.searchsorted(times, "right") - self.first
        """For each event, the first of those tied with it, and their number."""
        self.ends = self.events[self.first + self.counts - 1]
        self.masses = np.bincount(self.first, self.weights)[self.first] / self.counts
        ranks = np.arange(len(times)) - self.first + 1.0
        self.shares = ranks / self.counts if efron else np.ones(len(times))
        """How much of the tied events is at risk at each of them."""
        self._has_shares = bool((self.shares < 1).any())

    def sort(self, z: Floats) -> Floats:
        """With the largest at zero, which changes nothing but saves digits."""
        z = z.take(self.order, axis=-1)
        return z - z.max(axis=-1, keepdims=True)

    def unsort(self, values: Floats) -> Floats:
        out = np.zeros((*values.shape[:-1], self.n))
        out[..., self.order] = values
        return out

    def log_risks(self, z: Floats) -> tuple[Floats, Floats]:
        """For each event, log Σ w·exp(z) over those at risk; and the same with all the tied ones at risk."""
        sums = _log_cumsum(z + self.log_weights)
        whole = sums.take(self.ends, axis=-1)
        if not self._has_shares:
            return whole, whole
        before = self.ends - self.counts
        others = np.exp(sums.take(np.maximum(before, 0), axis=-1) - whole) * (before >= 0)
        return whole + np.log(self.shares + (1.0 - self.shares) * others), whole

    def log_hazards(self, log_risks: Floats) -> Floats:
        """Summed from each event back to the earliest, and then −∞ for the rows that leave before it."""
        sums = np.full((*log_risks.shape[:-1], len(self.events) + 1), -np.inf)
        sums[..., :-1] = _log_cumsum((np.log(self.masses) - log_risks)[..., ::-1])[..., ::-1]
        return sums

    def expected(self, z: Floats) -> tuple[Floats, Floats]:
        """Each row's expected number of events, and the `log_hazards`."""
        (risks, whole), z = self.log_risks(z), z + self.log_weights
        hazards = self.log_hazards(risks)
        expected = np.exp(z + hazards.take(self.onset, axis=-1))
        if self._has_shares:
            starts, group = np.unique(self.first, return_inverse=True)
            spared = np.add.reduceat((1.0 - self.shares) * self.masses * np.exp(whole - risks), starts, -1)
            expected[..., self.events] -= np.exp(z[..., self.events] - whole) * spared[..., group]
        return expected, hazards


def _log_cumsum(logs: Floats) -> Floats:
    top = logs.max(axis=-1, keepdims=True)
    if (top - logs[..., :1] < 600).all():
        return np.log(np.exp(logs - top).cumsum(axis=-1)) + top
    return np.logaddexp.accumulate(logs, axis=-1)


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
