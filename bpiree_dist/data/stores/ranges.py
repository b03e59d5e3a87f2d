"""Read many small ranges of local files at once, where the system has pread."""

from bpiree_dist.core.ranges import read_ranges

__all__ = ["read_ranges"]
