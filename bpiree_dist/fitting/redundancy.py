"""Hold at 0 each covariate that adds nothing on the rows of a task or a fold, as a separate fit would."""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bpiree_dist.data.wording import some
from bpiree_dist.fitting.covariates import Basis
from bpiree_dist.fitting.preparation import Prepared
from bpiree_dist.fitting.wording import of_tasks
from bpiree_dist.model.problem import Problem

logger = logging.getLogger("bpiree_dist")

_CLEARLY_INDEPENDENT = 1e-8  # the least eigenvalue of the Gram matrix of columns of norm 1


def hold_redundant_covariates(prepared: Prepared) -> Prepared:
    """Call once the folds are known."""
    problem = prepared.problem
    basis = prepared.basis
    if basis is None or not basis.kept or not (redundant := dict(_redundant_columns(problem, basis))):
        return prepared
    _warn(prepared, basis, redundant)
    q = problem.n_features
    problem = replace(
        problem, redundant={key: q + basis.positions(columns) for key, columns in redundant.items()}
    )
    x0 = prepared.x0
    if unmixed := tuple(sorted(set(basis.design.numbers) & set().union(*redundant.values()))):
        mixing = basis.design.transform(problem.weights(), basis.kept, unmixed)
        basis = replace(basis, mixing=mixing, unmixed=unmixed)
        problem = replace(problem, matrix=basis.beside(problem.matrix.features))
        x0 = None if x0 is None else basis.start(x0[:q], prepared.options.x0, problem.positive)
    return replace(prepared, problem=problem, basis=basis, x0=x0)


def _redundant_columns(problem: Problem, basis: Basis) -> Iterator[tuple[int, list[int]]]:
    """Each weighting that has any, with its redundant columns of the design."""
    if (count := problem.n_patterns * (problem.n_folds + 1)) == 1:
        return
    shares = problem.weights() / problem.total_weight
    columns = basis.design.values @ basis.mixing
    columns -= shares @ columns * problem.centred
    columns /= np.sqrt(shares @ columns**2)
    for weighting in range(1, count):
        weights = problem.weights(weighting)
        shares = weights / weights.sum()
        mean = shares @ columns * problem.centred
        gram = (columns.T * shares) @ columns - np.outer(mean, mean)
        if np.linalg.eigvalsh(gram)[0] < _CLEARLY_INDEPENDENT:  # a test that costs far less than the answer
            kept = basis.design.independent_columns(weights, among=basis.kept)
            if redundant := sorted(set(basis.kept) - set(kept)):
                yield weighting, redundant


def _warn(prepared: Prepared, basis: Basis, redundant: dict[int, list[int]]) -> None:
    """Of tasks alone, since the coefficients of a fold are not reported."""
    tasks_of: dict[tuple[int, ...], list[int]] = {}
    weightings = prepared.problem.weightings(range(prepared.response.n_tasks))[:, 0]
    for task, weighting in enumerate(weightings.tolist()):
        if weighting in redundant:
            tasks_of.setdefault(tuple(redundant[weighting]), []).append(task)
    for columns, tasks in tasks_of.items():
        logger.warning(
            "on the rows%s, these covariates are constant or follow from others, so their coefficients "
            "are 0 there: %s",
            of_tasks(prepared.response, tasks),
            some(basis.design.names(columns), 20),
        )
