"""Several files as one argument: chr1.bed,chr2.bed or, in quotes, 'chr{1..22}.bed'."""

import os
import re

_RANGE = re.compile(r"\{(\d{1,4})\.\.(\d{1,4})\}")


def files_named(text: str) -> str | list[str]:
    """A URL, or a path that exists, is taken as it is."""
    if "://" in text or os.path.lexists(os.path.expanduser(text)):
        return text
    paths = []
    for word in text.split(","):
        if found := _RANGE.search(word):
            width = len(found[1]) * found[1].startswith("0")
            numbers = (str(number).zfill(width) for number in range(int(found[1]), int(found[2]) + 1))
            paths += [word.replace(found[0], number) for number in numbers] or [word]
        else:
            paths.append(word)
    return paths if all(paths) else text
