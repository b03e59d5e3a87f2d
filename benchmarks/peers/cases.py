"""The problems on which the solvers are compared."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from bpiree_dist.paper.problems import example_1, example_2

LEAD_FIELD = "meg_lead_field"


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


def genotypes(n, q, run_length=50, founders=24):
    """Each person inherits two of a few founders' haplotypes, anew for each run of linked variants."""
    rng = np.random.default_rng(0)
    variants = np.empty((q, n), np.int8)
    for linked in np.split(variants, q // run_length):
        alleles = rng.binomial(1, rng.uniform(0.05, 0.5, (run_length, 1)), (run_length, founders))
        popularity = rng.gamma(0.6, size=founders)
        mother, father = rng.choice(founders, (2, n), p=popularity / popularity.sum())
        alleles = alleles.astype(np.int8)
        np.add(alleles[:, mother], alleles[:, father], out=linked)
    return variants.T


def score(rng, A, columns):
    """A sum of those columns, standardised, with normal effects. It has mean 0 and variance 1."""
    chosen = np.asarray(A[:, np.sort(columns)], float)
    spread = chosen.std(axis=0)
    total = chosen @ (rng.standard_normal(len(spread)) / np.where(spread > 0, spread, np.inf))
    return (total - total.mean()) / total.std()


def outcome(kind, A, causal):
    """A response of the given kind, which `causal` columns drive. A trait has heritability 0.5."""
    rng, (n, q) = np.random.default_rng(1), A.shape
    if kind == "groups":
        columns = (5 * rng.choice(q // 5, (causal // 5, 1), replace=False) + np.arange(5)).ravel()
    else:
        columns = rng.choice(q, causal, replace=False)
    signal = score(rng, A, columns)
    if kind == "multinomial":
        scores = np.column_stack([signal, score(rng, A, columns), score(rng, A, columns)])
        return (1.5 * scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
    if kind == "poisson":
        return rng.poisson(np.exp(0.7 * signal)).astype(float)
    if kind == "cox":
        death, censoring = rng.exponential(np.exp(-signal)), rng.exponential(2, n)
        return np.column_stack([np.minimum(death, censoring), death <= censoring])
    trait = np.sqrt(0.5) * (signal + rng.standard_normal(n))
    return (trait > 0.8).astype(float) if kind == "logistic" else trait


def with_unit_norms(A):
    A = np.array(A, float, order="F")
    norms = np.linalg.norm(A, axis=0)
    A /= np.where(norms > 0, norms, 1)
    return A


def patches(side, atoms, tasks):
    """A dictionary and the signals to code over it: random squares of a photograph, centred and scaled."""
    from sklearn.datasets import load_sample_image

    squares = np.lib.stride_tricks.sliding_window_view(
        load_sample_image("china.jpg").mean(axis=2), (side, side)
    )
    places = np.random.default_rng(0).choice(np.prod(squares.shape[:2]), atoms + tasks, replace=False)
    pixels = squares[np.unravel_index(places, squares.shape[:2])].reshape(len(places), -1).T
    return np.hsplit(with_unit_norms(pixels - pixels.mean(axis=0)), [atoms])


def mixtures(library, pixels):
    """Each pixel blends three of the scene's nine materials, and has noise at 30 dB. With the true X."""
    rng = np.random.default_rng(0)
    materials = rng.permutation(library.shape[1])[:9]
    shares = rng.permuted(np.pad(rng.dirichlet(np.ones(3), pixels), [(0, 0), (0, 6)]), axis=1)
    X = np.zeros((library.shape[1], pixels))
    X[materials] = shares.T
    clean = library[:, materials] @ shares.T
    return rng.normal(clean, 10**-1.5 * np.sqrt(np.mean(clean**2))), X


def planted(A, count, seed, tasks=1):
    """B, and the X of `count` rows behind it: random walks and 20% noise, or for one task, spikes and 2%."""
    rng = np.random.default_rng([count, seed])
    if tasks == 1:
        values, noise = rng.uniform(0.5, 1.5, (count, 1)) * np.sign(rng.normal(size=(count, 1))), 0.02
    else:
        values, noise = np.cumsum(rng.normal(0, tasks**-0.5, (count, tasks)), axis=1), 0.2
    X = np.zeros((A.shape[1], tasks))
    X[rng.permutation(len(X))[:count]] = values
    clean = A @ X
    return np.squeeze(rng.normal(clean, noise * np.sqrt(np.mean(clean**2)))), np.squeeze(X)


def noiseless(n, q, nonzeros, seed):
    """A Gaussian A, and an x to recover from Ax."""
    rng = np.random.default_rng([n, nonzeros, seed])
    x = rng.permutation(np.pad(rng.standard_normal(nonzeros), (0, q - nonzeros)))
    return rng.normal(0, n**-0.5, (q, n)).T, x


def padded(A, entries=4_000_000):
    """With columns of zeros after its own, which change nothing but that A is too large to be taken whole."""
    return np.pad(np.asfortranarray(A), [(0, 0), (0, max(entries // len(A) - A.shape[1], 0))])


def few_rows(q, seed):
    """100 rows of columns that resemble their neighbours, 15 of which lie behind b, and noise of size 1."""
    A, _ = gaussian(100, q, 1, rho=0.9, seed=seed)
    rng = np.random.default_rng([q, seed])
    return A, A[:, rng.choice(q, 15, replace=False)] @ rng.standard_normal(15) + rng.standard_normal(100)


def lead_field(run):
    file = run.data and run.data / f"{LEAD_FIELD}.npz"
    return with_unit_norms(np.load(file)["A"]) if file and file.exists() else None


def public(run):
    """For each set's name, a function that loads it."""
    files = sorted(run.data.glob("*.npz")) if run.data else []
    return {file.stem: partial(_standardised, file) for file in files if "B" in np.load(file)}


def _standardised(file):
    """The first response. Columns are standardised, and responses other than classes too."""
    with np.load(file) as arrays:
        A, b = arrays["A"], arrays["B"].reshape(len(arrays["A"]), -1)[:, 0]
    A = np.asfortranarray((A - A.mean(axis=0)) / A.std(axis=0))
    if len(np.unique(b)) == 2:
        return A, np.where(b == b.max(), 1.0, -1.0), "logistic"
    return A, (b - b.mean()) / b.std()


def _from_paper(example):
    b = example.B.reshape(len(example.A), -1)[:, 0]
    return np.asfortranarray(example.A * np.sqrt(len(b))), np.ascontiguousarray(b)


def _classes(n, q):
    A, b = gaussian(n, q, 20)
    return A, np.sign(b), "logistic"


def every(run):
    """For each name, a function that gives A, b and, unless it is the squared one, the loss."""
    wide, few = run.size(((2000, 50_000, 100), (1000, 10_000)), ((100, 1000, 10), (100, 500)))
    return {
        "paper 1": lambda: _from_paper(example_1()),
        "paper 2, one task": lambda: _from_paper(example_2(size="large")),
        "2,000 × 50,000": partial(gaussian, *wide),
        "2,000 × 50,000, ρ = 0.9": partial(gaussian, *wide, rho=0.9),
        "logistic 1,000 × 10,000": partial(_classes, *few),
        "sparse 10,000 × 200,000": partial(sparse, *run.size((10_000, 200_000), (2000, 2000)), 0.002, 100),
    } | public(run)
