"""Before a run: where the intercept and the columns without a penalty leave a loss with no minimum.

That does not depend on λ. A level with no cases sends its own coefficient to −∞, while the others tend to
their best values on the remaining rows. So the run goes on, and what is at fault is named here.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bpiree_dist.data.wording import some
from bpiree_dist.errors import InputError
from bpiree_dist.fitting.covariates import Basis
from bpiree_dist.fitting.preparation import Prepared
from bpiree_dist.fitting.witnesses import Witnesses
from bpiree_dist.fitting.wording import of_tasks
from bpiree_dist.losses.datafit import Datafit
from bpiree_dist.losses.recession import Recession, find_recession
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.gaps import Gaps
from bpiree_dist.model.problem import Problem

logger = logging.getLogger("bpiree_dist")

_ENTRIES_AT_ONCE = 1 << 20  # of B
_MOST_COLUMNS = 512  # of A, that are examined together
_NEGLIGIBLE = 1e-4  # of a direction's largest coefficient
_MINOR = 0.1  # likewise where all rows are separated, since any column may then take a small part


class NoMinimum(NamedTuple):
    """Tasks that have no X to tend to at any λ, and why."""

    tasks: list[int]
    reason: str


class _Cause(NamedTuple):
    """What sets some rows apart, by name."""

    covariates: tuple[str, ...]
    columns: tuple[str, ...]
    """Of A."""
    is_complete: bool


def examine_unpenalised(prepared: Prepared) -> tuple[Prepared, NoMinimum | None]:
    """Warn of covariates at fault, and keep out of each fold's score the rows that it gets infinitely wrong.

    Also says why, if some task has no X to tend to.
    """
    problem = prepared.problem
    if not problem.loss_of.can_diverge:
        return prepared, None
    if problem.loss_of.counts and problem.intercept:
        _check_counts(prepared)
    tasks_of: dict[_Cause, list[int]] = {}
    unscored: dict[tuple[int, int], Indices] = {}
    for indices in _unpenalised_columns(prepared):
        columns = _standardised(problem, indices)
        witnesses = Witnesses(columns, problem.intercept, problem.loss_of.joins_rows)
        for task, weighting, datafit in task_datafits(prepared):
            is_barred = _barred(prepared, task, weighting, indices)
            if (recession := _search(problem, datafit, indices, is_barred, columns, witnesses)) is None:
                continue
            if not (fold := problem.fold_of(weighting)):
                tasks_of.setdefault(_cause(prepared, datafit, indices, recession), []).append(task)
            elif len(rows := _contradicted(datafit, recession, problem.test_weights(weighting))):
                unscored[task, fold] = np.union1d(unscored.get((task, fold), rows), rows)
    no_minimum = _report(prepared, tasks_of)
    return replace(prepared, problem=_leaving_unscored(prepared, unscored)), no_minimum


def find_separating(
    prepared: Prepared, task: int, weighting: int, datafit: Datafit, indices: Indices
) -> Indices:
    """Those of these columns along which one task's loss falls for ever, had none of them a penalty."""
    problem = prepared.problem
    columns = _standardised(problem, indices)
    witnesses = Witnesses(columns, problem.intercept, problem.loss_of.joins_rows)
    is_barred = _barred(prepared, task, weighting, indices)
    recession = _search(problem, datafit, indices, is_barred, columns, witnesses)
    return indices[:0] if recession is None else indices[_takes_part(recession)]


def may_have_unpenalised(problem: Problem) -> bool:
    """Covariates count, since they have a factor of 0."""
    return problem.penalty_factor is not None or problem.groups is not None


