"""Cox's partial likelihood, in two runs over the rows: back in time for the risks, forward for the hazards.

A fit that nearly orders the events spreads z over thousands. So the sums at each time are kept as multiples
of exp(top), where top is the largest z at risk then.
"""

from libc.math cimport INFINITY, exp, fabs, log, sqrt
from libc.stdint cimport int64_t

from bpiree_dist.core.losses cimport DIAGONAL, GRADIENT, Loss, Sum, add_to
from bpiree_dist.core.vectors cimport clear

import numpy as np

cdef double SPAN = 0.4  # of the logarithm of the risk, within which the Hessian takes risk sets as one


cdef class Cox(Loss):
    """Args:
        order: the rows that have weight, latest first, and at each time the events after the censored.
        starts: where each distinct time begins in that order, and then its length.
        deaths: the number of events at each time.
        efron: whether tied events leave the risk set bit by bit, or all stay, as under Breslow's rule.
    """

    cdef const int64_t[::1] order, starts, deaths
    cdef bint efron
    cdef double[::1] odds  # by place in the order: weight·exp(z − top)
    # By time: the top; the logarithm of the whole risk; the events' weight; and the rise of the hazard.
    cdef double[::1] tops, log_risks, masses, hazards
    cdef double[::1] spared  # the part of that rise which the events themselves are spared

    def __init__(self, order, starts, deaths, bint efron):
        self.radius = 0.5
        self.has_terms = False
        self.order = order
        self.starts = starts
        self.deaths = deaths
        self.efron = efron
        self.odds = np.empty(len(order))
        self.tops, self.log_risks, self.masses, self.hazards, self.spared = np.zeros((5, len(deaths)))

    cdef double _sum_risks(self, const double[::1] z) noexcept nogil:
        """Fill in the odds and all that goes by time. Returns f."""
        cdef double scale = self.order.shape[0] / self.total_weight  # equal weights give the usual likelihood
        cdef double top = -INFINITY
        cdef double before, tied, share, mass, at_risk, part
        cdef Sum total = Sum(0.0, 0.0)
        cdef Sum risk = Sum(0.0, 0.0)
        cdef Py_ssize_t time, place, row, rank, count, first_death
        self.magnitude = 0.0
        for time in range(self.deaths.shape[0]):
            before = top
            for place in range(self.starts[time], self.starts[time + 1]):
                top = max(top, z[self.order[place]])
            if top != before:
                share = exp(before - top)
                risk = Sum(share * risk.total, share * risk.lost)
            count = self.deaths[time]
            first_death = self.starts[time + 1] - count
            tied = mass = part = 0.0
            for place in range(self.starts[time], self.starts[time + 1]):
                row = self.order[place]
                self.odds[place] = scale * self.weights[row] * exp(z[row] - top)
                if place < first_death:
                    add_to(&risk, self.odds[place])
                else:
                    tied += self.odds[place]
                    mass += self.weights[row]
                    part += self.weights[row] * (top - z[row])
            self.tops[time] = top
            self.masses[time] = mass
            self.hazards[time] = self.spared[time] = 0.0
            for rank in range(count):
                share = (rank + 1.0) / count if self.efron else 1.0
                at_risk = risk.total + share * tied
                self.log_risks[time] = log(at_risk)
                part += mass / count * self.log_risks[time]
                self.hazards[time] += mass / count / at_risk
                self.spared[time] += (1.0 - share) * mass / count / at_risk
            add_to(&risk, tied)
            add_to(&total, part)
            self.magnitude += fabs(part) + mass * fabs(top)
        return total.total

    cdef void _expect(self, Py_ssize_t first, Py_ssize_t stop, double[::1] out) noexcept nogil:
        """Each row's expected number of events at the times first:stop."""
        cdef double hazard = 0.0
        cdef double spared
        cdef Py_ssize_t time, place
        clear(&out[0], out.shape[0])
        for time in range(stop - 1, -1, -1):
            if time + 1 < stop and self.tops[time] != self.tops[time + 1]:
                hazard *= exp(self.tops[time] - self.tops[time + 1])
            spared = 0.0
            if time >= first:
                hazard += self.hazards[time]
                spared = self.spared[time]
            for place in range(self.starts[time], self.starts[time + 1]):
                if place < self.starts[time + 1] - self.deaths[time]:
                    out[self.order[place]] = self.odds[place] * hazard
                else:
                    out[self.order[place]] = self.odds[place] * (hazard - spared)

    cdef int evaluate(
        self, const double[:, ::1] z, int order, double* value,
        double[:, ::1] gradient, double[:, ::1] diagonal,
    ) except -1 nogil:
        """The diagonal is each row's expected number of events."""
        cdef Py_ssize_t i
        value[0] = self._sum_risks(z[0])
        if order >= GRADIENT:
            self._expect(0, self.deaths.shape[0], gradient[0])
            for i in range(z.shape[1]):
                if order >= DIAGONAL:
                    diagonal[0, i] = gradient[0, i]
                if self.weights[i] > 0.0:
                    gradient[0, i] -= self.weights[i] * self.responses[self.problem, 1, i]
        return 0

    cdef int curvature_floor(self, const double[:, ::1] z, double[:, ::1] diagonal) except -1 nogil:
        """A row that outweighs the others at risk has little curvature, whatever it expects."""
        cdef double squares = 0.0
        cdef Py_ssize_t time, place, row, last = self.deaths.shape[0] - 1
        self._sum_risks(z[0])
        for time in range(last, -1, -1):
            if time < last and self.tops[time] != self.tops[time + 1]:
                squares *= exp(2.0 * (self.tops[time] - self.tops[time + 1]))
            if self.deaths[time]:
                squares += self.hazards[time] ** 2 / self.masses[time]
            for place in range(self.starts[time], self.starts[time + 1]):
                row = self.order[place]
                diagonal[0, row] = 0.7 * max(diagonal[0, row] - self.odds[place] ** 2 * squares, 0.0)
        return 0

    cdef Py_ssize_t coupling(self, const double[:, ::1] z, double[:, ::1] out) except -1 nogil:
        """Each event would have a vector. Those of like risk sets are pooled, which only adds curvature."""
        cdef double level, span = SPAN, opening = 0.0, mass = 0.0
        cdef Py_ssize_t time, i, first = 0, count = 0, times = self.deaths.shape[0]
        self._sum_risks(z[0])
        while self._count_pools(span) > out.shape[0]:
            span *= 1.5
        for time in range(times + 1):
            if time < times and not self.deaths[time]:
                continue
            level = self.tops[time] + self.log_risks[time] if time < times else INFINITY
            if mass > 0.0 and level > opening + span and count < out.shape[0]:
                self._expect(first, time, out[count])
                for i in range(out.shape[1]):
                    out[count, i] /= sqrt(mass)
                count += 1
                mass = 0.0
            if mass == 0.0:
                first = time
                opening = level
            if time < times:
                mass += self.masses[time]
        return count

    cdef Py_ssize_t _count_pools(self, double span) noexcept nogil:
        """Of the risk sets, if those within this span of a pool's first are taken as one."""
        cdef Py_ssize_t time, count = 0
        cdef double level, opening = -INFINITY
        for time in range(self.deaths.shape[0]):
            level = self.tops[time] + self.log_risks[time]
            if self.deaths[time] and level > opening + span:
                opening = level
                count += 1
        return count

    def log_hazards(self, const double[::1] z):
        """At each time, latest first, the logarithm of the rise of the cumulative hazard where z = 0."""
        self._sum_risks(z)
        with np.errstate(divide="ignore"):
            return np.log(np.asarray(self.hazards) * self.order.shape[0] / self.total_weight) - self.tops
