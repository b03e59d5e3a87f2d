"""Rows of a Gram matrix that exceeds the budget, in an unnamed temporary file. It is only a cache."""

import shutil
import tempfile
import threading
import weakref
from collections.abc import Buffer

import numpy as np

from bpiree_dist.model.system import disk_folder


class RowFile:
    """All the threads of a process share it. A row that cannot be written is simply made again."""

    def __init__(self, n_columns: int) -> None:
        self._row_bytes = 8 * n_columns
        self._places = np.full(n_columns, -1, np.int64)
        self._count = 0
        self._lock = threading.Lock()
        self._folder = disk_folder()
        self._is_full = False
        try:
            self._file = tempfile.TemporaryFile(dir=self._folder, prefix=".bpiree-", buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            self._least_free = shutil.disk_usage(self._folder).free // 2
        except OSError:
            self._is_full = True

    def read(self, column: int, out: Buffer) -> bool:
        """Returns whether it had that column's row."""
        if self._places[column] < 0:
            return False
        with self._lock:
            self._file.seek(int(self._places[column]) * self._row_bytes)
            return self._file.readinto(out) == self._row_bytes

    def write(self, column: int, row: Buffer) -> None:
        """Until half of the disk's free room has gone, to this file or to any other."""
        with self._lock:
            if self._is_full or self._places[column] >= 0:
                return
            try:
                self._is_full = shutil.disk_usage(self._folder).free < self._least_free
                self._file.seek(self._count * self._row_bytes)
                if self._file.write(row) == self._row_bytes:
                    self._places[column] = self._count
                    self._count += 1
            except OSError:
                self._is_full = True
