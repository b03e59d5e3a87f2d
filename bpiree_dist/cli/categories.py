"""--categorical names columns, and reaches whichever of a command's tables have them."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import bpiree_dist as bp
from bpiree_dist.data.spelling import folded
from bpiree_dist.errors import InputError

File = tuple[str | list[str], dict[str, Any]]
"""A path, or A's several, and the options for reading it."""


def read_each(files: Mapping[str, File], categorical: Sequence[str]) -> dict[str, Any]:
    """`bp.read` of each file. A position, which any table would have, goes to the first of them."""
    titles = {role: _titles(*file) if categorical else set() for role, file in files.items()}
    declared = {role: list(options.get("categorical", ())) for role, (_, options) in files.items()}
    for name in dict.fromkeys(categorical):
        holders = [role for role in files if folded(name) in titles[role]]
        if not holders and not name.removeprefix("-").isdecimal():
            paths = dict.fromkeys(str(path) for path, _ in files.values())
            raise InputError(f"--categorical {name!r} is not a column of {' or '.join(paths)}")
        for role in holders or [next(iter(files))]:
            declared[role] += [name] * (name not in declared[role])
    return {
        role: bp.read(path, **options | {"categorical": declared[role]})
        for role, (path, options) in files.items()
    }


def _titles(paths: str | list[str], options: dict[str, Any]) -> set[str]:
    from bpiree_dist.data.readers.titles import column_titles

    files = [paths] if isinstance(paths, str) else paths
    return {folded(title) for path in files for title in column_titles(os.path.expanduser(path), options)}
