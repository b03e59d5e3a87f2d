"""A path over int8 genotypes, with age and sex as unpenalised covariates, and λ by cross-validation."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import bpiree_dist as bp

people, snps = 600, 3_000
rng = np.random.default_rng(0)
counts = rng.binomial(2, rng.uniform(0.1, 0.5, snps), size=(people, snps))
covariates = {"age": rng.integers(20, 80, people), "sex": rng.integers(0, 2, people)}
data = pd.concat([pd.DataFrame(covariates), pd.DataFrame(counts).add_prefix("snp")], axis=1).astype(np.int8)

effects = pd.Series({"age": 0.03, "sex": 0.5, "snp17": 0.8, "snp404": -0.7, "snp1500": 0.6, "snp2718": -0.6})
trait = (data[effects.index] @ effects).to_numpy() + rng.standard_normal(people)

with tempfile.TemporaryDirectory() as folder:
    A = bp.convert(data, Path(folder) / "genotypes.zarr")  # one byte an entry, with the columns' names
    cv = bp.cross_validate(
        A,
        trait,
        penalty=bp.Lp(0.5),
        penalty_factor=np.where(data.columns.isin(covariates), 0.0, 1.0),
        intercept=True,
        standardize=True,
        n_lams=30,
        max_nonzeros=40,
        rule="1se",
    )

print(cv.path)
print(cv)
print(cv.table().assign(true_value=lambda table: table.feature.map(effects)).drop(columns="task"))
# cv.plot("genotypes.png") would draw the held-out loss and the path.
