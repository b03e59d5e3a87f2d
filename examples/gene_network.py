"""Find a network by fitting each gene on all the others (Meinshausen and Bühlmann, 2006)."""

import numpy as np
import pandas as pd

import bpiree_dist as bp

# The true network is a chain: each gene follows the one before it.
cells, genes = 200, 100
expression = np.random.default_rng(0).standard_normal((cells, genes))
for gene in range(1, genes):
    expression[:, gene] = 0.6 * expression[:, gene - 1] + 0.8 * expression[:, gene]
table = pd.DataFrame(expression).add_prefix("gene ")

options = {"exclude": "self", "intercept": True, "standardize": True}
for penalty, lam in ((bp.L1(), 0.12 * cells), (bp.Lp(0.5), 0.05 * cells)):
    uses = bp.solve(table, table, penalty=penalty, lam=lam, **options).x != 0
    edges = np.triu(uses & uses.T)  # where each of two genes uses the other
    true = edges.diagonal(1).sum()
    print(f"{penalty!r:18} finds {true} of {genes - 1} links, and {edges.sum() - true} false ones")
