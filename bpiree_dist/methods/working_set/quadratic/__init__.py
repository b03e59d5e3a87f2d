"""The quadratic subproblem on a Gram matrix: the only compiled solver."""
