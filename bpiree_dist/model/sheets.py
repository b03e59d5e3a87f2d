"""X as the batches of tasks that made it. They may lie on disk, and are put together only on request."""

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from bpiree_dist.model.arrays import Array, Floats, Indices
from bpiree_dist.model.spill import BAND_BYTES, Kept, Spill, Spilled

PARTS = ("counts", "rows", "values")
_ENTRY_BYTES = 12
_TASK_BYTES = 32  # a column's pointer, and the numbers that go with it while it is used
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

    @classmethod
    def of(cls, x: sp.csc_array) -> Sheet:
        """At one λ."""
        return cls.create(np.diff(x.indptr)[None], x.indices, x.data)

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


def _blank(q: int, tasks: int) -> sp.csc_array:
    """To be given its arrays. SciPy's constructor would copy views, and take longer than a small fit does."""
    x = object.__new__(sp.csc_array)
    vars(x).update(vars(_TEMPLATE), _shape=(q, tasks))
    return x


def _index_type(entries: int, q: int) -> type[np.signedinteger]:
    return np.int32 if max(entries, q) < 2**31 else np.int64


def _side_by_side(sheets: Sequence[Sheet], point: int, q: int) -> sp.csc_array:
    spans = [slice(*sheet.starts[point : point + 2].tolist()) for sheet in sheets]
    size, tasks = sum(span.stop - span.start for span in spans), sum(sheet.tasks for sheet in sheets)
    x = _blank(q, tasks)
    index = _index_type(size, q)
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

    def parts(self, max_bytes: int) -> Iterator[sp.csc_array]:
        """Small sheets are put together, and large ones are read a part at a time."""
        if (x := self._latest.get(self._key)) is not None:
            yield from parts_of(x, max_bytes)
            return
        point, q = self.point, self.shape[0]
        waiting: list[Sheet] = []
        size = 0
        for sheet in self.sheets:
            start, stop = sheet.starts[point : point + 2].tolist()
            own = _ENTRY_BYTES * (stop - start) + _TASK_BYTES * sheet.tasks
            if waiting and size + own > max_bytes:
                yield _side_by_side(waiting, point, q)
                waiting = []
                size = 0
            if own > max_bytes:
                pointers = np.append(0, sheet.counts[point : point + 1].cumsum()) + start
                yield from _cut(q, pointers, sheet.rows, sheet.values, max_bytes)
            else:
                waiting.append(sheet)
                size += own
        if waiting:
            yield _side_by_side(waiting, point, q)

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


def kept_columns(x: sp.csc_array, spill: Spill) -> sp.csc_array | Pieces:
    """X, on disk if the spill has no room for it."""
    return x_at_each([Sheet.of(x).kept(spill)], 1, x.shape[0])[0]


def whole(x: sp.csc_array | Pieces) -> sp.csc_array:
    return x.whole() if isinstance(x, Pieces) else x


def assembled[Record: type](name: str) -> Callable[[Record], Record]:
    """Above @dataclass: this field takes a matrix or `Pieces`, and gives a matrix."""

    def get(record: object) -> sp.csc_array:
        return whole(unassembled(record, name))

    def decorate(cls: Record) -> Record:
        setattr(cls, name, property(get, lambda record, x: vars(record).update({name: x})))
        return cls

    return decorate


def unassembled(record: object, name: str) -> sp.csc_array | Pieces:
    """An `assembled` field as it was given."""
    return vars(record)[name]


def size_of(x: sp.csc_array) -> int:
    """About the bytes that these columns take while they are used."""
    return _ENTRY_BYTES * len(x.data) + _TASK_BYTES * x.shape[1]


def parts_of(x: sp.csc_array | Pieces, max_bytes: int = BAND_BYTES) -> Iterator[sp.csc_array]:
    """X as runs of columns of about this `size_of` or less. They may share their arrays with X."""
    if isinstance(x, Pieces):
        return x.parts(max_bytes)
    return _cut(x.shape[0], x.indptr, x.indices, x.data, max_bytes) if size_of(x) > max_bytes else iter([x])


def nonzeros_by_task(x: sp.csc_array | Pieces) -> Indices:
    return np.concatenate([part.indptr[1:] - part.indptr[:-1] for part in parts_of(x)], dtype=np.int64)


def _cut(q: int, pointers: Array, rows: Kept, values: Kept, max_bytes: int) -> Iterator[sp.csc_array]:
    """Column j has the entries pointers[j]:pointers[j + 1]. A part has at least one column."""

    def size_before(task: int) -> int:
        return _ENTRY_BYTES * int(pointers[task]) + _TASK_BYTES * task

    start = 0
    while start < len(pointers) - 1:
        beyond = bisect_right(range(len(pointers)), size_before(start) + max_bytes, key=size_before)
        stop = max(beyond - 1, start + 1)
        entries = slice(int(pointers[start]), int(pointers[stop]))
        part = _blank(q, stop - start)
        index = _index_type(entries.stop - entries.start, q)
        part.indptr = (pointers[start : stop + 1] - entries.start).astype(index)
        part.indices = rows[entries].astype(index, copy=False)
        part.data = values[entries]
        yield part
        start = stop
