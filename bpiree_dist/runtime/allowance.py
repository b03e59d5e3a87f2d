"""The memory that the jobs of one process share. A job that needs much of it waits for others to end."""

import threading


class Allowance:
    def __init__(self, total: int) -> None:
        self.total = total
        self._free = total
        self._changed = threading.Condition()

    def take(self, count: int, wait: bool) -> bool:
        """So many bytes, of at most the total. Returns whether they were had."""
        with self._changed:
            if not self._changed.wait_for(lambda: self._free >= count, None if wait else 0):
                return False
            self._free -= count
        return True

    def give_back(self, count: int) -> None:
        with self._changed:
            self._free += count
            self._changed.notify_all()
