"""A store that stands in for a file too large for the budget, and is removed once nothing uses it."""

import logging
import os
import shutil
import tempfile
import weakref
from typing import Any

from bpiree_dist.data.convert import convert
from bpiree_dist.data.source import Source
from bpiree_dist.data.stores.store import Store
from bpiree_dist.model.memory import format_bytes
from bpiree_dist.model.system import disk_folder

logger = logging.getLogger("bpiree_dist")


class _TemporaryStore(Store):
    def for_run(self, cache_bytes: int) -> Store:
        view = super().for_run(cache_bytes)
        vars(view)["_owner"] = self  # the files last as long as this object does
        return view


def temporary_store(source: Source, memory: int, impute: str | None = None, dtype: Any = None) -> Store:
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
        weakref.finalize(store, _remove, folder, os.getpid())
    except BaseException:
        _remove(folder, os.getpid())
        raise
    return store


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:  # not in a forked child
        shutil.rmtree(folder, ignore_errors=True)
