"""What a result remembers of its covariates, so that new rows are coded as the training rows were."""

from collections.abc import Sequence
from typing import NamedTuple


class Covariate(NamedTuple):
    name: str | None
    """None for a column of a table without names."""
    levels: Sequence[str] | None = None
    """Of a column of text: its categories, each with an indicator and a coefficient of its own."""


def coefficient_names(covariates: Sequence[Covariate]) -> list[str]:
    """Such as "age", "sex=female" and "sex=male"."""
    names = []
    for index, (name, levels) in enumerate(covariates):
        title = str(index) if name is None else name
        names += [title] if levels is None else [f"{title}={level}" for level in levels]
    return names