def _check_counts(prepared: Prepared) -> None:
    """Where a task has no counts, its intercept alone goes to −∞."""
    empty: tuple[list[int], list[int]] = [], []
    problem = prepared.problem
    for batch, datafit in _batches(prepared):
        for fold, weightings in enumerate(problem.weightings(batch).T):
            for weighting in set(weightings.tolist()):
                own = np.flatnonzero(weightings == weighting)
                counts = datafit.responses[slice(None) if len(own) == len(batch) else own, 0]
                empty[bool(fold)].extend(
                    (batch.start + own[counts @ problem.weights(weighting) == 0]).tolist()
                )
    if tasks := sorted(empty[0]):
        advice = "" if len(tasks) == prepared.response.n_tasks else "; leave such tasks out"
        raise InputError(
            f"the counts{of_tasks(prepared.response, tasks)} are all zero, so the intercept has no finite "
            f"best value{advice}"
        )
    if tasks := sorted(set(empty[1])):
        text = "the counts%s are all zero in the training rows of a fold, whose held-out loss is arbitrary"
        logger.warning(text, of_tasks(prepared.response, tasks))


def task_datafits(prepared: Prepared) -> Iterator[tuple[int, int, Datafit]]:
    """Each task on all its rows and in each fold, with the weighting."""
    problem = prepared.problem
    for tasks, batch in _batches(prepared):
        for place, weightings in enumerate(problem.weightings(tasks).tolist()):
            for weighting in weightings:
                yield tasks[place], weighting, batch.take(place).under(problem.weights(weighting))


