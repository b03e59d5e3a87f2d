"""A store that stands in for a matrix too large for the budget, and is removed once nothing uses it."""

import logging
import os
import shutil
import tempfile
import weakref
from typing import Any

import numpy as np

from bpiree_dist.data.convert import convert
from bpiree_dist.data.matrices.in_memory import sparse_fingerprint
from bpiree_dist.data.source import Source
from bpiree_dist.data.stores.store import Store
from bpiree_dist.model.memory import format_bytes
from bpiree_dist.model.system import disk_folder

logger = logging.getLogger("bpiree_dist")


class _TemporaryStore(Store):
    copy_indices: np.dtype | None = None
    """Where it stands in for the copy of a sparse matrix in memory, the type of that copy's indices."""

    def fingerprint(self) -> str:
        """That of the copy, so that a checkpoint resumes under any budget."""
        if self.copy_indices is None:
            return super().fingerprint()
        return sparse_fingerprint(self.for_run(0), self.copy_indices)

    def for_run(self, cache_bytes: int) -> Store:
        view = super().for_run(cache_bytes)
        vars(view)["_owner"] = self  # the files last as long as this object does
        return view


def temporary_store(
    source: Source,
    memory: int,
    impute: str | None = None,
    dtype: Any = None,
    copy_indices: np.dtype | None = None,
) -> Store:
    folder = tempfile.mkdtemp(prefix="bpiree-", dir=disk_folder())
    logger.warning(
        "%s takes %s, too much for a memory budget of %s, so it goes through a temporary store in %s. "
        "Workers on other machines see that only if TMPDIR is shared with them. "
        "`bpiree convert` makes a store that lasts.",
        *(source.name, format_bytes(source.nbytes), format_bytes(memory), folder),
    )
    try:
        written = convert(source, os.path.join(folder, "A.zarr"), memory=memory, impute=impute, dtype=dtype)
        store = _TemporaryStore(written.location, None, written.manifest)
        store.copy_indices = copy_indices
        weakref.finalize(store, _remove, folder, os.getpid())
    except BaseException:
        _remove(folder, os.getpid())
        raise
    return store


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # not in a forked child
        shutil.rmtree(folder, ignore_errors=True)
