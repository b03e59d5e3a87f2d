"""Pair y and its companions with the rows of X by label, as far as scikit-learn's conventions allow."""

import logging
from typing import Any

from bpiree_dist.data.inputs.labelled import frame_axes
from bpiree_dist.data.inputs.matching import Axis, joint_rows, match_labels, unmatched
from bpiree_dist.data.inputs.request import has_index
from bpiree_dist.errors import InputError

logger = logging.getLogger("bpiree_dist")


def in_order_of(rows: Axis | None, **companions: Any) -> list[Any]:
    """y first, and then the weights and groups. `rows` is None where X cannot have labels.

    What has a label for every row is put in their order. scikit-learn pairs by position, and its users shift
    and renumber their tables, so other labels get a warning and no error.
    """
    ordered = []
    for name, values in companions.items():
        if has_index(values):
            theirs = frame_axes(values)[0]
            rows = rows or Axis("row", theirs.length)
            if (positions := _positions(rows, theirs, name)) is not None:
                values = getattr(values, "iloc", values)[positions]
            elif name == "y":
                rows = joint_rows(rows, theirs)
        ordered.append(values)
    return ordered


def _positions(rows: Axis, theirs: Axis, name: str) -> Any:
    try:
        positions = match_labels(rows, theirs, "auto", name)
        if positions is not None and positions.min() < 0:
            raise unmatched(rows, positions < 0, name)
    except InputError:
        logger.warning("%s is paired with X by position, although their labels differ", name)
        return None
    return positions
