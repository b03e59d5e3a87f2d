"""The keywords that `solve`, `solve_path` and `cross_validate` share."""

import difflib
import inspect
import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.losses import Loss
from bpiree_dist.methods.base import Method
from bpiree_dist.model.checks import check_count, check_number

_MOST_THREADS = 1 << 16


@dataclass(frozen=True)
class Options:
    loss: str | Loss = "squared"
    intercept: bool = False
    standardize: bool = False
    sample_weight: Any = None
    offset: Any = None
    covariates: Any = None
    penalty_factor: Any = None
    positive: bool = False
    bounds: Any = None
    allowed: Any = None
    exclude: str | None = None
    sum_to: float | None = None
    l2: float = 0.0
    x0: Any = None
    match: str = "auto"
    drop_missing: bool | str = False
    method: Method | None = None
    tol: float | None = None
    max_sweeps: int | None = None
    seed: int = 0
    callback: Callable[[Any], object] | None = None
    progress: bool | None = None
    memory: int | str | None = None
    threads: int | None = None
    client: Any = None
    cluster: str | os.PathLike[str] | None = None
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = 60.0

    def __post_init__(self) -> None:
        for name in ("intercept", "standardize", "positive"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r}")
        if not isinstance(self.drop_missing, bool | np.bool_) and str(self.drop_missing) != "per_task":
            raise InputError(f'drop_missing must be True or False, or "per_task", not {self.drop_missing!r}')
        if self.exclude is not None and not (isinstance(self.exclude, str) and self.exclude == "self"):
            raise InputError(
                f'exclude must be "self" or None, not {self.exclude!r:.60}; for other entries, give allowed'
            )
        if self.sum_to is not None:
            check_number("sum_to", self.sum_to)
        check_number("l2", self.l2, at_least=0)
        if self.method is not None and not isinstance(self.method, Method):
            raise InputError(
                f"method must be a method object, such as WorkingSet() or BPIREe(), not {self.method!r}"
            )
        if self.callback is not None and not callable(self.callback):
            raise InputError(f"callback must be a function, not {self.callback!r}")
        if self.tol is not None:
            check_number("tol", self.tol, at_least=0, at_most=1)
        if self.max_sweeps is not None:
            check_count("max_sweeps", self.max_sweeps)
        if self.threads is not None:
            check_count("threads", self.threads, at_most=_MOST_THREADS)
        check_count("seed", self.seed, at_least=0)
        check_number("checkpoint_every", self.checkpoint_every, at_least=0)


_NAMES = [field.name for field in fields(Options)]


def parse_options(keywords: dict[str, Any], function: Callable[..., Any] | None = None) -> Options:
    """`function` was given these beside its own keywords, which a misspelt one may also have meant."""
    for name in keywords:
        if name not in _NAMES:
            own = inspect.getfullargspec(function).kwonlyargs if function else []
            near = difflib.get_close_matches(name, _NAMES + own, n=1)
            raise TypeError(f"unknown option {name!r}" + (f"; did you mean {near[0]!r}?" if near else ""))
    return Options(**keywords)
