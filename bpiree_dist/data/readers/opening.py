"""Find the reader for whatever the user gave."""

import logging
import os
from dataclasses import replace
from typing import Any

from bpiree_dist.data.matrices.libraries import is_annotated
from bpiree_dist.data.readers.arrays import open_array
from bpiree_dist.data.readers.files import file_identity, reading
from bpiree_dist.data.readers.formats import FORMATS, TABLE_OPTIONS, find_format
from bpiree_dist.data.readers.joined import Joined
from bpiree_dist.data.readers.options import ReadOptions, parse_read_options, setting
from bpiree_dist.data.readers.views import arranged, without_columns
from bpiree_dist.data.source import Source, is_file_list, is_frame
from bpiree_dist.data.wording import some
from bpiree_dist.errors import InputError

logger = logging.getLogger("bpiree_dist")


def open_source(source: Any, **read_options: Any) -> Source:
    """Open a file, an array or a table as a matrix of features, and log what was detected."""
    if isinstance(source, Source) and not read_options:
        return source
    if hasattr(source, "_for_conversion"):  # what `bp.read` returns, which lives a layer above
        return source._for_conversion(parse_read_options(read_options))
    return report(open_as(source, parse_read_options(read_options), "A", as_response=False))


def open_as(source: Any, options: ReadOptions, name: str, as_response: bool) -> Source:
    """`name` is for messages about what has no path. Responses may come back as `Source.targets`."""
    if isinstance(source, str | os.PathLike):
        opened = _open_file(os.path.expanduser(os.fspath(source)), options, as_response)
    elif is_file_list(source) and not as_response:  # as B, a list of words holds labels
        opened = _open_files([os.path.expanduser(os.fspath(path)) for path in source], options)
    elif is_annotated(source):
        from bpiree_dist.data.readers.annotated import open_annotated_object

        _refuse_other_options(options, FORMATS["h5ad"].options, "an AnnData")
        opened = open_annotated_object(source, name, options, as_response)
    elif is_frame(source):
        from bpiree_dist.data.readers.frames import open_frame

        _refuse_other_options(options, TABLE_OPTIONS, "a DataFrame")
        opened = open_frame(source, name, options, as_response)
    else:
        _refuse_other_options(options, (), "an array")
        whole = source if isinstance(source, Source) else open_array(source, name, as_response)
        opened = arranged(whole, options)
    if opened.shape[0] == 0 or (opened.shape[1] == 0 and not (as_response and opened.targets)):
        left = ", with no column left for features" if opened.targets or opened.row_names else ""
        raise InputError(f"{opened.name} is empty: its shape is {opened.shape}{left}")
    return opened


def report(source: Source) -> Source:
    if source.notes:
        logger.info("%s: %s", source.name, "; ".join(source.notes))
    return source


def _open_files(paths: list[str], options: ReadOptions) -> Source:
    """`target` and `ignore` name columns of the whole."""
    if len(paths) == 1:
        return _open_file(paths[0], options, False)
    if len(set(map(os.path.realpath, paths))) < len(paths):
        raise InputError(f"the list of files names one twice: {some(paths)}")
    each = replace(options, target=(), ignore=())
    whole = Joined([_open_file(path, each, False) for path in paths])
    return without_columns(whole, options.target, options.ignore)


def _open_file(path: str, options: ReadOptions, as_response: bool) -> Source:
    with reading(path):
        name = find_format(path, options)
        _refuse_other_options(options, ("format", *FORMATS[name].options), f"{path}, which is read as {name}")
        source = FORMATS[name].reader()(path, options, as_response)
        if "://" not in path:
            source.identity = file_identity([path], f"{options} {source.identity}")
    width = source.shape[1] or (source.targets.values.shape[1] if source.targets else 0)
    source.notes = (
        f"{'text' if name == 'csv' else name}, {source.shape[0]:,} × {width:,}{', sparse' * source.sparse}",
        *source.notes,
    )
    return source


def _refuse_other_options(options: ReadOptions, taken: tuple[str, ...], what: str) -> None:
    for name in options.given():
        if name not in ("transpose", "target", "ignore", *taken):
            raise InputError(f"{setting(name)} does not apply to {what}")