def _batches(prepared: Prepared) -> Iterator[tuple[range, Datafit]]:
    """A few tasks at a time. Joined classes count as one task."""
    problem = prepared.problem
    response = prepared.response
    width = response.n_tasks if problem.loss_of.joins_tasks else 1
    step = max(width, _ENTRIES_AT_ONCE // problem.matrix.shape[0])
    for start in range(0, response.n_tasks, step):
        tasks = range(start, min(start + step, response.n_tasks), width)
        yield tasks, response.datafit(problem.loss_of, problem.weights(), start, tasks.stop, width)


def _unpenalised_columns(prepared: Prepared) -> Iterator[Indices]:
    """As many of A's at a time as can be held, each time with all the covariates."""
    problem = prepared.problem
    if not may_have_unpenalised(problem):
        return
    free = np.flatnonzero(problem.factors(np.arange(problem.grouping.count)) == 0)
    free = np.sort(problem.grouping.columns_of(free))
    own = free[free < (0 if problem.l2 else problem.n_features)]  # a ridge term restrains them all
    covariates = problem.n_features + np.arange(len(prepared.basis.kept) if prepared.basis else 0)
    step = min(max(prepared.memory // (64 * problem.matrix.shape[0]), 1), _MOST_COLUMNS)
    for start in range(0, max(len(own), len(covariates[:1])), step):
        yield np.append(own[start : start + step], covariates)


def _standardised(problem: Problem, indices: Indices) -> Floats:
    """These columns, after one of ones where there is an intercept."""
    shares = problem.weights() / problem.total_weight
    columns = np.array(problem.matrix.columns(indices).dense(), float)
    columns[:, ~np.isfinite(columns).all(axis=0)] = 0.0  # the method names such a column
    columns /= np.maximum(np.abs(columns).max(axis=0), 1e-300)
    columns -= shares @ columns * problem.centred
    spread = np.sqrt(shares @ columns**2)
    columns /= np.where(spread > 1e-13, spread, np.inf)
    return np.c_[np.ones(len(columns)), columns] if problem.intercept else columns


def _barred(prepared: Prepared, task: int, weighting: int, indices: Indices) -> Array:
    """Which of these columns the fit may not use. Joined classes need a column in all of them."""
    problem = prepared.problem
    is_barred = np.isin(indices, (problem.redundant or {}).get(weighting, ()))
    if (allowed := prepared.response.allowed) is not None:
        for own in range(prepared.response.n_tasks) if problem.loss_of.joins_tasks else [task]:
            is_allowed = allowed.of(np.array([own])).contains(indices, np.zeros_like(indices))
            is_barred |= ~is_allowed & (indices < problem.n_features)
    return is_barred


def _search(
    problem: Problem,
    datafit: Datafit,
    indices: Indices,
    is_barred: Array,
    columns: Floats,
    witnesses: Witnesses,
) -> Recession | None:
    """Among the columns that this fit may use. The coefficients are those of `indices`, with no intercept."""
    lead = int(problem.intercept)
    if is_barred.all() or witnesses.prove_minimum(datafit, np.r_[np.ones(lead, bool), ~is_barred]):
        return None
    while not is_barred.all():
        usable = columns * np.r_[np.ones(lead), ~is_barred] if is_barred.any() else columns
        if (recession := find_recession(datafit, usable, problem.intercept)) is None:
            break
        coefficients = recession.coefficients[:, lead:]
        if datafit.loss.joins_tasks:  # only their differences matter, so all can be positive
            coefficients = coefficients - coefficients.min(axis=0)
        is_stopped = np.zeros(len(indices), bool)
        if (bounds := problem.bounds_of(indices)) is not None:
            least = _NEGLIGIBLE * np.abs(coefficients).max()
            is_stopped |= (coefficients.min(axis=0) < -least) & (bounds[0] > -np.inf)
            is_stopped |= (coefficients.max(axis=0) > least) & (bounds[1] < np.inf)
            is_stopped &= indices < problem.n_features
        if not is_stopped.any():
            return recession._replace(coefficients=coefficients)
        is_barred |= is_stopped
    return None


def _least_part(recession: Recession) -> float:
    return _MINOR if recession.is_complete else _NEGLIGIBLE


def _takes_part(recession: Recession) -> Array:
    sizes = np.abs(recession.coefficients).max(axis=0)
    return sizes > _least_part(recession) * sizes.max()


def _cause(prepared: Prepared, datafit: Datafit, indices: Indices, recession: Recession) -> _Cause:
    is_own = indices < prepared.problem.n_features
    names = prepared.problem.matrix.column_names
    is_used = _takes_part(recession)
    used = indices[is_own & is_used].tolist()
    columns = tuple(str(column) if names is None else names[column] for column in used)
    covariates: list[str] = []
    if prepared.basis is not None and prepared.basis.kept:
        covariates = _covariates_at_fault(
            prepared.basis, datafit.weights, is_used[~is_own], recession.moves, _least_part(recession)
        )
    return _Cause(tuple(covariates), columns, recession.is_complete)


def _covariates_at_fault(
    basis: Basis, weights: Floats, is_used: Array, moves: Floats, least: float
) -> list[str]:
    """The levels whose rows are all set apart, and the numbers that the direction uses."""
    design = basis.design
    values = design.values[weights > 0]
    is_apart = np.abs(moves[:, weights > 0]).max(axis=0) > 0
    at_fault = []
    for span in design.categories:
        if is_used[np.isin(basis.kept, span)].any():
            apart = [level for level in span if values[:, level].any() and not values[~is_apart, level].any()]
            at_fault += apart or [level for level in span if is_used[np.equal(basis.kept, level)].any()]
    # The numbers were mixed, so the direction is written again in their own terms.
    kept = values[:, basis.kept]
    kept = (kept - kept[0]) / np.maximum(np.ptp(kept, axis=0), 1e-300)
    if is_used[np.isin(basis.kept, design.numbers)].any():
        change = moves[:, weights > 0].T
        sizes = np.abs(
            np.linalg.lstsq(kept - kept.mean(axis=0), change - change.mean(axis=0), rcond=1e-10)[0]
        )
        needed = np.array(basis.kept)[sizes.max(axis=1) > least * sizes.max()]
        at_fault += np.intersect1d(needed, design.numbers).tolist()
    return design.names(sorted(at_fault))


def _contradicted(datafit: Datafit, recession: Recession, test_weights: Floats) -> Indices:
    """The held-out rows whose loss rises for ever along the direction, unless that is all of them."""
    loss = datafit.loss
    b = datafit.responses
    moves = recession.moves
    if (strata := loss.strata(b)) is not None:  # an event at no risk, or a row that is at infinite risk
        is_wrong = np.where(moves[0] < 0, strata > 0, moves[0] > 0)
    elif loss.joins_tasks:
        is_wrong = (moves * b).sum(axis=0) < 0
    else:
        is_wrong = ((moves != 0) & (np.sign(moves) != loss.escapes(b)))[0]
    is_held_out = test_weights > 0
    return np.flatnonzero(is_wrong & is_held_out & (is_held_out & ~is_wrong).any())


def _report(prepared: Prepared, tasks_of: dict[_Cause, list[int]]) -> NoMinimum | None:
    """Warn where X is still determined. For the other tasks, the reason why it is not."""
    loss = prepared.problem.loss_of
    reasons = []
    hopeless: set[int] = set()
    for cause, tasks in tasks_of.items():
        whose = of_tasks(prepared.response, tasks)
        kinds = (("the covariate", cause.covariates), ("the unpenalised column", cause.columns))
        named = " and ".join(f"{kind}{'s' * (len(own) > 1)} {some(own, 20)}" for kind, own in kinds if own)
        named = named or "the intercept"
        if cause.columns or cause.is_complete:
            hopeless.update(tasks)
        if cause.columns:
            reasons.append(
                f"Rows{whose} are separable along {named}, so there is no finite minimum, and the size of "
                "such a coefficient is arbitrary. Give such a column a penalty, or leave it out."
            )
        elif cause.is_complete:
            reason = f"All rows{whose} are separable along {named}, which leaves no finite minimum and "
            reason += "nothing for A to explain. Leave out such a covariate."
            if len(tasks) == prepared.response.n_tasks or loss.joins_tasks:
                raise InputError(reason[0].lower() + reason[1:-1])
            reasons.append(reason)
        else:
            logger.warning(
                "%s can set apart rows%s %s. Such a coefficient has no finite best value, so its size is "
                "arbitrary. The fit goes on, and the other coefficients are not harmed",
                named,
                whose,
                loss.set_apart,
            )
    return NoMinimum(sorted(hopeless), " ".join(reasons[:5])) if reasons else None


def _leaving_unscored(prepared: Prepared, unscored: dict[tuple[int, int], Indices]) -> Problem:
    """`unscored` goes by task and fold. Each such task gets weightings of its own, unless all are one fit."""
    problem = prepared.problem
    if not unscored:
        return problem
    tasks = np.unique([task for task, _ in unscored])
    logger.warning(
        "a fold's training rows give an unpenalised coefficient%s no finite best value, so the held-out "
        "responses that contradict it (%d) have an infinite loss at every λ, and are not scored",
        of_tasks(prepared.response, tasks.tolist()),
        sum(map(len, unscored.values())),
    )
    everyone = range(prepared.response.n_tasks)
    penalties = [problem, *problem.under_each_penalty]
    if (
        len(everyone) > 1
        and not problem.loss_of.joins_tasks
        and not any(one.joins_tasks for one in penalties)
    ):
        before = problem.weightings(everyone)[tasks].ravel().tolist()
        gaps = problem.gaps or Gaps.none(problem.matrix.shape[0], len(everyone))
        problem = replace(problem, gaps=gaps.setting_apart(tasks))
        if known := problem.redundant:
            after = problem.weightings(everyone)[tasks].ravel().tolist()
            copies = {new: known[old] for old, new in zip(before, after, strict=True) if old in known}
            problem = replace(problem, redundant=known | copies)
    weightings = problem.weightings(everyone)
    by_weighting: dict[int, Indices] = {}
    for (task, fold), rows in unscored.items():
        weighting = int(weightings[task, fold])
        by_weighting[weighting] = np.union1d(by_weighting.get(weighting, rows), rows)
    return replace(problem, unscored=by_weighting)
