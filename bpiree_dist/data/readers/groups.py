"""HDF5 files and Zarr stores: trees of arrays, which h5py and zarr present alike."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bpiree_dist.data.readers.arrays import CompressedSource, MatrixSource, open_array
from bpiree_dist.data.readers.container import Entry, open_entry
from bpiree_dist.data.readers.files import check_zarr_header, optional_library
from bpiree_dist.data.readers.options import ReadOptions
from bpiree_dist.data.readers.views import arranged
from bpiree_dist.data.source import Source

_DEEPEST = 12  # HDF5's links can form a loop


def open_hdf5(path: str, options: ReadOptions, as_response: bool) -> Source:
    file = optional_library("h5py", "HDF5 and AnnData files").File(path, "r")
    return _open_group(file, path, options, as_response)


def open_zarr(path: str, options: ReadOptions, as_response: bool) -> Source:
    import zarr

    from bpiree_dist.data.stores.store import is_store, open_matrix

    if options.key is None and is_store(path):
        return arranged(MatrixSource(open_matrix(path), path), options)
    check_zarr_header(path)
    root = zarr.open(path if "://" in path else Path(path), mode="r")  # Zarr takes a::b for a chain of URLs
    if isinstance(root, zarr.Array):
        return arranged(open_array(root, path, as_response), options)
    return _open_group(root, path, options, as_response)


def _open_group(root: Any, path: str, options: ReadOptions, as_response: bool) -> Source:
    entries = find_entries(root, path, _entry)
    if root.attrs.get("encoding-type") == "anndata" or ("obs" in root and "var" in root):
        from bpiree_dist.data.readers.annotated import open_annotated

        return open_annotated(root, path, entries, options, as_response)
    return open_entry(path, entries, options, as_response)


def find_entries(
    group: Any, path: str, describe: Callable[[Any, str], Entry | None], prefix: str = ""
) -> dict[str, Entry]:
    """Every array under a group, by key. `describe` gives None for a node that is no array."""
    entries = {}
    for name in sorted(group.keys()):
        node = group.get(name)
        if node is None or name.startswith("#"):  # a broken link, or MATLAB's own records
            continue
        if entry := describe(node, f"{prefix + name!r} in {path}"):
            entries[prefix + name] = entry
        elif hasattr(node, "keys") and prefix.count("/") < _DEEPEST:
            entries |= find_entries(node, path, describe, f"{prefix}{name}/")
    return entries


def _entry(node: Any, name: str) -> Entry | None:
    if hasattr(node, "shape"):
        return Entry(node.shape or (), np.dtype(node.dtype).kind in "biufc", partial(open_array, node, name))
    if not hasattr(node, "keys") or not all(part in node for part in ("data", "indices", "indptr")):
        return None
    layout = node.attrs.get("encoding-type", node.attrs.get("h5sparse_format"))
    shape = node.attrs.get("shape", node.attrs.get("h5sparse_shape"))
    if layout is None and "barcodes" in node and "shape" in node:
        return Entry(tuple(node["shape"][...].tolist()), True, lambda _: _open_10x(node, name))
    if layout is None or shape is None:
        return None
    return Entry(tuple(map(int, shape)), True, lambda _: _compressed(node, shape, "csr" in str(layout), name))


def _compressed(node: Any, shape: Any, by_rows: bool, name: str) -> Source:
    return CompressedSource(node["data"], node["indices"], node["indptr"], shape, by_rows, name)


def _open_10x(node: Any, name: str) -> Source:
    """Cell Ranger's matrix of genes by cells."""
    source = _compressed(node, node["shape"][...], False, name)
    source.column_names = node["barcodes"][...].astype(str).tolist()
    if (genes := node.get("features/id", node.get("genes"))) is not None:
        source.row_names = genes[...].astype(str).tolist()
    return source
