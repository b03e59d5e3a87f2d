"""A checkpoint's file: an uncompressed .npz of the state, a JSON header and a digest of both."""

import json
import os
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from bpiree_dist.errors import CheckpointError
from bpiree_dist.model.arrays import Array
from bpiree_dist.runtime.identity import Identity

FORMAT_VERSION = 2  # format 1 differs only in the default method's arrays, which it tells apart
_STATE = "state/"


@dataclass(frozen=True)
class Saved:
    snapshot: dict[str, Array]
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
    arrays = {_STATE + name: np.asarray(array) for name, array in saved.snapshot.items()}
    arrays["header"] = np.frombuffer(json.dumps(header, default=lambda x: x.item()).encode(), np.uint8)
    arrays["digest"] = np.array(_digest(arrays))
    partial = path.with_name(path.name + ".partial")
    try:
        with open(partial, "wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                for name, array in arrays.items():
                    with archive.open(name + ".npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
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
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
        header = json.loads(arrays["header"].tobytes())
        version = header["format_version"]
        if version <= FORMAT_VERSION and str(arrays.pop("digest")) != _digest(arrays):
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
    snapshot = {name.removeprefix(_STATE): array for name, array in arrays.items() if name.startswith(_STATE)}
    return header["identity"], Saved(snapshot, header["bytes_read"], header["history"])


def _digest(arrays: dict[str, Array]) -> str:
    digest = xxhash.xxh3_128()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str} {array.shape}".encode())
        digest.update(array.ravel().view(np.uint8).data)
    return digest.hexdigest()
