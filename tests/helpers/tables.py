"""A small study whose traits and covariates come as tables, and what its tests share."""

import numpy as np
import pandas as pd
import pytest

import bpiree_dist as bp
from bpiree_dist.cli import main
from helpers.genotypes import write_bed

N = 120
RANDOM = np.random.default_rng(5)
G = RANDOM.binomial(2, 0.3, (N, 6)).astype(float)
PEOPLE = [f"p{i}" for i in range(N)]
FRAME = pd.DataFrame(G, PEOPLE).add_prefix("v")
AGE = RANDOM.integers(40, 70, N)
WHICH = RANDOM.integers(0, 4, N)
Y = G[:, 1] - G[:, 2] + 0.05 * AGE + np.array([0, 3, -3, 0.5])[WHICH] + RANDOM.normal(size=N)
SHUFFLE = RANDOM.permutation(N)
LASSO = {"penalty": bp.L1(), "lam": 2.0, "intercept": True}
FLAGS = "--penalty l1 --lam 2 --intercept"


def close(found, wanted):
    np.testing.assert_allclose(np.squeeze(found), np.squeeze(wanted), atol=1e-5)


def bed(folder, people=PEOPLE, **more):
    samples = [f"{who} {who}" for who in people]
    return write_bed(folder / "g", G, samples=samples, variants=list(FRAME), **more)


def saved(table, folder, form):
    """The table as a file of this extension, or as it is."""
    if form == "frame":
        return table
    path = folder / f"table{len(list(folder.iterdir()))}.{form}"
    if form == "parquet":
        table.to_parquet(path, index=False)
    else:
        table.to_csv(path, sep="," if form == "csv" else "\t", index=False, na_rep="NA")
    return path


def plink_table(**columns):
    return pd.DataFrame({"FID": PEOPLE, "IID": PEOPLE, **columns})


def run(line, code=0):
    with pytest.raises(SystemExit, match=f"^{code}$"):
        main(line.split())
