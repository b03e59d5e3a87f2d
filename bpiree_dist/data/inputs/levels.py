"""Categories that look like numbers, or that new rows spell in another way than the training rows did."""

import logging
import re
from collections.abc import Sequence

import numpy as np

from bpiree_dist.data.cells import as_text
from bpiree_dist.data.spelling import folded, spellings
from bpiree_dist.model.arrays import Array, Floats

logger = logging.getLogger("bpiree_dist")

_WHOLE_NUMBER = re.compile(r"([-+]?[0-9]{1,18})(\.0*)?")
_LEAST_CODE = 10_000  # above years


def look_like_codes(numbers: Floats) -> bool:
    """Whether these are a few long whole numbers, each in many rows, as the numbers of centres are."""
    if not (np.isfinite(numbers).all() and numbers.min() >= _LEAST_CODE) or (numbers % 1).any():
        return False
    return 2 < len(np.unique(numbers)) <= len(numbers) // 10 and bool((numbers % 100).any())


def as_levels(column: Array, levels: Sequence[str], name: str) -> Array:
    """The column as text, in which a value that can mean just one of the model's levels has become it."""
    values, places = np.unique(column, return_inverse=True)
    known = set(levels)
    texts = as_text(values)
    alike = spellings(levels)
    numbered: dict[int | None, list[str]] = {}
    for level in levels:
        numbered.setdefault(_whole_number(level), []).append(level)
    for index, text in enumerate(texts):
        if text in known:
            continue
        if (
            number := _whole_number(text)
        ) is not None:  # a spreadsheet turns 01 into 1, and pandas 1 into 1.0
            matches = numbered.get(number, [])
        elif len(matches := alike.get(folded(text), [])) == 1:
            logger.warning("%s holds %r, which is taken as the model's %r", name, text, matches[0])
        if len(matches) == 1:
            texts[index] = matches[0]
    return np.array(texts)[places]


def _whole_number(text: str) -> int | None:
    found = _WHOLE_NUMBER.fullmatch(text)
    return None if found is None else int(found[1])
