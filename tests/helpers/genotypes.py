"""PLINK files, written without a library."""

import numpy as np


def write_bed(stem, G, alleles="A G", variants=None, samples=None, phenotypes=None):
    """G counts the first allele, with NaN for a missing call. A sample is "family individual"."""
    n, q = G.shape
    bits = np.zeros((q, -(-n // 4) * 4, 2), np.uint8)
    bits[:, :n, 0], bits[:, :n, 1] = (np.isnan(G) | (G == 0)).T, (G < 2).T
    packed = np.packbits(bits.reshape(q, -1), axis=1, bitorder="little")
    stem.with_suffix(".bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())
    people = zip(samples or [f"p{i} p{i}" for i in range(n)], phenotypes or [-9] * n, strict=True)
    stem.with_suffix(".fam").write_text("".join(f"{who} 0 0 1 {value}\n" for who, value in people))
    pairs = [alleles] * q if isinstance(alleles, str) else alleles
    lines = zip(variants or [f"v{j}" for j in range(q)], pairs, strict=True)
    stem.with_suffix(".bim").write_text("".join(f"1 {name} 0 1 {pair}\n" for name, pair in lines))
    return stem.with_suffix(".bed")


def study(n=60, q=8):
    """Genotypes, and a trait that uses variants 1 and 5."""
    rng = np.random.default_rng(0)
    G = rng.binomial(2, 0.4, (n, q)).astype(float)
    return G, (2 * G[:, 1] - G[:, 5] + 0.1 * rng.standard_normal(n)).round(3)


def holed(n, q, share=0.05):
    """Genotypes with this share of the calls missing."""
    rng = np.random.default_rng(1)
    return np.where(rng.random((n, q)) < share, np.nan, rng.binomial(2, rng.uniform(0.2, 0.8, q), (n, q)))


def filled(G):
    """Each gap has its column's mean, or 0 where there is none."""
    return np.where(np.isnan(G), np.nansum(G, axis=0) / np.maximum((G == G).sum(axis=0), 1), G)
