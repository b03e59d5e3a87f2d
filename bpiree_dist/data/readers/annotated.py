"""AnnData, in .h5ad files and in Zarr. The anndata library reads the annotations; the matrix is streamed."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bpiree_dist.data.readers.container import Entry, choose_key
from bpiree_dist.data.readers.files import optional_library
from bpiree_dist.data.readers.frames import as_names, frame_targets
from bpiree_dist.data.readers.options import ReadOptions, setting, some
from bpiree_dist.data.readers.views import OnlyTargets, arranged, without_columns
from bpiree_dist.data.source import Source
from bpiree_dist.errors import InputError


def open_annotated(
    root: Any, path: str, entries: Mapping[str, Entry], options: ReadOptions, as_response: bool
) -> Source:
    if not hasattr(root["obs"], "keys"):
        raise InputError(f"{path} was written by anndata 0.6 or older; read and write it with a current one")
    titles = [str(item) for item in options.target]
    cells = _annotations(root["obs"], titles)
    is_annotation = [title in cells.columns and not options.transpose for title in titles]
    if any(is_annotation) and not all(is_annotation):
        raise InputError(
            f"{titles[is_annotation.index(False)]!r} is not in obs of {path}: {some(cells.columns, 30)}"
        )
    targets = frame_targets(path, cells[titles], titles) if any(is_annotation) else None
    if as_response and targets is not None:
        source: Source = OnlyTargets(path, targets, is_vector=len(titles) == 1)
        source.row_names = as_names(cells.index)
        return source
    if as_response and not titles and options.key is None:
        raise InputError(
            f"choose the responses in {path} with {setting('target')}: obs has {some(cells.columns, 30)}"
        )

    matrices = {k: entry for k, entry in entries.items() if k.startswith(("X", "raw/X", "layers/", "obsm/"))}
    key = "X" if options.key is None and "X" in matrices else choose_key(path, matrices, options, False)
    source = matrices[key].open(False)
    source.row_names = as_names(cells.index)
    if not key.startswith("obsm/"):
        source.column_names = as_names(_annotations(root["raw/var" if key == "raw/X" else "var"], []).index)
    if source.shape != (len(cells), len(source.column_names or range(source.shape[1]))):
        raise InputError(f"{source.name} is damaged: its shape, {source.shape}, does not fit obs and var")
    if options.key is None and len(matrices) > 1:
        source.note(f"took X; {setting('key')} can choose {some([k for k in matrices if k != key], 12)}")
    if targets is not None:
        source.targets = targets
        return without_columns(source, (), options.ignore)
    try:
        return arranged(source, options)
    except InputError as error:
        raise InputError(f"{error}; obs has {some(cells.columns, 30)}" if titles else error) from None


def _annotations(group: Any, wanted: list[str]) -> pd.DataFrame:
    """obs or var. If anndata refuses some column, only the index and the wanted ones are read."""
    read = optional_library("anndata.io", "AnnData files").read_elem
    try:
        return read(group)
    except Exception:
        titles = map(str, group.attrs["column-order"])
        columns = {title: read(group[title]) if title in wanted else None for title in titles}
        return pd.DataFrame(columns, index=read(group[group.attrs["_index"]]))
