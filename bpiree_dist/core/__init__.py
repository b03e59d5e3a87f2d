"""The compiled core: all the arithmetic of a fit. It imports nothing from the layers above it."""

from bpiree_dist.core import freshness

freshness.check()
