"""Fit each gene on the variants near it, with a λ of its own. No other variant is read for it."""

import numpy as np
import scipy.sparse as sp

import bpiree_dist as bp

people, variants, genes, window = 300, 5000, 8, 100
rng = np.random.default_rng(0)
genotypes = rng.binomial(2, 0.3, (people, variants)).astype(np.int8)
near = rng.integers(variants - window, size=(genes, 1)) + np.arange(window)
causal = near[:, window // 2]
expression = 0.6 * genotypes[:, causal] + rng.standard_normal((people, genes))

entries = near.ravel(), np.arange(genes).repeat(window)
allowed = sp.csc_array((np.ones(near.size, bool), entries), shape=(variants, genes))
cv = bp.cross_validate(
    genotypes, expression, allowed=allowed, penalty=bp.Lp(0.5), intercept=True, per_task=True, patience=5
)
for gene, (lam, x) in enumerate(zip(cv.best.lam, cv.best.x.T, strict=True)):
    print(f"gene {gene}: λ = {lam:5.2f} chooses {np.flatnonzero(x)}; the cause is {causal[gene]}")
