"""A part's (columns, tasks) table of values, most of which are usually one and the same."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bpiree_dist.methods.base import Snapshot
from bpiree_dist.model.arrays import Floats, Indices


class Table(NamedTuple):
    """Either the whole array, or the flat positions and values of the entries that differ from `fill`.

    Tables are never changed, so they can be shared with workers and with earlier states.
    """

    values: Floats
    positions: Indices | None
    width: int
    fill: float = 0.0

    @classmethod
    def filled(cls, width: int, fill: float = 0.0) -> Table:
        return cls(np.empty(0), np.empty(0, dtype=np.int64), width, fill)

    @classmethod
    def of(cls, rows: Floats, first_row: int, packed: bool, fill: float = 0.0) -> Table:
        """Some rows of a table, for `join`."""
        width = rows.shape[1]
        if not packed:
            return cls(rows, None, width, fill)
        positions = (rows != fill).ravel().nonzero()[0]
        return cls(
            rows.take(positions), positions + first_row * width if first_row else positions, width, fill
        )

    @classmethod
    def join(cls, parts: Sequence[Table]) -> Table:
        """One table from its rows, in order and all packed alike."""
        if len(parts) == 1:
            return parts[0]
        positions = [part.positions for part in parts if part.positions is not None]
        values = np.concatenate([part.values for part in parts])
        return parts[0]._replace(values=values, positions=np.concatenate(positions) if positions else None)

    @property
    def nbytes(self) -> int:
        return self.values.nbytes * (1 if self.positions is None else 2)

    def rows(self, rows: slice) -> Floats:
        """These rows as an array, which must not be written to."""
        if self.positions is None:
            return self.values[rows]
        start, stop = rows.start * self.width, rows.stop * self.width
        low, high = self.positions.searchsorted((start, stop))
        out = np.full(stop - start, self.fill) if self.fill else np.zeros(stop - start)
        out[self.positions[low:high] - start if start else self.positions[low:high]] = self.values[low:high]
        return out.reshape(-1, self.width)

    def entries(self) -> tuple[Indices, Floats]:
        """The flat positions and values of the entries that differ from `fill`."""
        packed = Table.of(self.values, 0, True, self.fill) if self.positions is None else self
        assert packed.positions is not None
        return packed.positions, packed.values

    def squared_distance(self, other: Table) -> float:
        (mine, my_values), (theirs, their_values) = self.entries(), other.entries()
        _, slots = np.unique(np.concatenate([mine, theirs]), return_inverse=True)
        difference = np.bincount(slots, np.concatenate([my_values, -their_values]))
        return float(difference @ difference)


def save_tables(name: str, tables: Sequence[Table]) -> Snapshot:
    positions, values = zip(*(table.entries() for table in tables), strict=True)
    return {
        f"{name}_ends": np.cumsum([len(part) for part in values]),
        f"{name}_positions": np.concatenate(positions),
        f"{name}_values": np.concatenate(values),
    }


def load_tables(name: str, snapshot: Snapshot, blank: Table) -> list[Table]:
    cuts = snapshot[f"{name}_ends"][:-1]
    values, positions = (np.split(snapshot[f"{name}_{part}"], cuts) for part in ("values", "positions"))
    return [Table(*pair, blank.width, blank.fill) for pair in zip(values, positions, strict=True)]
