"""Lanes and pages as the flat arrays of a checkpoint."""

from collections.abc import Sequence

import numpy as np

from bpiree_dist.methods.base import Snapshot
from bpiree_dist.methods.working_set.lane import Lane
from bpiree_dist.methods.working_set.ledger import Page
from bpiree_dist.methods.working_set.trail import POINT, Trail, join_trails
from bpiree_dist.model.arrays import Array

_LANE_NUMBERS = ("lam_max", "count", "admitted_movers", "idle_scans", "attempts", "careful")


def _pack(prefix: str, record: Trail | Page) -> Snapshot:
    arrays = record._asdict()
    points = arrays.pop("points")
    arrays |= {f"points.{name}": points[name] for name in POINT.names or ()}
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def _unpack(prefix: str, fields: Sequence[str], snapshot: Snapshot) -> list[Array]:
    points = np.empty(snapshot[f"{prefix}.points.lam"].shape, POINT)
    for name in POINT.names or ():
        points[name] = snapshot[f"{prefix}.points.{name}"]
    return [points, *(np.array(snapshot[f"{prefix}.{name}"]) for name in fields[1:])]


def save_pages(pages: Sequence[Page]) -> Snapshot:
    snapshot = {"pages": np.array(len(pages))}
    for index, page in enumerate(pages):
        snapshot |= _pack(f"page{index}", page)
    return snapshot


def load_pages(snapshot: Snapshot) -> list[Page]:
    return [Page(*_unpack(f"page{index}", Page._fields, snapshot)) for index in range(int(snapshot["pages"]))]


def save_lanes(lanes: Sequence[Lane]) -> Snapshot:
    """Each lane's accepted points are followed by its current one."""
    snapshot = _pack("lanes", join_trails([trail for lane in lanes for trail in (*lane.accepted, lane.now)]))
    snapshot |= {f"lanes.{name}": np.array([getattr(lane, name) for lane in lanes]) for name in _LANE_NUMBERS}
    snapshot["lanes.candidates"] = np.concatenate([lane.candidates for lane in lanes], dtype=np.int32)
    snapshot["lanes.candidate_counts"] = np.array([len(lane.candidates) for lane in lanes])
    return snapshot


def load_lanes(lanes: Sequence[Lane], snapshot: Snapshot) -> None:
    whole = Trail(*_unpack("lanes", Trail._fields, snapshot))
    ends = np.cumsum(snapshot["lanes.count"] + 1)
    entry_ends = np.cumsum(whole.points["size"])[ends - 1]
    splits = [
        np.split(array, cuts[:-1]) for array, cuts in zip(whole, [ends] * 3 + [entry_ends] * 2, strict=True)
    ]
    candidates = np.split(
        snapshot["lanes.candidates"].astype(np.int64), np.cumsum(snapshot["lanes.candidate_counts"])
    )
    for index, lane in enumerate(lanes):
        for name in _LANE_NUMBERS:
            setattr(lane, name, snapshot[f"lanes.{name}"][index].item())
        trail = Trail(*(split[index] for split in splits))
        lane.accepted = [trail.part(0, lane.count)] if lane.count else []
        lane.now, lane.candidates = trail.part(lane.count, lane.count + 1), candidates[index]
