"""The keywords that say how to read a source, and how messages name them."""

import codecs
import difflib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from bpiree_dist.data.wording import some as some
from bpiree_dist.errors import InputError
from bpiree_dist.model.covariates import Covariate

_DELIMITER_WORDS = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ",", "semicolon": ";"}


class UnclearHeader(InputError):
    """A first row may be names or data. The number of rows that are expected can still settle it."""


@dataclass(frozen=True)
class ReadOptions:
    """How to read a source; None means "detect it". docs/formats.md describes each field."""

    format: str | None = None
    key: str | None = None
    transpose: bool = False
    target: tuple[str | int, ...] = ()
    ignore: tuple[str | int, ...] = ()
    header: bool | None = None
    row_names: bool | None = None
    id_column: str | int | tuple[str | int, ...] | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    skip_lines: int | None = None
    missing: tuple[str, ...] = ()
    n_columns: int | None = None
    zero_based: bool | None = None
    # The repr identifies an unfinished conversion, also one that an earlier release began.
    categorical: tuple[str | int, ...] = field(default=(), repr=False)
    model_columns: tuple[Covariate, ...] = field(default=(), repr=False)
    """No keyword: in `predict`, the columns that the model uses. A table's others are not read."""
    are_covariates: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name in ("transpose", "header", "row_names", "zero_based"):
            self._require(name, bool | np.bool_, "True or False")
        for name in ("format", "key", "delimiter", "decimal", "thousands", "encoding"):
            self._require(name, str, "text")
        for name in ("skip_lines", "n_columns"):
            count = getattr(self, name)
            if count is not None and (
                isinstance(count, bool) or not isinstance(count, Integral) or count < 0
            ):
                raise InputError(f"{name} must be a whole number, 0 or more, not {count!r}")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f"delimiter must be one character, 'tab' or 'space', not {self.delimiter!r}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal must be '.' or ',', not {self.decimal!r}")
        if self.thousands not in (None, ".", ",") or (self.thousands and self.thousands == self.decimal):
            raise InputError(f"thousands must be '.' or ',' and differ from decimal, not {self.thousands!r}")
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise InputError(f"encoding {self.encoding!r} is unknown; try 'utf-8' or 'cp1252'") from None

    def _require(self, name: str, kind: Any, wanted: str) -> None:
        value = getattr(self, name)
        if value is not None and not isinstance(value, kind):
            raise InputError(f"{name} must be {wanted}, not {value!r}")

    def given(self) -> list[str]:
        """The names of the options that are not at their defaults."""
        return [name for name, default in KEYWORDS.items() if getattr(self, name) != default]


KEYWORDS = {each.name: each.default for each in fields(ReadOptions) if each.name != "model_columns"}


class CovariateOptions(ReadOptions):
    """Covariates are read as responses are, but their columns may mix text with numbers."""

    are_covariates = True


def parse_read_options(keywords: dict[str, Any]) -> ReadOptions:
    known = list(KEYWORDS)
    for name in keywords:
        if name not in known:
            raise TypeError(f"unknown option {name!r}{suggestion(name, known)}")
    given = {name: value for name, value in keywords.items() if value is not None}
    for name in given.keys() & {"target", "ignore", "missing", "categorical"}:
        value = given[name]
        given[name] = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if isinstance(given.get("id_column"), list):
        given["id_column"] = tuple(given["id_column"])
    given["missing"] = tuple(map(str, given.get("missing", ())))
    if isinstance(given.get("delimiter"), str):
        given["delimiter"] = _DELIMITER_WORDS.get(given["delimiter"].lower(), given["delimiter"])
    return ReadOptions(**given)


def setting(name: str, value: Any = ...) -> str:
    """An option as a message names it: the Python keyword, then the command line's flag."""
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"{name}={value} (--{'' if value else 'no-'}{flag})"
    return f"{name}= (--{flag})" if value is ... else f"{name}={value!r} (--{flag} {value!r})"


def suggestion(name: str, known: Sequence[str]) -> str:
    near = difflib.get_close_matches(name, known[:50_000], n=1)
    return f"; did you mean {near[0]!r}?" if near else ""
