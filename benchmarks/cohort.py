"""A simulated cohort as PLINK's files, written and read in plain NumPy."""

from typing import NamedTuple

import numpy as np

RUN = 50  # variants that are linked to each other; one of them is causal
_LOW = np.uint64(0x5555555555555555)
_CALLS = np.array([2, -9, 1, 0], np.int8)[np.arange(256)[:, None] >> [0, 2, 4, 6] & 3].view(np.uint32).ravel()


class Cohort(NamedTuple):
    traits: np.ndarray
    covariates: np.ndarray


def write_cohort(bed, n, q, missing=0.01, tasks=1, seed=0):
    """Traits of heritability 0.5, plus the effects of 12 covariates. q is a multiple of RUN."""
    rng, words = np.random.default_rng(seed), -(-n // 32)
    pool = np.packbits((rng.random(32 * (words + 10**5), np.float32) < missing).repeat(2)).view(np.uint64)
    gaps, genetic = np.lib.stride_tricks.sliding_window_view(pool, words), np.zeros((tasks, n))
    with open(bed, "wb") as file:
        file.write(b"\x6c\x1b\x01")
        for _ in range(q // RUN):
            codes, absent = _linked_codes(rng, words), gaps[rng.integers(len(gaps), size=RUN)]
            lines = (codes & ~absent | absent & _LOW).view(np.uint8)[:, : -(-n // 4)]
            file.write(np.ascontiguousarray(lines))
            causal = unpack(codes[[rng.integers(RUN)]].view(np.uint8), n)[0]
            genetic += np.outer(rng.standard_normal(tasks) / causal.std(), causal)
    bed.with_suffix(".fam").write_text("".join(f"p{i} p{i} 0 0 0 -9\n" for i in range(n)))
    bed.with_suffix(".bim").write_text("".join(f"1 v{j} 0 {j + 1} A G\n" for j in range(q)))
    covariates = np.c_[rng.integers(40, 70, n), rng.integers(0, 2, n), rng.standard_normal((n, 10))]
    effects = covariates / covariates.std(axis=0) @ rng.normal(0, 0.1, (12, tasks))
    noisy = (genetic.T - genetic.mean(axis=1)) / genetic.std(axis=1) + rng.standard_normal((n, tasks))
    return Cohort(noisy / 2**0.5 + effects, covariates)


def _linked_codes(rng, words):
    """A call's two bits begin as its two alleles. Each is that of the last variant with a chance of 7/8."""

    def bits(sixteenths):
        out = np.zeros((RUN, words), np.uint64)
        for place in range((sixteenths & -sixteenths).bit_length() - 1, 4):
            fair = rng.bit_generator.random_raw(out.shape)
            out = out | fair if sixteenths >> place & 1 else out & fair
        return out

    alleles, kept = bits(int(rng.integers(1, 9))), bits(14)
    for j in range(1, RUN):
        alleles[j] ^= (alleles[j] ^ alleles[j - 1]) & kept[j]
    first, second = alleles & _LOW, alleles >> np.uint64(1) & _LOW
    return ~(first | second | (first & second) << np.uint64(1))


def unpack(lines, n):
    """(variants, n) copies, with −9 for a missing call."""
    return _CALLS[lines].view(np.int8)[:, :n]


def open_lines(bed, n):
    return np.memmap(bed, np.uint8, "r", offset=3).reshape(-1, -(-n // 4))


def lasso_objective(bed, y, covariates, x, lam):
    """With the best intercept and coefficients of the covariates for this x."""
    lines, residual = open_lines(bed, len(y)), y.copy()
    for j in np.flatnonzero(x):
        calls = unpack(lines[j : j + 1], len(y))[0]
        residual -= x[j] * np.where(calls < 0, calls[calls >= 0].mean(), calls)
    free = np.c_[np.ones(len(y)), covariates]
    residual -= free @ np.linalg.lstsq(free, residual, rcond=None)[0]
    return residual @ residual / 2 + lam * np.abs(x).sum()
