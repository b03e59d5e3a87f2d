"""Check every byte of a store."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bpiree_dist.data.stores.files import Address
from bpiree_dist.data.stores.layout import zarr_documents
from bpiree_dist.data.stores.meter import Meter
from bpiree_dist.data.stores.store import Store, open_matrix
from bpiree_dist.errors import StoreError

_MOST_LISTED = 50
_READ_AHEAD_BYTES = 40 << 20


def verify(
    store: Store | Address, *, progress: bool | None = None, storage_options: Mapping[str, Any] | None = None
) -> None:
    """Read a whole store, given opened or by its address, and raise a StoreError that lists any damage."""
    store = store if isinstance(store, Store) else open_matrix(store, storage_options)
    with Meter(progress) as meter:
        faults = list(dict.fromkeys(_faults(store.for_run(_READ_AHEAD_BYTES), meter)))
    if len(faults) == 1:
        raise StoreError(faults[0])
    if faults:
        more = [f"and {len(faults) - _MOST_LISTED} more"] if len(faults) > _MOST_LISTED else []
        raise StoreError(
            "\n  ".join([f"{store.location} has {len(faults)} faults:", *faults[:_MOST_LISTED], *more])
        )


def _faults(store: Store, meter: Meter) -> Iterator[str]:
    for name in store.manifest.tables:
        try:
            store.table.read(name)
        except StoreError as error:
            yield str(error)
    for index in range(store.n_blocks):
        try:
            if index + 1 < store.n_blocks:
                store.prefetch(index + 1)
            with store.block(index):
                pass
        except StoreError as error:
            yield str(error)
        meter.update("Checking blocks", (index + 1) / store.n_blocks)
    # Only other Zarr readers use these files, but they would be misled as surely.
    entries = np.diff(store.table("indptr")[store.edges]).tolist() if store.manifest.sparse else []
    for key, document in zarr_documents(store.manifest, entries).items():
        try:
            found = json.loads(store.files.read(key))
        except OSError, ValueError:
            found = None
        if not isinstance(found, dict) or any(
            found.get(k) != v for k, v in document.items() if k != "attributes"
        ):
            yield f"{store.location} is damaged: its Zarr metadata {key} is missing or changed"
