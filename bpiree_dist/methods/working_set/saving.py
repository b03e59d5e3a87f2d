"""Batches and pages as the flat arrays of a checkpoint. Older formats lack a few of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bpiree_dist.methods.base import Snapshot
from bpiree_dist.methods.working_set.batch import Batch
from bpiree_dist.methods.working_set.fits import FIT, SATURATED
from bpiree_dist.methods.working_set.pages import TABLES, Page, summarise
from bpiree_dist.methods.working_set.points import POINT, Points
from bpiree_dist.model.arrays import Array, Indices
from bpiree_dist.model.sheets import PARTS, Sheet
from bpiree_dist.model.spill import Spill

_FIELDS = (POINT.names or ())[1:]  # a point's fit follows from its place
# The format calls the fits of a batch "lanes", and has a name of its own for one of their fields.
_FIT_KEYS = {name: f"lanes.{name}" for name in FIT.names or ()}
_FIT_KEYS["least_candidates"] = "lanes.admitted_movers"


def _load_points(prefix: str, snapshot: Snapshot) -> Array:
    points = np.zeros(snapshot[f"{prefix}.points.lam"].shape, POINT)
    for name in _FIELDS:
        points[name] = snapshot.get(f"{prefix}.points.{name}", 0)
    return points


def save_pages(pages: Sequence[Page]) -> dict[str, Any]:
    """What lies on disk stays there until the checkpoint's file is written."""
    snapshot = {"pages": np.array(len(pages))}
    for index, page in enumerate(pages):
        snapshot |= {f"page{index}.{name}": getattr(page, name) for name in ("summary", *TABLES)}
        snapshot |= {f"page{index}.{name}": getattr(page.sheet, name) for name in PARTS}
        if page.fold_sheet is not None:
            snapshot |= {f"page{index}.folds.{name}": getattr(page.fold_sheet, name) for name in PARTS}
    return snapshot


def load_pages(snapshot: Snapshot, spill: Spill) -> list[Page]:
    return [_load_page(f"page{index}", snapshot).kept(spill) for index in range(int(snapshot["pages"]))]


def _load_page(prefix: str, snapshot: Snapshot) -> Page:
    tables = {name: snapshot[f"{prefix}.{name}"] for name in TABLES if f"{prefix}.{name}" in snapshot}
    if f"{prefix}.summary" in snapshot:
        summary = snapshot[f"{prefix}.summary"]
    else:  # format 1
        points = _load_points(prefix, snapshot)
        summary = summarise(points, SATURATED * snapshot[f"{prefix}.null_losses"])
        tables |= {"objectives": points["objective"], "statuses": points["status"].astype(np.int8)}
    sheet = Sheet.create(*(snapshot[f"{prefix}.{name}"] for name in PARTS))
    fold_sheet = None
    if f"{prefix}.folds.counts" in snapshot:
        fold_sheet = Sheet.create(*(snapshot[f"{prefix}.folds.{name}"] for name in PARTS))
    unknown = dict.fromkeys(TABLES, np.empty((len(summary), 0)))
    return Page(summary=summary, sheet=sheet, fold_sheet=fold_sheet, **(unknown | tables))


def save_batch(batch: Batch) -> dict[str, Array]:
    """Each fit's accepted points are followed by its current one."""
    points = Points.join([*batch.accepted, batch.now]).by_fit()
    snapshot = {f"lanes.points.{name}": points.table[name] for name in _FIELDS}
    snapshot |= {f"lanes.{name}": getattr(points, name) for name in Points._fields[1:]}
    snapshot |= {key: batch.fits[name].copy() for name, key in _FIT_KEYS.items()}
    snapshot |= _save_lists("lanes.candidate", batch.candidates)
    snapshot |= _save_lists("lanes.rival", batch.rivals.groups)
    return snapshot | {
        "batch": np.array([batch.start, batch.stop]),
        "lanes.keeps_folds": np.array(batch.keeps_folds),
    }


def load_batch(batch: Batch, snapshot: Snapshot) -> None:
    batch.datafits.measure_nulls(batch.fits, batch.now)
    for name, key in _FIT_KEYS.items():
        batch.fits[name] = snapshot.get(key, batch.fits[name])
    if _FIT_KEYS["null_loss"] not in snapshot:
        batch.fits["null_loss"] = batch.fits["floor"] + batch.fits["excess"]
    whole = Points(
        _load_points("lanes", snapshot), *(snapshot[f"lanes.{name}"] for name in Points._fields[1:])
    )
    counts = batch.fits["count"] + 1
    whole.table["fit"], last = np.arange(len(counts)).repeat(counts), counts.cumsum() - 1
    batch.now = whole.take(last)
    batch.accepted = [whole.take(np.delete(np.arange(len(whole.table)), last))] if counts.max() > 1 else []
    batch.candidates = _load_lists("lanes.candidate", snapshot)
    batch.keeps_folds = bool(snapshot.get("lanes.keeps_folds", False))
    if "lanes.rivals" in snapshot:
        batch.rivals.groups = _load_lists("lanes.rival", snapshot)


def _save_lists(name: str, lists: Sequence[Indices]) -> dict[str, Array]:
    counts = np.fromiter(map(len, lists), np.int64)
    return {f"{name}s": np.concatenate(lists, dtype=np.int32), f"{name}_counts": counts}


def _load_lists(name: str, snapshot: Snapshot) -> list[Indices]:
    return np.split(snapshot[f"{name}s"].astype(np.int64), snapshot[f"{name}_counts"].cumsum()[:-1])
