"""Turn `score=` into a scorer, and refuse one that the folds leave undefined before any work is done."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.fitting.preparation import Prepared
from bpiree_dist.fitting.wording import of_tasks
from bpiree_dist.model.scores import Scorer, score_names

_NEEDS = {
    "r2": "two different responses",
    "auc": "both classes",
    "concordance": "an event before another time",
}


def make_scorer(score: Any, prepared: Prepared) -> Scorer:
    if callable(score):
        return _from_function(score, prepared)
    problem = prepared.problem
    if not isinstance(score, str) or score not in score_names(problem.loss_of):
        offered = ", ".join(map(repr, score_names(problem.loss_of)))
        raise InputError(f"under {problem.loss!r}, score must be {offered} or a function, not {score!r}")
    if (scorer := Scorer(score)).name in _NEEDS:
        _check_folds(scorer, prepared)
    return scorer


def _from_function(function: Callable[..., Any], prepared: Prepared) -> Scorer:
    name, is_weighted = getattr(function, "__name__", "score"), prepared.options.sample_weight is not None
    try:
        inspect.signature(function).bind(None, None, **({"sample_weight": None} if is_weighted else {}))
    except TypeError as error:
        arguments = "responses, predictions" + ", sample_weight=weights" * is_weighted
        raise InputError(f"score must be a function that takes ({arguments}), but: {error}") from None
    except ValueError:  # a compiled function need not tell its signature
        pass
    return Scorer(name, function, prepared.response.classes, is_weighted)


def _check_folds(scorer: Scorer, prepared: Prepared) -> None:
    problem, response = prepared.problem, prepared.response
    for task in range(response.n_tasks):
        b, (whole, *folds) = response.tasks(task, task + 1), problem.weightings(range(task, task + 1))[0]
        if scorer.name == "auc" and (count := len(np.unique(b[:, problem.weights(whole) > 0]))) != 2:
            raise InputError(
                f"score='auc' needs two classes, but B{of_tasks(response, [task])} has {count} values"
            )
        for fold, weighting in enumerate(folds, start=1):
            rows = (weights := problem.test_weights(weighting)).nonzero()[0]
            if np.isnan(scorer(problem.loss_of, np.zeros((1, len(rows))), b[:, rows], weights[rows])).any():
                raise InputError(
                    f"score={scorer.name!r} needs {_NEEDS[scorer.name]} in the test rows of each fold, but "
                    f"fold {fold}{of_tasks(response, [task])} lacks that; use fewer folds, or leave score out"
                )
