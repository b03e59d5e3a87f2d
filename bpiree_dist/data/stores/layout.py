"""The store's format: where each thing lies in the Zarr 3 group, and how it is encoded.

Every array beside A is a single plain chunk, so that a checksum covers exactly the bytes that are read.
docs/stores.md describes the format, and the tests read it back with `zarr` itself.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import xxhash

from bpiree_dist.data.matrices.genotype_block import GENOTYPE, packed_bytes
from bpiree_dist.data.stores.files import Files
from bpiree_dist.errors import StoreError
from bpiree_dist.model.arrays import Array, Indices

FORMAT = 2
"""The newest that can be read. Only a store of genotypes needs it, so all others are written as 1."""
ROOT = "zarr.json"
COMPRESSIONS = {
    "zstd": {"name": "zstd", "configuration": {"level": 3, "checksum": False}},
    "lz4": {
        "name": "blosc",
        "configuration": {"cname": "lz4", "clevel": 5, "shuffle": "shuffle", "blocksize": 0},
    },
}
_ATTRIBUTE = "bpiree"
_LITTLE_ENDIAN = {"name": "bytes", "configuration": {"endian": "little"}}


running_checksum = xxhash.xxh3_64


def checksum(data: Any) -> int:
    digest = running_checksum()
    digest.update(data)  # unlike the one-call form, this releases the GIL
    return digest.intdigest()


def column_checksums(items: Array, offsets: Indices) -> Array:
    """The checksum of each items[offsets[j]:offsets[j + 1]]."""
    data, cuts = items.view(np.uint8).data, (offsets * items.itemsize).tolist()
    columns = map(data.__getitem__, map(slice, cuts, cuts[1:], strict=False))
    return np.fromiter(map(xxhash.xxh3_64_intdigest, columns), np.uint64, len(cuts) - 1)


class Part(NamedTuple):
    """One file of each block, holding its columns one after another. The key has a place for the index."""

    key: str
    dtype: np.dtype


@dataclass
class Manifest:
    """The group's attribute that makes it a store."""

    shape: list[int]
    dtype: str
    sparse: bool
    compression: str | None
    impute: str | None
    source: str | None
    """A digest of the source's identity."""
    block_size: int
    """A dense block's columns, or the bytes that a sparse one aims at."""
    block_columns: int | None
    """As the user gave it."""
    complete: bool = False
    format: int = 1
    fingerprint: str = ""
    imputed: int = 0
    notes: list[str] = field(default_factory=list)
    tables: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The shape, dtype and checksum of each array beside A."""

    @property
    def is_packed(self) -> bool:
        return self.dtype == GENOTYPE

    @property
    def height(self) -> int:
        """The items in a dense column: its values, or the bytes of its calls."""
        return packed_bytes(self.shape[0]) if self.is_packed else self.shape[0]

    @property
    def parts(self) -> tuple[Part, ...]:
        if not self.sparse:
            return (Part("A/c/0/{}", np.dtype(np.uint8 if self.is_packed else self.dtype)),)
        row_dtype = np.dtype(np.int32 if self.shape[0] < 2**31 else np.int64)
        return Part("A/data/{}/c/0", np.dtype(self.dtype)), Part("A/indices/{}/c/0", row_dtype)

    def write(self, files: Files) -> None:
        fields = asdict(self)
        files.write(ROOT, as_json(_group({_ATTRIBUTE: {**fields, "checksum": _seal(fields)}})))


def read_attribute(files: Files) -> dict[str, Any] | None:
    """The manifest as it lies on disk, or None where there is no store."""
    try:
        return dict(json.loads(files.read(ROOT))["attributes"][_ATTRIBUTE])
    except FileNotFoundError, NotADirectoryError, KeyError, TypeError:
        return None
    except ValueError as error:
        raise StoreError(f"{files.location} is damaged: its {ROOT} is not valid JSON") from error
    except OSError as error:
        raise StoreError(f"cannot read {files.location}: {error}") from error


def read_manifest(files: Files) -> Manifest | None:
    if (fields := read_attribute(files)) is None:
        return None
    if isinstance(version := fields.get("format"), int) and version > FORMAT:
        raise StoreError(
            f"{files.location} has store format {version}, and this version of bpiree-dist reads "
            f"up to format {FORMAT}: upgrade the package"
        )
    if fields.pop("checksum", None) != _seal(fields):
        raise StoreError(
            f"{files.location} is damaged: its {ROOT} fails its checksum. Convert the source again"
        )
    return Manifest(**fields)


def _seal(fields: dict[str, Any]) -> str:
    return f"{checksum(json.dumps(fields, sort_keys=True).encode()):016x}"


def write_table(files: Files, name: str, values: Array | Sequence[str]) -> dict[str, Any]:
    """Write an array of numbers or of text, and return its entry for the manifest."""
    array = values if isinstance(values, np.ndarray) else np.array(values, dtype=object)
    if array.dtype.kind in "biuf":
        dtype, data = array.dtype.name, array.astype(array.dtype.name, copy=False).tobytes()
    else:
        from numcodecs import VLenUTF8

        texts = ["" if text is None or text != text else str(text) for text in array.ravel().tolist()]
        texts = [text.encode(errors="backslashreplace").decode() for text in texts]
        dtype, data = "string", VLenUTF8().encode(np.array(texts, dtype=object))
    files.write(_table_key(name, array.ndim), data)
    return {"shape": list(array.shape), "dtype": dtype, "checksum": f"{checksum(data):016x}"}


class Tables:
    """The arrays beside A, by name. Calling it reads one the first time, and keeps it."""

    def __init__(self, files: Files, manifest: Manifest) -> None:
        self._files, self._entries = files, manifest.tables
        self._kept: dict[str, Array] = {}

    def __call__(self, name: str) -> Array:
        if name not in self._kept:
            self._kept[name] = self.read(name)
        return self._kept[name]

    def read(self, name: str) -> Array:
        entry = self._entries[name]
        key = _table_key(name, len(entry["shape"]))
        subject = f"{self._files.location} is damaged: its {name} array ({key})"
        try:
            data = self._files.read(key)
        except OSError as error:
            raise StoreError(f"{subject} {trouble(error)}") from error
        if f"{checksum(data):016x}" != entry["checksum"]:
            raise StoreError(f"{subject} fails its checksum")
        if entry["dtype"] != "string":
            return np.frombuffer(data, entry["dtype"]).reshape(entry["shape"])
        from numcodecs import VLenUTF8

        return VLenUTF8().decode(data).reshape(entry["shape"])


def trouble(error: OSError) -> str:
    return "is missing" if isinstance(error, FileNotFoundError) else f"cannot be read ({error})"


def _table_key(name: str, dimensions: int) -> str:
    return f"{name}/c" + "/0" * dimensions


def codec(compression: str) -> Any:
    from numcodecs import Blosc, Zstd

    return Zstd(level=3) if compression == "zstd" else Blosc("lz4", 5, Blosc.SHUFFLE)


def zarr_documents(manifest: Manifest, block_entries: Sequence[int]) -> dict[str, dict[str, Any]]:
    """Zarr's metadata for everything below the root, by key. Only a sparse store uses `block_entries`."""
    nodes = {}
    for name, entry in manifest.tables.items():
        nodes[name] = _array(entry["shape"], entry["shape"], entry["dtype"], None)
    if manifest.sparse:
        nodes["A"] = _group({"format": "csc", "shape": manifest.shape})
        for name, part in zip(("A/data", "A/indices"), manifest.parts, strict=True):
            nodes[name] = _group({})
            for index, count in enumerate(block_entries):
                nodes[f"{name}/{index}"] = _array(
                    [count], [max(count, 1)], part.dtype.name, manifest.compression
                )
    else:
        shape, chunk = [manifest.height, manifest.shape[1]], [manifest.height, manifest.block_size]
        nodes["A"] = _array(shape, chunk, manifest.parts[0].dtype.name, manifest.compression)
        nodes["A"]["codecs"].insert(0, {"name": "transpose", "configuration": {"order": [1, 0]}})
    return {f"{name}/{ROOT}": node for name, node in nodes.items()}


def _group(attributes: dict[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def _array(shape: list[int], chunk: list[int], dtype: str, compression: str | None) -> dict[str, Any]:
    codecs: list[Any] = [{"name": "vlen-utf8", "configuration": {}} if dtype == "string" else _LITTLE_ENDIAN]
    if compression:
        compressor: Any = COMPRESSIONS[compression]
        sized = {"typesize": np.dtype(dtype).itemsize} if compressor["name"] == "blosc" else {}
        codecs.append({**compressor, "configuration": compressor["configuration"] | sized})
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": dtype,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": {"string": "", "bool": False}.get(dtype, 0),
        "codecs": codecs,
    }


def as_json(document: dict[str, Any]) -> bytes:
    return json.dumps(document, indent=1).encode()
