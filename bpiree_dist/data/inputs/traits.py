"""Keep a trait from being its own covariate or feature, as it would be where one table holds both."""

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bpiree_dist.data.inputs.covariates import CovariateTable
from bpiree_dist.data.inputs.request import Data
from bpiree_dist.data.spelling import folded
from bpiree_dist.data.wording import some
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.matrix import Matrix

logger = logging.getLogger("bpiree_dist")

_MOST_COMPARED = 64  # tasks; of more, only those that share a covariate's name
_BEYOND_CHANCE = 16  # rows, for columns of different names
_ROWS_TRIED_FIRST = 2000
_CHOOSE = "choose them with bp.read(covariates, target=[...]) (--covariate-name)"


def without_traits(table: CovariateTable, responses: Matrix, rows: Indices) -> CovariateTable:
    """`rows` gives, for each row of A, its row of `responses` or −1."""
    found = sorted(set(_traits(table, responses, rows)))
    if not found:
        return table
    others = [index for index in range(len(table.columns)) if index not in found]
    if table.names is None or table.is_chosen or not others:
        raise InputError(
            f"{table.title(found[0])} holds a response of B, and a trait cannot be its own covariate: "
            "leave it out of the covariates"
        )
    names = [table.names[index] for index in others]
    logger.warning(
        "a trait cannot be its own covariate, so %s is left out. The covariates are %s; to have others, %s",
        some([table.names[index] for index in found]),
        some(names, 20),
        _CHOOSE,
    )
    return replace(table, names=names, columns=[table.columns[index] for index in others])


def warn_of_traits_in_a(A: Any, B: Any, features: Sequence[str] | None, traits: Sequence[str] | None) -> None:
    """Responses that were picked from the table that is A are among its features too."""
    if not isinstance(B, Data) or not B._options.target or not isinstance(A, Data):
        return
    is_one_file = isinstance(A._given, str | os.PathLike) and str(A._given) == str(B._given)
    if (is_one_file or A._given is B._given) and (shared := sorted(set(traits or ()) & set(features or ()))):
        logger.warning(
            "%s is both a response and a feature. To take it out of A, give bp.read(A, target=...) "
            "(--target) and no B",
            some(shared),
        )


def _traits(table: CovariateTable, responses: Matrix, rows: Indices) -> Iterator[int]:
    """The covariates that are responses, perhaps in another coding."""
    titles = list(map(folded, table.names or ()))
    task_titles = list(map(folded, responses.column_names or ()))
    tasks = list(range(responses.shape[1]))
    if len(tasks) > _MOST_COMPARED:
        tasks = [task for task, title in enumerate(task_titles) if title in titles]
    if not tasks:
        return
    is_present = (rows >= 0) & ~table.is_absent
    columns = [_coded(column[is_present]) for column in table.columns]
    for task in tasks:
        trait = responses.columns(np.array([task])).dense()[rows[is_present], 0].astype(np.float64)
        for index, column in enumerate(columns):
            is_namesake = bool(titles and task_titles) and titles[index] == task_titles[task]
            kind = table.columns[index].dtype.kind == "U", is_namesake
            at_first = _is_recoding(column[:_ROWS_TRIED_FIRST], trait[:_ROWS_TRIED_FIRST], *kind)
            if at_first is not False and _is_recoding(column, trait, *kind):
                yield index
            elif is_namesake:
                logger.warning("%s has the name of a response, but other values", table.title(index))


def _coded(column: Array) -> Floats:
    if column.dtype.kind != "U":
        return column
    return np.where(column == "", np.nan, np.unique(column, return_inverse=True)[1])


def _is_recoding(column: Floats, trait: Floats, is_text: bool, is_namesake: bool) -> bool | None:
    """Other labels or other units; under the same name, also a logarithm, a threshold or the like.

    None where these rows cannot tell.
    """
    is_known = np.isfinite(column) & np.isfinite(trait)
    column = column[is_known]
    trait = trait[is_known]
    if len(column) < (2 if is_namesake else _BEYOND_CHANCE) or not (np.ptp(column) and np.ptp(trait)):
        return None
    if is_text:
        of_level = np.zeros(int(column.max()) + 1)
        of_level[column.astype(np.intp)] = trait
        is_decided = bool((of_level[column.astype(np.intp)] == trait).all())
        is_one_to_one = len(np.unique(trait)) == len(np.unique(column)) <= len(column) // 2
        return is_decided and (is_namesake or is_one_to_one)
    if is_namesake:
        order = np.lexsort((trait, column))
        steps = np.diff(trait[order])
        is_function = not steps[np.diff(column[order]) == 0].any()
        if is_function and ((steps >= 0).all() or (steps <= 0).all()):
            return True
    correlation = np.corrcoef(column / np.abs(column).max(), trait / np.abs(trait).max())[0, 1]
    return bool(abs(correlation) > 1 - 1e-10)
