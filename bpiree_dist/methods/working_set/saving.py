"""Batches and pages as the flat arrays of a checkpoint. Those of format 1 lack a few, which are rebuilt."""

from collections.abc import Sequence

import numpy as np

from bpiree_dist.methods.base import Snapshot
from bpiree_dist.methods.working_set.batch import LANE, SATURATED, Batch
from bpiree_dist.methods.working_set.pages import Page
from bpiree_dist.methods.working_set.points import POINT, Points
from bpiree_dist.model.arrays import Array

_FIELDS = (POINT.names or ())[1:]  # a point's lane follows from its place


def _pack(prefix: str, record: Points | Page) -> Snapshot:
    arrays = {f"points.{name}": record[0][name] for name in _FIELDS}
    arrays |= dict(zip(record._fields[1:], record[1:], strict=True))
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def _unpack(prefix: str, fields: Sequence[str], snapshot: Snapshot) -> list[Array]:
    points = np.zeros(snapshot[f"{prefix}.points.lam"].shape, POINT)
    for name in _FIELDS:
        points[name] = snapshot[f"{prefix}.points.{name}"]
    return [points, *(np.array(snapshot[f"{prefix}.{name}"]) for name in fields[1:])]


def save_pages(pages: Sequence[Page]) -> Snapshot:
    snapshot = {"pages": np.array(len(pages))}
    for index, page in enumerate(pages):
        snapshot |= _pack(f"page{index}", page)
    return snapshot


def load_pages(snapshot: Snapshot) -> list[Page]:
    least = {
        name.replace("null", "least"): SATURATED * snapshot[name]
        for name in snapshot
        if name.endswith("null_losses")
    }
    return [
        Page(*_unpack(f"page{index}", Page._fields, snapshot | least))
        for index in range(int(snapshot["pages"]))
    ]


def save_batch(batch: Batch) -> Snapshot:
    """Each lane's accepted points are followed by its current one."""
    snapshot = _pack("lanes", Points.join([*batch.accepted, batch.now]).by_lane())
    snapshot |= {f"lanes.{name}": batch.lanes[name].copy() for name in LANE.names or ()}
    snapshot["lanes.candidates"] = np.concatenate(batch.candidates, dtype=np.int32)
    snapshot["lanes.candidate_counts"] = np.fromiter(map(len, batch.candidates), np.int64)
    return snapshot | {"batch": np.array([batch.start, batch.stop])}


def load_batch(batch: Batch, snapshot: Snapshot) -> None:
    batch.measure_null_fits()
    for name in LANE.names or ():
        batch.lanes[name] = snapshot.get(f"lanes.{name}", batch.lanes[name])
    whole, counts = Points(*_unpack("lanes", Points._fields, snapshot)), batch.lanes["count"] + 1
    whole.table["lane"], last = np.arange(len(counts)).repeat(counts), counts.cumsum() - 1
    batch.now = whole.take(last)
    batch.accepted = [whole.take(np.delete(np.arange(len(whole.table)), last))] if counts.max() > 1 else []
    cuts = snapshot["lanes.candidate_counts"].cumsum()[:-1]
    batch.candidates = np.split(snapshot["lanes.candidates"].astype(np.int64), cuts)
