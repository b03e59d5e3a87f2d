"""A checkpoint's file: an uncompressed .npz of the state, a JSON header and a digest of both."""

import json
import os
import weakref
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from bpiree_dist.errors import CheckpointError
from bpiree_dist.model.arrays import Array
from bpiree_dist.runtime.identity import Identity

FORMAT_VERSION = 3  # older ones differ only in the default method's arrays, which it tells apart
_STATE = "state/"


@dataclass(frozen=True)
class Saved:
    snapshot: Mapping[str, Array]
    bytes_read: int
    history: Sequence[Sequence[Any]]


def write_checkpoint(path: Path, identity: Identity, saved: Saved) -> None:
    """Replace the file in one step, once the new one is whole on disk. The caller holds the folder's lock."""
    header = {
        "format_version": FORMAT_VERSION,
        "identity": identity,
        "bytes_read": saved.bytes_read,
        "history": saved.history,
    }
    arrays = {_STATE + name: array for name, array in saved.snapshot.items()}
    arrays["header"] = np.frombuffer(json.dumps(header, default=lambda x: x.item()).encode(), np.uint8)
    partial = path.with_name(path.name + ".partial")
    try:
        with open(partial, "wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                digest = xxhash.xxh3_128()
                for name in sorted(arrays):  # one at a time, since some may lie on disk
                    _add(digest, name, array := np.asarray(arrays[name]))
                    _write_member(archive, name, array)
                _write_member(archive, "digest", np.array(digest.hexdigest()))
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    with suppress(OSError):  # not every file system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def read_checkpoint(path: Path) -> tuple[Identity, Saved]:
    try:
        state = _State(path)
        header = json.loads(state.archive["header"].tobytes())
        version = header["format_version"]
        if version <= FORMAT_VERSION:
            digest = xxhash.xxh3_128()
            for name in sorted(set(state.archive) - {"digest"}):
                _add(digest, name, state.archive[name])
            if str(state.archive["digest"]) != digest.hexdigest():
                raise ValueError("its digest does not match")
    except PermissionError as error:
        raise CheckpointError(f"cannot read the checkpoint {path}: {error.strerror}") from error
    except Exception as error:  # damage shows as whatever the zip and array readers happen to raise
        raise CheckpointError(f"{path} is damaged or is no checkpoint; delete it to start again") from error
    if version > FORMAT_VERSION:
        raise CheckpointError(
            f"{path} has checkpoint format {version}, and this version reads up to {FORMAT_VERSION}; "
            "resume with the version that wrote it, or give another folder"
        )
    return header["identity"], Saved(state, header["bytes_read"], header["history"])


class _State(Mapping[str, Array]):
    """Reads each array when it is asked for, since all together may exceed the budget."""

    def __init__(self, path: Path) -> None:
        file = open(path, "rb")  # noqa: SIM115
        weakref.finalize(self, file.close)
        self.archive = np.load(file, allow_pickle=False)
        self._names = {name.removeprefix(_STATE): name for name in self.archive if name.startswith(_STATE)}

    def __getitem__(self, name: str) -> Array:
        return self.archive[self._names[name]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def _write_member(archive: zipfile.ZipFile, name: str, array: Array) -> None:
    with archive.open(name + ".npy", "w", force_zip64=True) as member:
        np.lib.format.write_array(member, array, allow_pickle=False)


def _add(digest: xxhash.xxh3_128, name: str, array: Array) -> None:
    digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
    digest.update(array.ravel().view(np.uint8).data)
