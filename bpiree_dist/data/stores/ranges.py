"""Read many small ranges of local files in one call that leaves the GIL alone.

A Python loop gives up the GIL for each read and must win it back, so two threads gathering at once are
slower than one.
"""

import os
from typing import Any

from numba import types

from bpiree_dist.model.arrays import Array, Indices
from bpiree_dist.model.compiler import kernel

_open: Any = types.ExternalFunction("open", types.intc(types.intp, types.intc))
_seek: Any = types.ExternalFunction("lseek", types.int64(types.intc, types.int64, types.intc))
_read: Any = types.ExternalFunction("pread", types.intp(types.intc, types.intp, types.intp, types.int64))
_close: Any = types.ExternalFunction("close", types.intc(types.intc))
_FLAGS = os.O_RDONLY | os.O_CLOEXEC


@kernel
def read_ranges(paths: Indices, file_sizes: Indices, ranges: Indices, out: int, failed: Array) -> None:
    """Read each (file, start, size) of `ranges`, which are sorted by file, end to end to the address `out`.

    `paths` holds the addresses of C strings. A file of the wrong size, or any failure, sets `failed[file]`.
    """
    descriptor = -1
    for k in range(len(ranges)):
        file, start, size = ranges[k, 0], ranges[k, 1], ranges[k, 2]
        if k == 0 or file != ranges[k - 1, 0]:
            descriptor = _open(paths[file], _FLAGS)
            failed[file] = descriptor < 0 or _seek(descriptor, 0, os.SEEK_END) != file_sizes[file]
        if not failed[file] and _read(descriptor, out, size, start) != size:
            failed[file] = True
        out += size
        if descriptor >= 0 and (k + 1 == len(ranges) or file != ranges[k + 1, 0]):
            _close(descriptor)
