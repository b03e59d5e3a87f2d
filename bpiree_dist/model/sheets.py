"""X as the batches of tasks that made it. They may lie on disk, and are put together only on request."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.spill import BAND_BYTES, Kept, Spill, Spilled

PARTS = ("counts", "rows", "values")
_TEMPLATE = sp.csc_array((1, 1))


@dataclass(frozen=True, eq=False)
class Sheet:
    """The columns of X of some consecutive tasks, at one value of λ after another."""

    counts: Kept
    """(λ, tasks): the nonzeros of each column."""
    rows: Kept
    values: Kept
    starts: Indices
    """Where the entries of each λ start, and where the last end."""

    @classmethod
    def create(cls, counts: Array, rows: Array, values: Floats) -> Sheet:
        return cls(counts, rows, values, np.concatenate([[0], counts.sum(axis=1, dtype=np.int64).cumsum()]))

    @property
    def tasks(self) -> int:
        return self.counts.shape[1]

    @property
    def sizes(self) -> Indices:
        return self.starts[1:] - self.starts[:-1]

    @property
    def is_on_disk(self) -> bool:
        return any(isinstance(getattr(self, part), Spilled) for part in PARTS)

    def kept(self, spill: Spill) -> Sheet:
        counts, rows, values = (spill.keep(getattr(self, part)) for part in PARTS)
        return Sheet(counts, rows, values, self.starts)

    def at(self, point: int, q: int) -> sp.csc_array:
        return _side_by_side([self], point % (len(self.starts) - 1), q)


def _side_by_side(sheets: Sequence[Sheet], point: int, q: int) -> sp.csc_array:
    spans = [slice(*sheet.starts[point : point + 2].tolist()) for sheet in sheets]
    size, tasks = sum(span.stop - span.start for span in spans), sum(sheet.tasks for sheet in sheets)
    x = object.__new__(sp.csc_array)  # SciPy's constructor would take longer than a small fit does
    vars(x).update(vars(_TEMPLATE), _shape=(q, tasks))
    index = np.int32 if max(size, q) < 2**31 else np.int64
    x.indptr, x.indices, x.data = np.zeros(tasks + 1, index), np.empty(size, index), np.empty(size)
    task = start = 0
    for sheet, span in zip(sheets, spans, strict=True):
        stop = start + span.stop - span.start
        x.indices[start:stop], x.data[start:stop] = sheet.rows[span], sheet.values[span]
        x.indptr[task + 1 : task + 1 + sheet.tasks] = start + sheet.counts[point : point + 1].cumsum()
        task, start = task + sheet.tasks, stop
    return x


class Pieces:
    """X at one λ. Of all the points that share `latest` and lie on disk, one at a time is held whole."""

    def __init__(
        self, sheets: Sequence[Sheet], point: int, shape: tuple[int, int], latest: dict[Any, Any]
    ) -> None:
        self.sheets, self.point, self.shape = sheets, point, shape
        self._latest, self._key = latest, (sheets[0], point)

    def whole(self) -> sp.csc_array:
        if (x := self._latest.get(self._key)) is None:
            self._latest.clear()
            x = self._latest[self._key] = _side_by_side(self.sheets, self.point, self.shape[0])
        return x

    def parts(self) -> Iterator[sp.csc_array]:
        if (x := self._latest.get(self._key)) is not None:
            yield x
            return
        first = size = 0
        for stop, sheet in enumerate(self.sheets, start=1):
            size += 12 * (sheet.starts[self.point + 1] - sheet.starts[self.point])
            if size >= BAND_BYTES or stop == len(self.sheets):
                yield _side_by_side(self.sheets[first:stop], self.point, self.shape[0])
                first, size = stop, 0

    def __reduce__(self) -> Any:
        return sp.csc_array, (self.whole(),)


def x_at_each(
    sheets: Sequence[Sheet], length: int, q: int, latest: dict[Any, Any] | None = None
) -> list[Any]:
    """X at the first values of λ, in a form that an `assembled` field takes."""
    is_on_disk, latest = any(sheet.is_on_disk for sheet in sheets), {} if latest is None else latest
    if len(sheets) == 1 and not is_on_disk:
        return [sheets[0].at(point, q) for point in range(length)]
    shape = q, sum(sheet.tasks for sheet in sheets)
    return [Pieces(sheets, point, shape, latest if is_on_disk else {}) for point in range(length)]


def assembled[Record: type](name: str) -> Callable[[Record], Record]:
    """Above @dataclass: this field takes a matrix or `Pieces`, and gives a matrix."""

    def get(record: object) -> sp.csc_array:
        x = unassembled(record, name)
        return x.whole() if isinstance(x, Pieces) else x

    def decorate(cls: Record) -> Record:
        setattr(cls, name, property(get, lambda record, x: vars(record).update({name: x})))
        return cls

    return decorate


def unassembled(record: object, name: str) -> sp.csc_array | Pieces:
    """An `assembled` field as it was given."""
    return vars(record)[name]


def parts_of(x: sp.csc_array | Pieces) -> Iterator[sp.csc_array]:
    """X as runs of columns that are small enough to hold."""
    return x.parts() if isinstance(x, Pieces) else iter([x])
