"""HDF5 files and Zarr stores: trees of arrays, which h5py and zarr present alike."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bpiree_dist.data.readers.arrays import MatrixSource, compressed_group, open_array
from bpiree_dist.data.readers.container import Entry, open_entry, unreadable
from bpiree_dist.data.readers.files import check_zarr_header, optional_library
from bpiree_dist.data.readers.options import ReadOptions
from bpiree_dist.data.readers.views import arranged
from bpiree_dist.data.source import Source
from bpiree_dist.data.stores.files import open_files

_DEEPEST = 12


def open_hdf5(path: str, options: ReadOptions, as_response: bool) -> Source:
    file = optional_library("h5py", "HDF5 and AnnData files").File(path, "r")
    return _open_group(file, path, options, as_response)


def open_zarr(path: str, options: ReadOptions, as_response: bool) -> Source:
    import zarr

    from bpiree_dist.data.stores.store import is_store, open_matrix

    if options.key is None and is_store(path):
        return arranged(MatrixSource(open_matrix(path), path), options)
    check_zarr_header(path)
    address = path if "://" in path else Path(path)  # Zarr takes a::b for a chain of URLs
    try:
        root = zarr.open(address, mode="r")
    except ValueError, TypeError, KeyError:  # the summary of the members may describe one that Zarr refuses
        root = zarr.open_group(address, mode="r", use_consolidated=False)
    if isinstance(root, zarr.Array):
        return arranged(open_array(root, path, as_response), options)
    return _open_group(root, path, options, as_response)


def _open_group(root: Any, path: str, options: ReadOptions, as_response: bool) -> Source:
    entries = find_entries(root, path, _entry)
    is_unmarked = "X" in entries and all(
        any(key.startswith(f"{part}/") for key in entries)
        or (part in entries and not entries[part].is_numeric)
        for part in ("obs", "var")
    )
    if root.attrs.get("encoding-type") == "anndata" or is_unmarked:
        from bpiree_dist.data.readers.annotated import open_annotated_file

        return open_annotated_file(root, path, entries, options, as_response)
    return open_entry(path, entries, options, as_response)


def find_entries(
    group: Any,
    path: str,
    describe: Callable[[Any, str], Entry | None],
    prefix: str = "",
    above: tuple[Any, ...] = (),
) -> dict[str, Entry]:
    """Every array under a group, by key. `describe` gives None for a node that is no array."""
    entries, above = {}, (*above, group)
    for member in _members(group, path):
        key, name = f"{prefix}{member}", f"{f'{prefix}{member}'!r} in {path}"
        if key.startswith("#"):  # MATLAB's own records
            continue
        try:
            node = group[member]
            if entry := describe(node, name):
                entries[key] = entry
            elif hasattr(node, "keys") and len(above) <= _DEEPEST and node not in above:  # links can loop
                entries |= find_entries(node, path, describe, f"{key}/", above)
        except Exception as error:  # a broken link, damage, or a type that the library lacks
            entries[key] = unreadable(name, error)
    return entries


def _members(group: Any, path: str) -> list[Any]:
    try:
        return sorted(group.keys(), key=str)
    except Exception:
        if not hasattr(group, "store"):
            raise
        # Zarr reads every member's metadata to list them, and stops at the first that it refuses.
        names = open_files(path, None).names(group.path)
        return sorted(name for name in names if name != "zarr.json" and not name.startswith("."))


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
    by_rows = "csr" in str(layout)
    return Entry(tuple(map(int, shape)), True, lambda _: compressed_group(node, shape, by_rows, name))


def _open_10x(node: Any, name: str) -> Source:
    """Cell Ranger's matrix of genes by cells."""
    source = compressed_group(node, node["shape"][...], False, name)
    source.column_names = node["barcodes"][...].astype(str).tolist()
    if (genes := node.get("features/id", node.get("genes"))) is not None:
        source.row_names = genes[...].astype(str).tolist()
    return source
