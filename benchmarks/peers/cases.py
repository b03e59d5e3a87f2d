"""The problems on which the solvers are compared. Every side gets the same column-major float64 arrays."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.paper.problems import example_1, example_2

SETS = Path(__file__).resolve().parents[3] / "shared" / "data" / "sets"


class Data(NamedTuple):
    name: str
    A: Any
    b: np.ndarray
    loss: str = "squared"


def gaussian(n, q, nonzeros, rho=0.0, tasks=None, seed=0):
    """Columns of variance 1, with correlation rho^|i−j|. The noise has a third of the signal's norm."""
    rng = np.random.default_rng(seed)
    columns = rng.standard_normal((q, n))
    for j in range(1, q if rho else 0):
        columns[j] = rho * columns[j - 1] + np.sqrt(1 - rho**2) * columns[j]
    responses = [_response(rng, columns.T, nonzeros) for _ in range(tasks or 1)]
    return columns.T, np.array(responses).T if tasks else responses[0]


def sparse(n, q, density, nonzeros, seed=0):
    """Normal entries in random rows, scaled so that the columns' mean square is 1 on average."""
    rng = np.random.default_rng(seed)
    starts = np.append(0, np.cumsum(rng.binomial(n, density, q))).astype(np.int32)
    values = rng.standard_normal(starts[-1])
    values /= np.sqrt(density)
    A = sp.csc_matrix((values, rng.integers(0, n, starts[-1], dtype=np.int32), starts), shape=(n, q))
    A.sum_duplicates()
    return A, _response(rng, A, nonzeros)


def _response(rng, A, nonzeros):
    signal = A[:, rng.choice(A.shape[1], nonzeros, replace=False)] @ rng.standard_normal(nonzeros)
    return signal + rng.standard_normal(len(signal)) * signal.std() / 3


def synthetic() -> Iterator[Data]:
    first, second = example_1(), example_2(size="large")
    for name, A, b in (("paper 1", first.A, first.B), ("paper 2, one task", second.A, second.B[:, 0])):
        yield Data(name, np.asfortranarray(A * np.sqrt(len(A))), np.ascontiguousarray(b))
    yield Data("2,000 × 50,000", *gaussian(2000, 50_000, 100))
    yield Data("2,000 × 50,000, ρ = 0.9", *gaussian(2000, 50_000, 100, rho=0.9))
    A, b = gaussian(1000, 10_000, 20)
    yield Data("logistic 1,000 × 10,000", A, np.sign(b), "logistic")
    yield Data("sparse 10,000 × 200,000", *sparse(10_000, 200_000, 0.002, 100))


def public() -> Iterator[Data]:
    """Each set's first response. Columns are standardised, and responses other than classes too."""
    if not SETS.is_dir():
        print(f"The public sets are left out: {SETS} is absent.")
    for file in sorted(SETS.glob("*.npz")):
        with np.load(file) as arrays:
            A, b = arrays["A"], arrays["B"].reshape(len(arrays["A"]), -1)[:, 0]
        A = np.asfortranarray((A - A.mean(axis=0)) / A.std(axis=0))
        if len(np.unique(b)) == 2:
            yield Data(file.stem, A, np.where(b == b.max(), 1.0, -1.0), "logistic")
        else:
            yield Data(file.stem, A, (b - b.mean()) / b.std())


def every(only="") -> Iterator[Data]:
    return (data for source in (synthetic, public) for data in source() if only in data.name)
