"""The covariates as numbers, and which of those columns add something on a given set of rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.covariates import Covariate, coefficient_names

_COLLINEAR = 1e-7  # the share of a column's norm that must be new


@dataclass(frozen=True)
class Design:
    """A column for each number, and an indicator for each category."""

    values: Floats
    covariates: Sequence[Covariate]
    centred: bool
    """Whether the model has a constant of its own."""

    @cached_property
    def categories(self) -> list[range]:
        """The indicators of each covariate that has any."""
        widths = (1 if levels is None else len(levels) for _, levels in self.covariates)
        spans = zip(self.covariates, pairwise(accumulate(widths, initial=0)), strict=True)
        return [range(*span) for covariate, span in spans if covariate.levels is not None]

    @cached_property
    def numbers(self) -> list[int]:
        indicators = {column for span in self.categories for column in span}
        return [column for column in range(self.values.shape[1]) if column not in indicators]

    @property
    def references(self) -> list[int]:
        return [span[0] for span in self.categories]

    def names(self, columns: Iterable[int]) -> list[str]:
        names = coefficient_names(self.covariates)
        return [names[column] for column in columns]

    def independent_columns(self, weights: Floats, among: Sequence[int] | None = None) -> list[int]:
        """Pass over each column that those before it explain on the rows that have weight.

        Indicators come first. Of each covariate's, the first that occurs comes last, and so is the reference.
        """
        occurs = weights @ self.values > 0
        order = []
        for span in self.categories:
            present = [column for column in span if occurs[column]]
            order += present[1:] + present[:1]
        factor = self._triangular_factor(weights)
        orthonormal = np.empty((len(factor), 0))
        kept = []
        for column in order + self.numbers:
            if among is not None and column not in among:
                continue
            rest = factor[:, column]
            for _ in range(2):
                rest = rest - orthonormal @ (rest @ orthonormal)
            if (norm := np.linalg.norm(rest)) > max(_COLLINEAR * np.linalg.norm(factor[:, column]), 1e-13):
                orthonormal = np.c_[orthonormal, rest / norm]
                kept.append(column)
        return kept

    def transform(self, weights: Floats, kept: Sequence[int], unmixed: Sequence[int] = ()) -> Floats:
        """From the design to its `kept` columns, with the numbers made orthonormal among themselves.

        Indicators and `unmixed` numbers are mixed into nothing, so that a fold or a task can do without one.
        """
        transform = np.eye(self.values.shape[1])[:, kept]
        mixed = np.isin(kept, self.numbers) & ~np.isin(kept, unmixed)
        triangle = np.linalg.qr(self._triangular_factor(weights) @ transform[:, mixed], "r")
        transform[:, mixed] = transform[:, mixed] @ np.linalg.inv(triangle)
        return transform / self._units[:, None]

    @cached_property
    def _units(self) -> Floats:
        return np.where(self.values.any(axis=0), np.abs(self.values).max(axis=0), 1.0)

    def _triangular_factor(self, weights: Floats) -> Floats:
        """It has the inner products of the scaled and centred columns, to more digits than a Gram matrix."""
        shares = weights / weights.sum()
        scaled = self.values / self._units
        scaled -= shares @ scaled * self.centred
        scaled *= np.sqrt(shares)[:, None]
        return np.asarray(np.linalg.qr(scaled, mode="r"))
