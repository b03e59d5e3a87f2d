"""Tell whether a table's first row holds names or data. Where it could be either, ask."""

from collections import Counter
from itertools import pairwise

from bpiree_dist.data.readers.columns import SAVED_INDEX, Cell, is_identifier_name
from bpiree_dist.data.readers.delimited.numbers import resembles_number
from bpiree_dist.data.readers.options import UnclearHeader, setting, some

_BEYOND_CHANCE = 8  # so many cells in order are no accident


def has_header(place: str, texts: list[str], first: list[Cell], body: list[list[Cell]], quoted: bool) -> bool:
    """`first` is what the `texts` of the first row mean. `quoted` says that only that row has quotes."""
    verdict = _judge(texts, first, body, quoted)
    if verdict is None:
        words = [index for index, cell in enumerate(first) if isinstance(cell, str)]
        text = f" (column {words[-1] + 1} holds the text {texts[words[-1]]!r:.60})" if words else ""
        raise UnclearHeader(
            f"{place} may be a header or data: it holds {some(texts)}{text}. "
            f"Give {setting('header', True)} or {setting('header', False)}"
        )
    return verdict


def _judge(texts: list[str], first: list[Cell], body: list[list[Cell]], quoted: bool) -> bool | None:
    if not body:
        return all(isinstance(cell, str) for cell in first[1:] or first)
    columns = [[cell for cell in column if cell is not None] for column in zip(*body, strict=True)]
    numeric = [
        i for i, cells in enumerate(columns) if 2 * sum(isinstance(c, str) for c in cells) <= len(cells)
    ]
    if len(numeric) < len(first) and first == [*range(len(first))] and first[0] not in columns[0]:
        return True
    has_corner = len(first) > 1 and bool(SAVED_INDEX.fullmatch(texts[0]) or is_identifier_name(texts[0]))
    if (
        has_corner
        and first[0] not in columns[0]
        and (texts[0] or (0 not in numeric and not _repeats(columns[0])))
    ):
        return True
    if not numeric:
        return _judge_labels(first, columns)
    words = [i for i in numeric if isinstance(first[i], str)]
    numbers = {i: cell for i in numeric if isinstance(cell := first[i], int | float)}
    if words and all(resembles_number(texts[i]) for i in words) and (numbers or len(words) == 1):
        return None
    if len(words) > len(numbers) or quoted:
        return True
    below = [cell for i in numbers for cell in columns[i] if isinstance(cell, int | float)]
    verdict = _judge_numbers(list(numbers.values()), below, [[row[i] for i in numbers] for row in body])
    if has_corner and all(isinstance(cell, int) for cell in columns[0]):
        # An empty corner above an index, unless the first value is merely missing.
        is_counted = first[1:] == [*range(len(first) - 1)]
        if len(set(columns[0])) == len(body):
            return True if verdict is not False or is_counted or columns[0] == [*range(len(body))] else None
        if is_counted and not verdict:
            return None
    if words:
        return True if verdict or (verdict is None and words == [0]) else None
    if (
        verdict is False
        and 0 not in numeric
        and _judge_labels(first[:1], columns[:1])
        and _repeats(columns[0])
    ):
        return None
    return verdict


def _judge_labels(first: list[Cell], columns: list[list[Cell]]) -> bool | None:
    """A class label recurs further down, and a column's name does not."""
    if any(cell is None or cell in cells for cell, cells in zip(first, columns, strict=True)):
        return False
    return True if any(_repeats(cells) and len(set(cells)) > 1 for cells in columns) else None


def _repeats(cells: list[Cell]) -> bool:
    return bool(cells) and 2 * sum(count == 1 for count in Counter(cells).values()) < len(cells)


def _judge_numbers(first: list[float], below: list[float], rows: list[list[Cell]]) -> bool | None:
    """Numbers as names: pandas' 0, 1, 2..., wavelengths, years, sample numbers."""
    count = len(first)
    if not first or not below:
        return False
    are_whole = all(isinstance(cell, int) for cell in first)
    fractional = sum(isinstance(cell, float) for cell in below) / len(below)
    if are_whole and first == [*range(count)]:
        if count >= _BEYOND_CHANCE or (count >= 3 and fractional > 0.9):
            return None if first in rows else True
        is_ordinary = min(below) < count and fractional < 0.9  # as in a column of 0/1 labels
        return False if count < 3 and is_ordinary else None
    low, high = min(below), max(below)
    stands_apart = len(rows) >= 3 and min(first) > high + (high - low)
    if count < 3 or len(set(first)) < count:
        return None if are_whole and fractional > 0.9 and stands_apart else False
    if _is_monotone(first):
        is_alone = 2 * sum(map(_is_monotone, rows)) < len(rows)
        if count >= _BEYOND_CHANCE and stands_apart:
            return True
        if stands_apart or (count >= _BEYOND_CHANCE and is_alone):
            return None
    return None if are_whole and (fractional > 0.9 or stands_apart) else False


def _is_monotone(cells: list[Cell] | list[float]) -> bool:
    steps = [b - a for a, b in pairwise(cell for cell in cells if isinstance(cell, int | float))]
    return all(step > 0 for step in steps) or all(step < 0 for step in steps)
