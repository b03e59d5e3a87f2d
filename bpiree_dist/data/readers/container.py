"""Choose among the arrays of a file that holds several."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from bpiree_dist.data.readers.files import reading
from bpiree_dist.data.readers.options import ReadOptions, setting
from bpiree_dist.data.readers.views import Transposed, arranged, oriented, without_columns
from bpiree_dist.data.source import Source, Targets
from bpiree_dist.errors import InputError

_MOST_LISTED = 30
_LARGEST_UNASKED_TARGET = 1 << 24  # values


class Entry(NamedTuple):
    shape: tuple[int, ...]
    is_numeric: bool
    open: Callable[[bool], Source]
    """Takes whether text labels will do."""
    is_readable: bool = True


def unreadable(name: str, reason: object) -> Entry:
    """What cannot even be described is an error only for whoever asks for it."""

    def refuse(as_response: bool) -> Source:
        raise InputError(str(reason) if isinstance(reason, InputError) else f"cannot read {name}: {reason}")

    return Entry((), False, refuse, is_readable=False)


def open_entry(name: str, entries: Mapping[str, Entry], options: ReadOptions, as_response: bool) -> Source:
    """The array that `key` names. `target` names another array, or else columns of this one."""
    target_key = str(options.target[0]).strip("/") if len(options.target) == 1 else None
    if target_key not in entries:
        target_key = None
    if as_response and target_key is not None:
        return entries[target_key].open(True)
    key = choose_key(
        name, {k: entry for k, entry in entries.items() if k != target_key}, options, as_response
    )
    source = entries[key].open(as_response)
    if options.key is None:
        source.note(f"took the array {key!r}")
    if target_key is None:
        source = arranged(source, options)
        if key != "A" or "B" not in entries or options.target or as_response:
            return source
        shape = entries["B"].shape
        try:
            if shape and (source.shape[0] not in shape or math.prod(shape) > _LARGEST_UNASKED_TARGET):
                raise InputError(f"its shape is {shape}")
            with reading(f"'B' in {name}"):
                source.targets = _targets(entries[target_key := "B"].open(True), "B", source)
        except InputError as error:
            source.note(f"the array 'B' is not taken as responses: {error}")
            return source
    else:
        source = without_columns(oriented(source, options), (), options.ignore)
        source.targets = _targets(entries[target_key].open(True), target_key, source)
    source.note(f"responses in the array {target_key!r}")
    return source


def choose_key(name: str, entries: Mapping[str, Entry], options: ReadOptions, as_response: bool) -> str:
    if options.key is not None:
        if (key := options.key.strip("/")) not in entries:
            raise InputError(f"{name} has no array {options.key!r}; it holds {_listing(entries)}")
        return key
    candidates = {
        key: entry
        for key, entry in entries.items()
        if (entry.is_numeric or as_response) and len(entry.shape) in (1, 2) and math.prod(entry.shape) > 1
    }
    unread = {key: entry for key, entry in entries.items() if not entry.is_readable}
    if (conventional := "B" if as_response else "A") in candidates | unread:
        return conventional
    if as_response and all(len(entry.shape) == 2 and min(entry.shape) > 1 for entry in candidates.values()):
        candidates |= unread  # the only matrix may be the features, beside responses that cannot be read
    if len(candidates or entries) == 1:
        return next(iter(candidates or entries))
    if not candidates:
        raise InputError(f"{name} holds no matrix of numbers; it holds {_listing(entries)}")
    responses = "" if as_response else f", and perhaps the responses with {setting('target')}"
    raise InputError(
        f"{name} holds several arrays: {_listing(candidates)}. Choose one with {setting('key')}{responses}"
    )


def _listing(entries: Mapping[str, Entry]) -> str:
    items = [
        f"{key!r} ({' × '.join(map(str, entry.shape)) or ('scalar' if entry.is_readable else 'unreadable')})"
        for key, entry in entries.items()
    ]
    rest = f" and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
    return (", ".join(items[:_MOST_LISTED]) or "no array") + rest


def _targets(responses: Source, key: str, features: Source) -> Targets:
    n = features.shape[0]
    if responses.targets is None and responses.shape[0] != n and responses.shape[1] == n:
        responses = Transposed(responses)
    if responses.shape[0] != n:
        raise InputError(
            f"{responses.name} has {responses.shape[0]:,} rows, but {features.name} has {n:,}. "
            f"If samples are its columns, give {setting('transpose', True)}"
        )
    values = responses.to_array() if responses.targets is None else responses.targets.values
    return Targets(values, [key] if values.shape[1] == 1 else None)
