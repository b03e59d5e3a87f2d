"""The commands convert, info and verify."""

from typing import Annotated, Any

import bpiree_dist as bp
from bpiree_dist.cli.file_lists import files_named
from bpiree_dist.cli.flags import Argument, Flag, Json, Memory, Progress, ReadingA


def convert(
    *,
    source: Annotated[str, Argument("A file, a Zarr array or a store.", "SOURCE")],
    store: Annotated[str, Argument("The new store's path or URL.", "STORE")],
    block_columns: Annotated[int | None, Flag("The columns in each block.")] = None,
    compression: Annotated[str | None, Flag("zstd or lz4: smaller, but slower to scan.", "NAME")] = None,
    memory: Memory = None,
    progress: Progress = True,
    json: Json = False,
    reading: ReadingA,
) -> None:
    """Write a matrix as a store, in bounded memory. Run it again to resume."""
    from bpiree_dist.cli.summaries import print_summary

    layout = {"block_columns": block_columns, "compression": compression}
    written = bp.convert(
        files_named(source), store, memory=memory, progress=progress, **layout, **reading.given()
    )
    print_summary(written.describe(), json)


def info(
    *,
    path: Annotated[str, Argument("A store, a saved result or a data file.", "PATH")],
    memory: Memory = None,
    json: Json = False,
    reading: ReadingA,
) -> None:
    """Describe a store or a saved result, or show how a data file would be read."""
    from bpiree_dist.cli.summaries import print_outcome, print_summary
    from bpiree_dist.data.stores.store import is_store
    from bpiree_dist.reports.archive import is_saved_result

    options, saved = reading.given(), is_saved_result(path)
    if options.keys() & {"impute", "dtype"}:
        raise bp.InputError("--impute and --dtype do not apply to info, which changes no value")
    if not saved and not is_store(path):
        print_summary(_describe_file(path, memory, options), json)
    elif options:
        raise bp.InputError(
            f"--{next(iter(options)).replace('_', '-')} applies to data files, and {path} is none"
        )
    elif saved:
        print_outcome(bp.load_result(path), json)
    else:
        print_summary(bp.open_matrix(path).describe(), json)


def verify(
    *,
    store: Annotated[str, Argument("A store's path or URL.", "STORE")],
    progress: Progress = True,
    json: Json = False,
) -> None:
    """Check every block of a store against its checksum."""
    from bpiree_dist.cli.summaries import print_summary

    try:
        bp.verify(store, progress=progress)
    except bp.StoreError as error:
        if json:
            print_summary({"store": store, "intact": False, "error": str(error)}, json)
        raise
    print_summary({"store": store, "intact": True}, json)


def _describe_file(path: str, memory: str | None, options: dict[str, Any]) -> dict[str, Any]:
    from bpiree_dist.data.limits import opening_within
    from bpiree_dist.data.readers.opening import open_source
    from bpiree_dist.model.memory import resolve_memory

    with opening_within(resolve_memory(memory)):
        source = open_source(files_named(path), **options)
    names = {"column_names": source.column_names, "row_names": source.row_names}
    return {
        "file": path,
        "shape": source.shape,
        "dtype": str(source.dtype),
        "sparse": source.sparse,
        **{f"first_{side}": None if found is None else list(found[:5]) for side, found in names.items()},
        "targets": source.targets and list(source.targets.names or range(source.targets.values.shape[1])),
    }
