"""Gram matrices from a design's own products."""

from bpiree_dist.core.runner import Runner


def grow_gram(design, indices, centre, weights, out, start, exact, parallel):
    """Fill the rows and columns `start:` of the weighted Gram matrix of A[:, indices] − centre."""
    runner = Runner(parallel)
    old = indices[:start], centre[:start]
    new = indices[start:], centre[start:]
    design.py_gram(*new, weights, exact, runner, out[start:, start:])
    out[:start, start:] = design.py_cross(*new, *old, weights, exact, runner, out[start:, :start]).T
