"""Fit a result's model again on its own support, with no penalty."""

import ast
import os
import re
import warnings
from dataclasses import fields, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.errors import InputError
from bpiree_dist.fitting.allowed import listing
from bpiree_dist.fitting.driver import drive, make_goal, warn_unless_converged
from bpiree_dist.fitting.options import parse_options
from bpiree_dist.fitting.preparation import Prepared, as_coefficients
from bpiree_dist.fitting.ranges import prepare_checked
from bpiree_dist.fitting.support_analysis import with_analysis
from bpiree_dist.losses import NAMED_LOSSES, Loss
from bpiree_dist.model.problem import Problem
from bpiree_dist.model.result import ResultRecord
from bpiree_dist.penalties import L1
from bpiree_dist.reports.delivery import Delivery
from bpiree_dist.runtime.blas import single_threaded_blas

_REMEMBERED = ("intercept", "positive", "sum_to")
_GIVEN_AGAIN = ("sample_weight", "offset", "bounds")  # a result does not hold these, nor the covariates
_MEANINGLESS = ("penalty_factor", "l2", "allowed", "exclude", "x0")


def refit(
    fit: ResultRecord, A: Any, B: Any, out: str | os.PathLike[str] | None, given: dict[str, Any]
) -> ResultRecord:
    """Warnings point at the caller's caller."""
    options = parse_options(_model_options(fit, given))
    delivery = Delivery("refit", given, out=out)
    prepared = prepare_checked(A, B, L1(), options)
    support = _support(fit, prepared)
    prepared = replace(prepared, response=replace(prepared.response, allowed=listing(support, True)))
    with delivery:
        [driven] = drive(prepared, make_goal(prepared, (0.0,), relative=False), delivery)
        result = driven.path[0]
        chooser = fit.settings.get("refitted_from") or fit.settings.get("penalty")
        settings = result.settings | {"penalty": None, "refitted_from": chooser}
        del settings["allowed"]
        x = _centred(result.x_sparse, support, prepared.problem)
        result = replace(result, x_sparse=x, settings=settings, lam_max=None)
        with single_threaded_blas():
            result = with_analysis(result, driven.prepared, support)
        delivery.finish(result)
    warn_unless_converged([result], stacklevel=4)
    for note in result.settings.get("notes", ()):
        warnings.warn(note, stacklevel=3)
    return result


def _model_options(fit: ResultRecord, given: dict[str, Any]) -> dict[str, Any]:
    """What the result remembers of its model, with what was given."""
    for name in (name for name in _MEANINGLESS if name in given):
        raise InputError(f"refit has no penalty and keeps the support, so it cannot honour {name}")
    had = [name for name in _GIVEN_AGAIN if fit.settings.get(name)] + ["covariates"] * bool(fit.covariates)
    if lacking := [name for name in had if name not in given]:
        raise InputError(
            f"the model was fitted with {' and '.join(lacking)}, which a result does not hold: give "
            f"{'them' if len(lacking) > 1 else 'it'} to refit too, or None to do without"
        )
    remembered = {name: fit.settings[name] for name in _REMEMBERED if name in fit.settings}
    return remembered | {"loss": given.get("loss") or _loss_of(fit)} | given


def _loss_of(fit: ResultRecord) -> Loss:
    """A shipped one, from the text in which a result keeps it, such as `Huber(delta=1.5)`."""
    text = fit.settings.get("loss", "")
    for kind in NAMED_LOSSES.values():
        if text.startswith(f"{kind.__name__}("):
            values = dict(re.findall(r"(\w+)=(?:np\.\w+\()?([^,)]+)", text))
            names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
            return kind(**{name: ast.literal_eval(values[name]) for name in names})
    raise InputError(f"a result does not hold a loss of your own ({text:.60}): give it to refit as loss=")


def _support(fit: ResultRecord, prepared: Prepared) -> sp.csc_array:
    """On the columns and tasks of these data: all of each row or group in use, though some of it be 0."""
    used = sp.csc_array(fit.x_sparse != 0, dtype=float)
    q, t = used.shape
    if fit.training is not None and fit.training.groups is not None:
        members = sp.csr_array((np.ones(q), (np.arange(q), fit.training.groups)))
        used = members @ (members.T @ used)
    if fit.training is not None and fit.training.joins_tasks:
        used = sp.csc_array(used.sum(axis=1)[:, None]) @ sp.csc_array(np.ones((1, t)))
    whole = replace(fit, x_sparse=sp.csc_array(used))
    return sp.csc_array(as_coefficients("the result", whole, prepared.inputs, prepared.response) != 0)


def _centred(x: sp.csc_array, support: sp.csc_array, problem: Problem) -> sp.csc_array:
    """Only the differences between classes matter, so a feature that all may use is made to sum to 0."""
    if not problem.loss_of.joins_tasks or problem.positive or problem.bounds is not None:
        return x
    n_classes = x.shape[1]
    means = x.sum(axis=1) / n_classes * (support.sum(axis=1) == n_classes)
    return sp.csc_array(x - sp.csc_array(means[:, None]) @ sp.csc_array(np.ones((1, n_classes))))
