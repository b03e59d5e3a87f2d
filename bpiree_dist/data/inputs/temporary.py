"""A store that stands in for a file too large for the budget, and is removed once nothing uses it."""

import logging
import os
import shutil
import tempfile
import weakref
from typing import Any

import psutil

from bpiree_dist.data.convert import convert
from bpiree_dist.data.source import Source
from bpiree_dist.data.stores.store import Store
from bpiree_dist.errors import InputError
from bpiree_dist.model.memory import format_bytes

logger = logging.getLogger("bpiree_dist")


class _TemporaryStore(Store):
    def for_run(self, cache_bytes: int) -> Store:
        view = super().for_run(cache_bytes)
        vars(view)["_owner"] = self  # the files last as long as this object does
        return view


def temporary_store(source: Source, memory: int, impute: str | None = None, dtype: Any = None) -> Store:
    folder = tempfile.mkdtemp(prefix="bpiree-", dir=_disk_folder())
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


def _disk_folder() -> str:
    """The folder for temporary files, unless it lies in RAM, which would defeat the budget."""
    usual = tempfile.gettempdir()
    if "TMPDIR" in os.environ:
        return usual
    for folder in (usual, "/var/tmp", os.getcwd()):
        if os.access(folder, os.W_OK) and not _is_in_ram(folder):
            return folder
    raise InputError(
        f"the input needs a temporary store, but {usual} lies in RAM: set TMPDIR to a folder on disk"
    )


def _is_in_ram(folder: str) -> bool:
    path = os.path.join(os.path.realpath(folder), "")
    kinds = {os.path.join(disk.mountpoint, ""): disk.fstype for disk in psutil.disk_partitions(all=True)}
    mount = max((mount for mount in kinds if path.startswith(mount)), key=len, default="")
    return kinds.get(mount) in ("tmpfs", "ramfs")
