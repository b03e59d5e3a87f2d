"""What makes two runs the same run: the data and the options that shape the answer."""

import re
from dataclasses import fields
from functools import partial
from numbers import Real
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp
import xxhash

from bpiree_dist.model.matrix import Matrix
from bpiree_dist.model.problem import Goal, Problem
from bpiree_dist.model.response import Response

Identity = dict[str, str]

_USER_NAMES = {
    "matrix": "A",
    "row_weights": "sample_weight",
    "held_out": "the folds",
    "fold_weights": "the folds' training rows",
    "gaps": "the rows that each task has",
    "penalties": "the list of penalties",
    "lams": "lam",
    "relative": "lam as a share of λ_max",
    "stop_saturated": "the automatic grid",
    "target": "noise or nonzeros",
    "turn": "the automatic patience",
}
# A run that hit its limit can go on, a checkpoint holds its own grid, and covariates are part of A.
_MAY_CHANGE = {"max_sweeps", "by_threshold", "n_covariates"}
_ON_BY_DEFAULT = {_USER_NAMES["turn"]}  # so a checkpoint that does not know of it could not have asked
_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")
_NEEDLESS_ZERO = re.compile(r"(?<=\d)\.0\b")  # the command line gives 2.0 where Python may give 2
_DEEPEST = 6


def describe_run(problem: Problem, response: Response, goal: Goal, method_repr: str) -> Identity:
    identity = {
        "method": _NEEDLESS_ZERO.sub("", _ADDRESS.sub("", method_repr)),
        "B": _describe(response.matrix),
        "offset": _describe(response.offset),
        "the positive class": _describe(response.positive_value),
        "the allowed entries": _describe(response.allowed),
        "each task's lam": _describe(response.lams),
    }
    for owner in (problem, goal):
        for name in (field.name for field in fields(owner) if field.name not in _MAY_CHANGE):
            identity[_USER_NAMES.get(name, name)] = _describe(getattr(owner, name))
    return identity


def differences(saved: Identity, current: Identity) -> list[str]:
    """What one side does not know of counts as not given."""
    pairs = {name: (saved.get(name, "None"), current.get(name, "None")) for name in {**current, **saved}}
    pairs = {name: pair for name, pair in pairs.items() if name in saved or name not in _ON_BY_DEFAULT}
    return [f"{name} was {old} and is now {new}" for name, (old, new) in pairs.items() if old != new]


def _describe(value: Any, depth: int = 0) -> str:
    """The same text in every process for equal values. A `repr` may be cut short or hold an address."""
    inner = partial(_describe, depth=depth + 1)
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    if isinstance(value, Real):
        return (
            str(int(value)) if isinstance(value, int | np.integer) else repr(float(value)).removesuffix(".0")
        )
    if isinstance(value, Matrix):
        return _summary(value.shape, value.fingerprint().encode())
    if sp.issparse(value):
        return _summary(value.shape, *(np.asarray(part, float).tobytes() for part in sp.find(value)))
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return _summary(value.shape, value.tobytes())
    if depth > _DEEPEST or isinstance(value, type | ModuleType):
        return getattr(value, "__name__", type(value).__name__)
    if isinstance(value, tuple | list | set | frozenset):
        items = list(map(inner, value)) if isinstance(value, tuple | list) else sorted(map(inner, value))
        text = ", ".join(items)
        return (
            text
            if len(items) <= 3
            else f"{items[0]}, ..., {items[-1]} ({_summary((len(items),), text.encode())})"
        )
    if isinstance(value, dict):
        return ", ".join(f"{key}={inner(item)}" for key, item in value.items())
    if isinstance(value, CodeType):
        return xxhash.xxh3_64_hexdigest(value.co_code + inner((value.co_consts, value.co_names)).encode())
    if isinstance(value, FunctionType):
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        return f"{value.__name__}[{inner((value.__code__, value.__defaults__, captured))}]"
    if isinstance(value, MethodType):
        return inner((value.__self__, value.__func__))
    if isinstance(value, partial):
        return inner((value.func, value.args, value.keywords))
    if "__dataclass_fields__" in vars(type(value)):
        return f"{type(value).__name__}({inner({x.name: getattr(value, x.name) for x in fields(value)})})"
    if getattr(value, "__dict__", None) and not callable(value):
        return f"{type(value).__name__}({inner(vars(value))})"
    return (
        _ADDRESS.sub("", repr(value)) if type(value).__repr__ is not object.__repr__ else type(value).__name__
    )


def _summary(shape: tuple[int, ...], *parts: bytes) -> str:
    return f"{'×'.join(map(str, shape))} values with digest {xxhash.xxh3_64_hexdigest(b''.join(parts))}"
