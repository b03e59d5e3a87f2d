"""`bounds`, `sum_to` and a λ for each task; and the combinations that cannot be honoured."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.data.inputs import Inputs
from bpiree_dist.errors import InputError
from bpiree_dist.fitting.arguments import real_array
from bpiree_dist.fitting.wording import of_tasks
from bpiree_dist.methods.base import Method, constraints_asked
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.problem import Goal, Problem
from bpiree_dist.model.response import Response
from bpiree_dist.penalties import L0
from bpiree_dist.penalties.base import innermost


def find_bounds(given: Any, inputs: Inputs) -> Floats | None:
    """(2, q), or None where no column has a bound."""
    if given is None:
        return None
    is_pair = isinstance(given, tuple | list) or (isinstance(given, np.ndarray) and given.ndim > 0)
    if not is_pair or len(given) != 2:
        raise InputError("bounds must be a pair (lower, upper), each a number, None, or one a column of A")
    q = inputs.matrix.shape[1]
    bounds = np.empty((2, q))
    for side, (name, sign) in enumerate((("the lower bound", -1.0), ("the upper bound", 1.0))):
        values = sign * np.inf if given[side] is None else inputs.for_columns(name, given[side])
        values = real_array(name, values)
        if values.shape not in ((), (q,)):
            raise InputError(
                f"bounds: {name} must be a number, or one for each of A's {q:,} columns, "
                f"not of shape {values.shape}"
            )
        bounds[side] = values
        for column in np.flatnonzero(~(sign * bounds[side] >= 0))[:1].tolist():
            where = f" of column {column} (counting from 0)" * values.ndim
            raise InputError(f"bounds must include 0, but {name}{where} is {bounds[side, column]:g}")
    return None if np.isinf(bounds).all() else bounds + 0.0  # without −0


def check_start(x0: sp.csc_array, problem: Problem, response: Response) -> None:
    entries = x0.tocoo()
    columns = entries.row.astype(np.int64)
    if problem.positive and (entries.data < 0).any():
        raise InputError("x0 has negative entries, but positive=True")
    if (bounds := problem.bounds_of(columns)) is not None:
        for k in np.flatnonzero((entries.data < bounds[0]) | (entries.data > bounds[1]))[:1]:
            raise InputError(f"x0 has {entries.data[k]:g} for column {columns[k]}, outside its bounds")
    if problem.excluded is not None:
        for column in columns[problem.excluded[columns]][:1]:
            raise InputError(f"x0 uses column {column}, whose penalty_factor is inf")
    if response.allowed is not None:
        for k in np.flatnonzero(~response.allowed.contains(columns, entries.col))[:1]:
            whose = of_tasks(response, [int(entries.col[k])])
            raise InputError(f"x0 uses column {columns[k]}{whose}, which allowed or exclude rules out")


def check_sum(problem: Problem, response: Response) -> None:
    """Refuse a `sum_to` that the loss has no use for, or that some task's entries cannot make up."""
    if (total := problem.sum_to) is None:
        return
    if not problem.loss_of.quadratic:
        raise InputError(f"sum_to needs the squared loss, and cannot be honoured under {problem.loss!r}")
    reach = np.full(problem.n_features, abs(total))  # what each entry can add
    if (bounds := problem.bounds_of(np.arange(problem.n_features))) is not None:
        reach = np.minimum(reach, np.abs(bounds[int(total > 0)]))
    if problem.excluded is not None:
        reach[problem.excluded[: problem.n_features]] = 0.0
    reached = np.array([reach.sum()]) if response.allowed is None else response.allowed.totals(reach)
    if len(short := np.flatnonzero(reached < abs(total) * (1 - 1e-13))):
        whose = of_tasks(response, short.tolist()) if response.allowed else ""
        raise InputError(
            f"sum_to={total:g} cannot be reached: within their bounds, the allowed entries{whose} sum to "
            f"{'at most' if total > 0 else 'at least'} {np.sign(total) * reached[short[0]] + 0.0:g}"
        )


def check_penalty_suits(problem: Problem) -> None:
    """The jumps of a block of several entries are sought on a sphere, which knows no box and no sum."""
    if not problem.hides_jumps:
        return
    if problem.sum_to is not None:
        raise InputError("sum_to cannot be honoured under Groups(...) of a nonconvex penalty")
    bounds = problem.bounds
    is_boxed = bounds is not None and (np.isfinite(bounds) & (bounds != 0)).any()
    if is_boxed and (problem.joins_tasks or problem.groups is not None):
        kind = "Rows(...)" if problem.groups is None else "Groups(...)"
        raise InputError(
            f"bounds other than 0 and infinity cannot be honoured under {kind} with this penalty and "
            f"{problem.loss!r}; use L1(), or under Rows(...) the squared loss"
        )


def check_method_suits(method: Method, problem: Problem, response: Response, goal: Goal) -> None:
    """The paper's methods solve the paper's problem, at one λ."""
    if method.follows_paths:
        return
    if len(goal.lams) > 1 or problem.fold_weights is not None:
        raise InputError(
            f"{method!r} solves for one λ; resamples, paths and cross-validation need the default method"
        )
    if isinstance(innermost(problem.penalty), L0):
        raise InputError(
            f"{method!r} reweights by the penalty's slope, and L0 has none; use the default method"
        )
    if problem.gaps is not None:
        raise InputError(f'{method!r} fits all tasks on the same rows; "per_task" needs the default method')
    asked = constraints_asked(problem, response, goal)
    if problem.excluded is not None:
        asked.append("a penalty_factor of inf")
    for name in asked[:1]:
        raise InputError(f"{method!r} cannot honour {name}, which needs the default method")
