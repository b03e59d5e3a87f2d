"""The container of a saved result: a ZIP file of .npy and JSON members, each with a checksum."""

import io
import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.sparse as sp

from bpiree_dist import __version__
from bpiree_dist.data.limits import LARGEST_JSON, check_header
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array
from bpiree_dist.model.sheets import PARTS, Sheet
from bpiree_dist.reports.destination import PathLike

FORMAT, FORMAT_VERSION = "bpiree-result", 3
_MANIFEST = "manifest.json"


class ArchiveWriter:
    """Each `put` returns what `ArchiveReader` needs to find the value again, as JSON values."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self._zip = zipfile.ZipFile(file, "w")

    def put_array(self, values: Any) -> str:
        array = np.asarray(values)
        name = f"{len(self._zip.filelist)}.npy"
        with self._zip.open(name, "w", force_zip64=True) as member:
            if array.dtype.kind == "f" and array.size and array.flags.c_contiguous:  # np.save would copy it
                np.lib.format.write_array_header_1_0(member, np.lib.format.header_data_from_array_1_0(array))
                member.write(array.reshape(-1).view(np.uint8).data)
            else:
                plain = np.array(array.tolist()) if array.dtype == object else array
                np.save(member, plain, allow_pickle=False)
        return name

    def put_json(self, value: Any, name: str | None = None) -> str:
        name = name or f"{len(self._zip.filelist)}.json"
        self._zip.writestr(name, json.dumps(value, allow_nan=False))
        return name

    def put_columns(self, columns: sp.csc_array) -> dict[str, str]:
        return {part: self.put_array(getattr(columns, part)) for part in ("data", "indices", "indptr")}

    def put_sheet(self, sheet: Sheet) -> dict[str, str]:
        names = {part: self.put_array(getattr(sheet, part)) for part in PARTS}
        self._file.flush()
        return names

    def put_manifest(self, content: dict[str, Any]) -> None:
        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
        self.put_json(header | content, _MANIFEST)

    def close(self) -> None:
        self._zip.close()


class ArchiveReader:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._zip = archive
        self.manifest = self.json(_MANIFEST)

    def array(self, name: str) -> Array:
        # Reading the member whole tests its checksum before its header is trusted.
        return np.load(io.BytesIO(self._read(name)), allow_pickle=False)

    def json(self, name: str) -> Any:
        return json.loads(self._read(name))

    def _read(self, name: str) -> bytes:
        if (member := self._zip.getinfo(name)).compress_type != zipfile.ZIP_STORED or name == _MANIFEST:
            check_header(str(self._zip.filename), member.file_size, 4 * LARGEST_JSON)  # we never compress
        return self._zip.read(name)

    def sheet(self, names: dict[str, str], n_rows: int) -> Sheet:
        """What `put_sheet` or `put_columns` wrote."""
        if "indptr" in names:
            counts = np.diff(self.array(names["indptr"]))[None]
            rows, values = self.array(names["indices"]), self.array(names["data"])
        else:
            counts, rows, values = (self.array(names[part]) for part in PARTS)
        is_whole = counts.ndim == 2 and (counts >= 0).all() and rows.shape == values.shape == (counts.sum(),)
        if not (
            is_whole and rows.dtype.kind == counts.dtype.kind == "i" and ((rows >= 0) & (rows < n_rows)).all()
        ):
            raise ValueError("its coefficients do not form a matrix")
        return Sheet.create(counts, rows, values)


def is_saved_result(path: PathLike) -> bool:
    """Whether this is a ZIP file with our manifest, whole or not."""
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            return _MANIFEST in archive.namelist()
    except OSError, zipfile.BadZipFile:
        return False


@contextmanager
def open_archive(path: PathLike) -> Iterator[ArchiveReader]:
    """Whatever shows inside the block that the file is damaged becomes an InputError."""
    try:
        file = open(Path(path).expanduser(), "rb")  # noqa: SIM115 (closed below, apart from this error)
    except OSError as error:
        raise InputError(f"cannot read the result {path}: {error.strerror}") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            if (
                _MANIFEST not in archive.namelist()
                or (reader := ArchiveReader(archive)).manifest["format"] != FORMAT
            ):
                raise InputError(f"{path} is not a saved result")
            if (version := reader.manifest["format_version"]) not in range(1, FORMAT_VERSION + 1):
                raise InputError(
                    f"{path} has format version {version}, but bpiree-dist {__version__} reads "
                    f"up to version {FORMAT_VERSION}; upgrade the package"
                )
            yield reader
    except InputError, MemoryError:
        raise
    except Exception as error:  # zipfile and its decompressors report damage by a dozen types
        raise InputError(f"{path} is damaged or is not a saved result ({error})") from error
