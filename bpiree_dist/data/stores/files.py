"""The files of a store, on a local disk or behind an fsspec URL. Keys are paths within the store."""

import contextlib
import os
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from glob import has_magic
from typing import Any

from bpiree_dist.data.limits import LARGEST_JSON
from bpiree_dist.errors import InputError
from bpiree_dist.model.file_errors import naming
from bpiree_dist.model.memory import format_bytes

Address = str | os.PathLike[str]
PARTIAL = ".partial"
"""Ends the name of a local file until it is whole."""


class Files(ABC):
    """Failures are OSErrors, and a missing file is a FileNotFoundError."""

    location: str

    @abstractmethod
    def read(self, key: str) -> bytes: ...

    @abstractmethod
    def write(self, key: str, data: Any) -> None:
        """Write a buffer so that a reader sees all of it or nothing."""

    @abstractmethod
    def names(self, key: str = "") -> list[str]:
        """What a folder holds; nothing if it is absent. A plain file is a NotADirectoryError."""

    @abstractmethod
    def remove(self, key: str) -> None:
        """Remove a file or a whole folder, if it is there."""


class LocalFiles(Files):
    def __init__(self, path: str) -> None:
        self.location = os.path.abspath(os.path.expanduser(path))

    def path(self, key: str) -> str:
        return f"{self.location}/{key}" if key else self.location

    def read(self, key: str) -> bytes:
        with open(self.path(key), "rb") as file:
            if key.endswith(".json"):
                _check_json(key, os.fstat(file.fileno()).st_size)
            return file.read()

    def write(self, key: str, data: Any) -> None:
        path = self.path(key)
        os.makedirs(os.path.dirname(path), exist_ok=True)
        with naming(path), open(path + PARTIAL, "wb") as file:
            file.write(data)
        os.replace(path + PARTIAL, path)

    def names(self, key: str = "") -> list[str]:
        try:
            return os.listdir(self.path(key))
        except FileNotFoundError:
            return []

    def remove(self, key: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            (shutil.rmtree if os.path.isdir(self.path(key)) else os.remove)(self.path(key))


class RemoteFiles(Files):
    def __init__(self, url: str, options: Mapping[str, Any]) -> None:
        from fsspec.core import url_to_fs

        self.location = url.rstrip("/")
        if "::" in url and has_magic(url):  # the inner links of a chain are opened as patterns
            raise InputError(f"cannot use the address {url}: a chain of URLs may not hold *, ? or [")
        try:
            self._system, self._root = url_to_fs(self.location, **options)
        except ImportError as error:
            advice = ": pip install s3fs" if url.startswith("s3") else f" ({error})"
            raise InputError(f"reading {url} needs a library that is not installed{advice}") from error
        except (TypeError, ValueError) as error:
            raise InputError(f"cannot use the address {url}: {error}") from error
        if "::" not in url and any(mark in url and mark not in self._root for mark in "?#"):
            raise InputError(f"cannot use the address {url}: its file system would take it for {self._root}")

    def read(self, key: str) -> bytes:
        with self._reaching(key) as path:
            if key.endswith(".json"):
                _check_json(key, self._system.size(path) or 0)
            return self._system.cat_file(path)

    def read_ranges(self, key: str, starts: list[int], stops: list[int]) -> list[bytes]:
        with self._reaching(key) as path:
            parts = self._system.cat_ranges([path] * len(starts), starts, stops)
            for part in parts:
                if isinstance(part, Exception):
                    raise part
            return parts

    def write(self, key: str, data: Any) -> None:
        with naming(f"{self.location}/{key}"), self._reaching(key) as path:
            if not self._system.async_impl:  # object stores have no folders, and would make a bucket
                self._system.makedirs(path.rpartition("/")[0], exist_ok=True)
            self._system.pipe_file(path, bytes(data))

    def names(self, key: str = "") -> list[str]:
        with contextlib.suppress(FileNotFoundError), self._reaching(key) as path:
            self._system.invalidate_cache()
            if self._system.isfile(path):
                raise NotADirectoryError("a file of that name already exists")
            entries = [entry.rstrip("/") for entry in self._system.ls(path, detail=False)]
            # S3's console makes a folder as an empty object, "name/", which is listed inside itself.
            return [entry.rpartition("/")[2] for entry in entries if entry != path]
        return []

    def remove(self, key: str) -> None:
        with contextlib.suppress(FileNotFoundError), self._reaching(key) as path:
            self._system.invalidate_cache()
            if not has_magic(path):
                self._system.rm(path, recursive=True)  # in bulk, but it takes *, ? and [ for a pattern
                return
            for file in self._system.find(path):
                self._system.rm_file(file)
            if not self._system.async_impl:
                for folder in sorted({path, *self._system.find(path, withdirs=True)}, reverse=True):
                    with contextlib.suppress(FileNotFoundError):
                        self._system.rmdir(folder)

    @contextlib.contextmanager
    def _reaching(self, key: str) -> Iterator[str]:
        try:
            yield f"{self._root}/{key}" if key else self._root
        except OSError, MemoryError:
            raise
        except Exception as error:  # each back end has its own classes for network and login failures
            raise OSError(f"{type(error).__name__}: {error}") from error


def _check_json(key: str, size: int) -> None:
    if size > LARGEST_JSON:
        raise OSError(f"its header takes more than {format_bytes(LARGEST_JSON)} in {key}")


def open_files(address: Address, options: Mapping[str, Any] | None = None) -> Files:
    if not isinstance(address, str | os.PathLike) or not os.fspath(address):
        raise InputError(f"a store's address must be a path or a URL, not {address!r:.60}")
    text = os.fspath(address).removeprefix("file://")
    return RemoteFiles(text, options or {}) if "://" in text else LocalFiles(text)
