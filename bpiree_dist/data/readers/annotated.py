"""AnnData: an object, an .h5ad file or a Zarr store. anndata reads the tables; a matrix is streamed."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from bpiree_dist.data.readers.arrays import open_array
from bpiree_dist.data.readers.container import Entry, choose_key
from bpiree_dist.data.readers.files import optional_library
from bpiree_dist.data.readers.frames import as_names, open_frame
from bpiree_dist.data.readers.options import ReadOptions, setting, some
from bpiree_dist.data.readers.views import arranged
from bpiree_dist.data.source import Source
from bpiree_dist.data.spelling import folded, respelt
from bpiree_dist.errors import InputError


class _Contents(NamedTuple):
    """The parts of an AnnData, wherever it lies. Keys are the paths that a file has, such as "obsm/pca"."""

    name: str
    cells: pd.DataFrame
    matrices: Mapping[str, Entry]
    """In a file, each column of a DataFrame is one too."""
    frames: Mapping[str, tuple[int, ...]]
    """The shapes of the DataFrames in obsm."""
    table: Callable[[str], pd.DataFrame]
    """Gives "var", "raw/var" or one of the `frames`."""


def open_annotated_file(
    root: Any, path: str, entries: Mapping[str, Entry], options: ReadOptions, as_response: bool
) -> Source:
    if not hasattr(root["obs"], "keys"):
        raise InputError(f"{path} was written by anndata 0.6 or older; read and write it with a current one")
    cells = _annotations(root["obs"], [str(item) for item in options.target])
    matrices = {k: entry for k, entry in entries.items() if k.startswith(("X", "raw/X", "layers/", "obsm/"))}
    groups = {key.rpartition("/")[0] for key in matrices if key.startswith("obsm/")}
    frames = {
        key: (len(cells), len(root[key].attrs["column-order"]))
        for key in sorted(groups)
        if root[key].attrs.get("encoding-type") == "dataframe"
    }

    def table(key: str) -> pd.DataFrame:
        return _annotations(root[key], list(root[key].attrs["column-order"]) if key in frames else [])

    contents = _Contents(path, cells, matrices, frames, table)
    return _open(contents, options, as_response)


def open_annotated_object(data: Any, name: str, options: ReadOptions, as_response: bool) -> Source:
    arrays = {"X": data.X}
    tables = {"var": data.var}
    if data.raw is not None:
        arrays["raw/X"] = data.raw.X
        tables["raw/var"] = data.raw.var
    arrays |= {f"layers/{key}": values for key, values in data.layers.items() if key is not None}
    arrays |= {f"obsm/{key}": values for key, values in data.obsm.items()}
    frames = {key: values.shape for key, values in arrays.items() if hasattr(values, "columns")}
    tables |= {key: arrays.pop(key) for key in frames}
    matrices = {
        key: Entry(values.shape, True, partial(open_array, values, f"{key!r} in {name}"))
        for key, values in arrays.items()
        if values is not None
    }
    contents = _Contents(name, _in_memory(data.obs), matrices, frames, lambda key: _in_memory(tables[key]))
    return _open(contents, options, as_response)


def _open(contents: _Contents, options: ReadOptions, as_response: bool) -> Source:
    """`target` names columns of obs, or else of the chosen matrix."""
    cells = contents.cells
    titles = [str(item) for item in options.target]
    if not set(titles) <= set(cells.columns):  # a gene's exact name comes before another spelling in obs
        titles = respelt(titles, list(map(str, [*cells.columns, *contents.table("var").index])))
    is_annotation = [title in cells.columns and not options.transpose for title in titles]
    if any(is_annotation) and not all(is_annotation):
        absent = titles[is_annotation.index(False)]
        raise InputError(f"{absent!r} is not in obs of {contents.name}: {some(cells.columns, 30)}")
    if as_response and not titles and options.key is None:
        raise InputError(
            f"choose the responses in {contents.name} with {setting('target')}: "
            f"obs has {some(cells.columns, 30)}"
        )
    key = (options.key or "").strip("/")
    is_in_frame = key in contents.frames and set(titles) <= set(contents.table(key).columns)
    if is_in_frame or not any(is_annotation):  # a response must not stay among the frame's features
        return _open_matrix(contents, options, as_response)
    chosen = replace(options, target=tuple(titles), ignore=())
    responses = open_frame(cells[list(dict.fromkeys(titles))], contents.name, chosen, True)
    responses.row_names = as_names(cells.index)
    if as_response:
        return responses
    source = _open_matrix(contents, replace(options, target=()), False)
    source.targets = responses.targets
    return source


def _open_matrix(contents: _Contents, options: ReadOptions, as_response: bool) -> Source:
    name, cells, matrices, frames, table = contents

    def open_table(key: str, as_response: bool) -> Source:
        return open_frame(table(key).set_axis(cells.index), f"{key!r} in {name}", options, as_response)

    listed = {key: entry for key, entry in matrices.items() if key.rpartition("/")[0] not in frames}
    listed |= {key: Entry(shape, True, partial(open_table, key)) for key, shape in frames.items()}
    if (key := (options.key or "X").strip("/")) not in matrices:
        key = choose_key(name, listed, options, False)
    if key in frames:
        return listed[key].open(as_response)
    source = matrices[key].open(False)
    source.row_names = as_names(cells.index)
    if not key.startswith("obsm/"):
        source.column_names = as_names(table("raw/var" if key == "raw/X" else "var").index)
    if source.shape != (len(cells), len(source.column_names or range(source.shape[1]))):
        raise InputError(f"{source.name} is damaged: its shape, {source.shape}, does not fit obs and var")
    if options.key is None and (others := [other for other in listed if other != key]):
        source.note(f"took {key}; {setting('key')} can choose {some(others, 12)}")
    try:
        return arranged(source, options)
    except InputError as error:
        raise InputError(f"{error}; obs has {some(cells.columns, 30)}" if options.target else error) from None


def _in_memory(table: Any) -> pd.DataFrame:
    """The tables of `anndata.experimental.read_lazy` are not pandas'."""
    return table if isinstance(table, pd.DataFrame) else table.to_memory()


def _annotations(group: Any, wanted: list[str]) -> pd.DataFrame:
    """A table in a file. If anndata refuses some column, only the index and the wanted ones are read."""
    read = optional_library("anndata.io", "AnnData files").read_elem
    try:
        return read(group)
    except Exception:
        titles = map(str, group.attrs["column-order"])
        needed = set(map(folded, wanted))
        columns = {title: read(group[title]) if folded(title) in needed else None for title in titles}
        return pd.DataFrame(columns, index=read(group[group.attrs["_index"]]))
