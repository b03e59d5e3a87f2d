"""F for any loss, penalty and options in plain NumPy, and brute force on it."""

from functools import reduce
from operator import itemgetter

import numpy as np
from scipy.special import expit

import bpiree_dist as bp
from helpers.models import blocks_of
from helpers.truth import loss_terms, penalty_value

AVERAGED = ("logistic", "poisson", "multinomial", "cox")


class Datafit:
    """A loss by its name. Z is (..., rows, tasks), so that many trials are priced at once."""

    def __init__(self, name, B, weights, scale=1.0):
        self.name = name
        self.scale = scale
        self.weights = weights / weights.sum() if name in AVERAGED else weights
        self.B = B[:, None] == np.unique(B) if name == "multinomial" else np.reshape(B, (len(B), -1)) * 1.0
        if name == "cox":
            self._list_risk_sets()

    def _list_risk_sets(self):
        """One for each event, with Efron's share of the tied rows."""
        time, event = self.B.T
        self.deaths = self.weights * event
        members, self.counts = [], []
        for moment in np.unique(time[self.deaths > 0]):
            tied = (time == moment) & (self.deaths > 0)
            for rank in range(tied.sum()):
                members.append(self.weights * ((time >= moment) - tied * rank / tied.sum()))
                self.counts.append(self.weights[tied].mean())
        self.members = np.count_nonzero(self.weights) * np.array(members)

    def __call__(self, Z):
        """The value, and its gradient in Z."""
        if self.name == "cox":
            return self._cox(Z[..., 0])
        if self.name == "multinomial":
            logs = Z - reduce(np.logaddexp, np.moveaxis(Z, -1, 0))[..., None]
            values, slopes = -logs * self.B, np.exp(logs) - self.B
        elif self.name == "logistic":
            values, slopes = np.logaddexp(0, (1 - 2 * self.B) * Z), expit(Z) - self.B
        elif self.name == "logcosh":
            values, slopes = np.logaddexp(Z - self.B, self.B - Z) - np.log(2), np.tanh(Z - self.B)
        else:
            values, slopes = loss_terms(self.name, Z / self.scale, self.B / self.scale)
            values, slopes = self.scale**2 * values, self.scale * slopes
        return (self.weights @ values).sum(axis=-1), self.weights[:, None] * slopes

    def _cox(self, z):
        z = np.where(self.weights > 0, z, z.min(axis=-1, keepdims=True))
        z = z - z.max(axis=-1, keepdims=True)
        risks = np.exp(z) @ self.members.T
        is_lost = (risks < 1e-290).any(axis=-1)  # such a trial is not judged
        risks = np.maximum(risks, 1e-290)
        value = np.where(is_lost, np.inf, np.log(risks) @ self.counts - z @ self.deaths)
        return value, (np.exp(z) * ((self.counts / risks) @ self.members) - self.deaths)[..., None]

    def least_over_intercept(self, Z, steps=5):
        """The least value that a few secant steps meet."""
        least, slopes = self(Z)
        pull = slopes.sum(axis=-2, keepdims=True)
        step = -0.1 * self.scale * np.sign(pull)
        for _ in range(steps):
            Z = Z + step
            value, slopes = self(Z)
            least = np.minimum(least, value)
            before, pull = pull, slopes.sum(axis=-2, keepdims=True)
            step = np.divide(step * pull, before - pull, out=0 * step, where=before != pull)
            step = np.clip(step, -3 * self.scale, 3 * self.scale)
        return least


