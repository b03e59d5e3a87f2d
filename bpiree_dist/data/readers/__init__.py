"""One reader for each file format."""

from bpiree_dist.data.readers.opening import open_source

__all__ = ["open_source"]
