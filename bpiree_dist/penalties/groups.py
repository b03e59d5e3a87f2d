"""Columns that enter and leave together."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from bpiree_dist.errors import InputError
from bpiree_dist.model.checks import check_count
from bpiree_dist.penalties.base import NormPenalty, Penalty
from bpiree_dist.penalties.magnitudes import Magnitude


@dataclass(frozen=True, eq=False, repr=False)
class Groups(NormPenalty):
    """Σ weight·penalty(‖x_group‖), for each task.

    Args:
        labels_or_size: a size, for runs of that many columns; or a label for each column, as a list in
            the columns' order, or as a dict or Series by column name.
        weights: one for each group, as a list in the sorted order of the labels, or as a dict or Series
            by label. The root of the group's size by default.
    """

    penalty: Penalty
    labels_or_size: Any
    weights: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.penalty, Penalty) or isinstance(self.penalty, NormPenalty):
            raise InputError(
                f"Groups takes a penalty on entries, such as Lp(0.5), not {self.penalty!r}; "
                "for groups that all tasks share, write Rows(Groups(...))"
            )
        if np.isscalar(self.labels_or_size) or not hasattr(self.labels_or_size, "__len__"):
            check_count("the size of Groups", self.labels_or_size)

    @property
    def g(self) -> Magnitude:
        raise InputError("only the default method, WorkingSet, takes Groups")

    def __repr__(self) -> str:
        given = self.labels_or_size
        columns = given if isinstance(given, Integral) else f"<{len(given)} labels>"
        return f"Groups({self.penalty!r}, {columns}{'' if self.weights is None else ', <weights>'})"
