"""An item-to-item recommender (SLIM): each item's column on all the others, in one call."""

import numpy as np
import scipy.sparse as sp

import bpiree_dist as bp

# Each user has one of 20 tastes, and has seen about 14 of 300 items.
users, items = 3000, 300
rng = np.random.default_rng(0)
tastes = np.where(rng.random((20, items)) < 0.05, 0.5, 0.02)
seen = rng.random((users, items)) < tastes[rng.integers(20, size=users)]

hidden = (seen * rng.random(seen.shape)).argmax(axis=1)  # one item of each user's, to be guessed
seen[np.arange(users), hidden] = False
A = sp.csc_array(seen.astype(np.float32))

for penalty, lam in ((bp.L1(), 1.0), (bp.Lp(0.5), 0.5)):
    fit = bp.solve(A, A, exclude="self", positive=True, l2=100, penalty=penalty, lam=lam)
    recommended, _ = fit.top(A, 10, exclude_seen=True)
    hits = (recommended == hidden[:, None]).any(axis=1).mean()
    print(f"{penalty!r:18} {fit.nonzeros:6,} weights; the hidden item is in the top ten for {hits:.1%}")