class Objective:
    """F around a result, in the units in which the penalty sees X. `scale` is Huber's delta, or Cauchy's."""

    def __init__(self, A, B, result, penalty, loss="squared", scale=1.0, **options):
        n, q = A.shape
        weights = np.asarray(options.get("sample_weight", np.ones(n)), dtype=float)
        self.result = result
        self.datafit = Datafit(loss, B, weights, scale)
        self.intercept = options.get("intercept", False)
        self.l2 = options.get("l2", 0.0)
        self.sum_to = options.get("sum_to")
        self.covariates = options.get("covariates", np.empty((n, 0)))
        self.offset = np.reshape(options.get("offset", np.zeros(n)), (n, -1))

        X = result.x.reshape(q, -1)
        self.Z = A @ X + result.intercept + self.offset
        if self.covariates.size:
            self.Z += self.covariates @ result.covariate_coefficients.reshape(-1, X.shape[1])
        centred = A - np.average(A, 0, weights)
        deviation = np.sqrt(np.average(centred**2, 0, weights))
        units = np.where((deviation > 1e-12) & options.get("standardize", False), deviation, 1.0)
        self.X = X * units[:, None]
        self.columns = (centred * (deviation > 1e-12) if self.intercept or loss == "cox" else A) / units
        self.loss, self.slopes = self.datafit(self.Z)
        self.gradient = self.columns.T @ self.slopes + self.l2 * self.X
        self.lams = np.broadcast_to(result.lam, X.shape[1])
        self.units = units

        factor = options.get("penalty_factor", np.ones(q))
        allowed = options.get("allowed", np.ones(X.shape, bool)).reshape(X.shape) & (factor < np.inf)[:, None]
        lower, upper = (np.broadcast_to(side, q) * units for side in options.get("bounds", (-np.inf, np.inf)))
        self.lower = np.where(allowed, 0.0 if options.get("positive") else lower[:, None], 0.0)
        self.upper = np.where(allowed, upper[:, None], 0.0)
        factor = np.where(factor < np.inf, factor, 1.0)
        self.penalty, blocks = blocks_of(penalty, q, X.shape[1])
        self.blocks = [(index, weight * factor[index[0][0]]) for index, weight in blocks]
        self.is_convex = loss != "cauchy" and isinstance(self.penalty, bp.L1 | bp.ElasticNet)
        charges = sum(
            self.charge(weight, np.linalg.norm(self.X[index]), index) for index, weight in self.blocks
        )
        charges += self.l2 / 2 * (self.X**2).sum()
        self.value = self.loss + charges
        self.size = abs(self.loss) + charges + (loss == "poisson")
        if not self.lams.any():  # with no penalty, nothing but rounding error may be left of F
            self.size += 1e-6 * abs(self.datafit(0 * self.Z)[0])

    def charge(self, weight, size, index=(0, 0)):
        return weight * penalty_value(self.penalty, size, np.ravel(self.lams[index[1]])[0])

    def assert_reported(self):
        assert np.isfinite(self.value), "z is spread too far for these plain formulas"
        assert abs(self.result.objective - self.value) <= 1e-9 * self.size, "F is not as reported"
        assert (self.lower <= self.X).all() and (self.upper >= self.X).all()
        if self.sum_to is not None:
            sums = self.result.x.sum(axis=0)
            assert (np.abs(sums - self.sum_to) <= 1e-14 * np.abs(self.result.x).sum(axis=0)).all()
        assert self.intercept or not np.any(self.result.intercept)

    def assert_stationary(self):
        """F is level on the support, and no block at zero is pulled harder than it is held."""
        weights = self.datafit.weights
        first_slopes = self.datafit(0 * self.Z + self.offset)[1][weights > 0]
        slack = 1e-6 * np.sqrt((first_slopes**2 / weights[weights > 0, None]).sum())
        free = np.c_[self.covariates, np.ones((len(weights), int(self.intercept)))]
        assert (np.abs(self.slopes.T @ free) <= slack * np.sqrt(weights @ free**2)).all(), "a free term moves"
        holds = [self._hold(index, weight) for index, weight in self.blocks]
        gradient = self.gradient.copy()
        for (index, _), hold in zip(self.blocks, holds, strict=True):
            gradient[index] += hold * self.X[index] / (np.linalg.norm(self.X[index]) or np.inf)
        if self.sum_to is not None:
            gradient = self._with_multipliers(gradient)
        gradient = np.where(self.lower < self.X, gradient, np.minimum(gradient, 0))
        gradient = np.where(self.upper > self.X, gradient, np.maximum(gradient, 0))
        for (index, _), hold in zip(self.blocks, holds, strict=True):
            size = np.linalg.norm(self.X[index])
            excess = np.linalg.norm(gradient[index]) - (0.0 if size else hold)
            norm = (weights @ self.columns[:, index[0]] ** 2).sum() + self.l2
            if self.sum_to is not None:  # a move of one entry is one of others too
                norm += (
                    np.median(weights @ (self.columns * self.units) ** 2) / self.units[index[0]].min() ** 2
                )
            allowed = slack * np.sqrt(norm) + 1e-5 * hold
            assert excess <= allowed, f"block {index}, of size {size}, is pulled by {excess} > {allowed}"

    def _hold(self, index, weight):
        """The penalty's slope at the block's size."""
        if size := np.linalg.norm(self.X[index]):
            step = 1e-6 * size
            return (self.charge(weight, size + step, index) - self.charge(weight, size - step, index)) / (
                2 * step
            )
        return (self.charge(weight, 1e-9, index) - self.charge(weight, 0.0, index)) / 1e-9

    def _with_multipliers(self, gradient):
        """Each task's levels its largest free entry. A task with none has no certain multiplier."""
        sizes = np.abs(self.X) * (self.lower < self.X) * (self.upper > self.X)
        pivots = sizes.argmax(axis=0)
        multipliers = -gradient[pivots, np.arange(len(pivots))] * self.units[pivots]
        return (gradient + multipliers / self.units[:, None]) * sizes.any(axis=0)

    def assert_no_jump(self, samples=60, most=None):
        """No block lowers the true F by any of its `_trials`, the best of them with the intercept refitted.

        `most` limits the search to so many of the weakest blocks in use, and of the likeliest at zero.
        """
        slack = 1e-8 * self.size
        for index, weight in self._suspects(most):
            x = self.X[index].reshape(len(index[0]), -1)
            columns = self.columns[:, index[0]]
            gradient = self.gradient[index].reshape(x.shape)
            bounds = self.lower[index].reshape(x.shape), self.upper[index].reshape(x.shape)
            trials = np.clip(self._trials(x, gradient, columns, samples), *bounds)
            sizes = np.linalg.norm(trials, axis=(1, 2))
            rise = self.charge(weight, sizes, index) - self.charge(weight, np.linalg.norm(x), index)
            if self.datafit.name != "cauchy":  # a convex loss lies above its tangent
                doubtful = rise + ((trials - x) * gradient).sum(axis=(1, 2)) < -slack
                trials, rise = trials[doubtful], rise[doubtful]
            if not len(trials):
                continue
            rise += self.l2 / 2 * ((trials**2).sum(axis=(1, 2)) - (x**2).sum())
            Z = np.repeat(self.Z[None], len(trials), axis=0)
            Z[:, :, np.atleast_1d(np.arange(Z.shape[2])[index[1]])] += columns @ (trials - x)
            change = rise + self.datafit(Z)[0] - self.loss
            if self.intercept and self.datafit.name != "squared":  # for which centring is enough
                best = np.argsort(change / (np.abs(rise) + slack))[: samples // 10]
                change[best] = rise[best] + self.datafit.least_over_intercept(Z[best]) - self.loss
            assert change.min() >= -slack, (
                f"moving block {index} from {x.ravel()} to {trials[change.argmin()].ravel()} "
                f"lowers F = {self.value} by {-change.min()}"
            )

    def _suspects(self, most):
        norms = self.datafit.weights @ self.columns**2
        used, unused = [], []
        for index, weight in self.blocks:
            if weight and (norm := np.sqrt(norms[index[0]].sum())):
                if self.X[index].any():
                    used.append((np.linalg.norm(self.X[index]) * norm, index, weight))
                else:
                    unused.append((-np.linalg.norm(self.gradient[index]) / (norm * weight), index, weight))
        return [block[1:] for blocks in (used, unused) for block in sorted(blocks, key=itemgetter(0))[:most]]

    def _trials(self, x, gradient, columns, samples):
        """Along the block itself, and from zero along the gradient and along the least-squares step."""
        gram = columns.T @ (self.datafit.weights[:, None] * columns)
        lengths = np.geomspace(1e-2, 1e4, samples)[:, None, None]
        if x.any():
            rays = [x * np.linspace(-1, 1, 21)[:, None, None], x * lengths[: 2 * samples // 3]]
        else:
            rays = [-gradient / gram.trace() * lengths]
            if len(x) > 1:
                rays.append(-np.linalg.pinv(gram) @ gradient * lengths)
        if self.datafit.name == "cauchy" and x.size == 1:  # its minima may lie uphill
            rays += [side * self.datafit.scale / np.sqrt(gram) * lengths for side in (-1, 1)]
        return np.concatenate(rays)


def assert_minimum(A, B, result, penalty, **options):
    objective = Objective(A, B, result, penalty, **options)
    objective.assert_reported()
    objective.assert_stationary()
    if not objective.is_convex and objective.sum_to is None:  # under which no block can move alone
        objective.assert_no_jump()
