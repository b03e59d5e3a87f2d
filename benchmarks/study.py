"""A genetic study: scans of packed genotypes, the cost of covariates and gaps, and a whole biobank.

`biobank` runs only when it is named. It needs 7 GB of disk under TMPDIR. If ADELIE_PYTHON names a Python that
has adelie, that solves the same path, in about 14 GB of memory.
"""

import argparse
import os
import statistics
import subprocess
import time
from functools import partial
from pathlib import Path

import numpy as np
from cohort import lasso_objective, write_cohort
from common import evict, in_child, median_seconds, scratch, show
from threadpoolctl import threadpool_limits

import bpiree_dist as bp
from bpiree_dist.data.inputs import load_matrix

LASSO = {"penalty": bp.L1(), "intercept": True, "progress": False}


def in_turns(jobs, rounds):
    """The median seconds of each (function, preparation). Taking turns spreads a slow spell over them all."""
    times = [[median_seconds(job, 1, False, before) for job, before in jobs.values()] for _ in range(rounds)]
    return dict(zip(jobs, map(statistics.median, zip(*times, strict=True)), strict=True))


def scan(matrix, residuals):
    products = []
    for index in range(matrix.n_blocks):
        if index + 1 < matrix.n_blocks:
            matrix.prefetch(index + 1)
        with matrix.block(index) as block:
            products.append(block.correlate(residuals))
    return np.hstack(products)


def scans(folder, n=20_000, q=50_000):
    """On one thread. int8 cannot hold a missing call, so it has no counterpart of the last row."""
    write_cohort(whole := folder / "whole.bed", n, q, missing=0)
    write_cohort(holed := folder / "holed.bed", n, q)
    paths = {"int8 store": folder / "int8", "genotype store": folder / "genotype"}
    for path in paths.values():
        bp.convert(whole, path, dtype=path.name, progress=False)
    paths |= {".bed": whole, ".bed, 1% missing": holed}
    residuals, jobs, products = np.random.default_rng(0).standard_normal((16, n)), {}, []
    for name, path in paths.items():
        source = bp.read(path, impute="mean") if path.suffix else path
        matrix = load_matrix(source, 2 << 30).for_run(256 << 20)
        products.append(scan(matrix, residuals))
        jobs[name, "cold"] = partial(scan, matrix, residuals[:1]), partial(evict, path)
        jobs[name, "warm"] = partial(scan, matrix, residuals[:1]), None
        jobs[name, "warm, 16 residuals"] = partial(scan, matrix, residuals), None
    np.testing.assert_allclose(products[1:3], [products[0]] * 2, atol=1e-7)
    with threadpool_limits(1):
        seconds = in_turns(jobs, 5)
    for (name, how), taken in seconds.items():
        speed = seconds["int8 store", how] / taken
        print(f"{name}, {how}: {taken / (n * q) * 1e9:.3f} ns an entry, {speed:.2f} times the speed of int8")


def costs(folder, n=20_000, q=20_000, tasks=6):
    """Each path has 20 values of λ, down to 0.25 of its own λ_max."""
    traits, covariates = write_cohort(bed := folder / "cohort.bed", n, q, tasks=tasks)
    holed = np.where(np.random.default_rng(0).random(traits.shape) < 0.3, np.nan, traits)
    A, paths = bp.read(bed, impute="mean"), {}

    def follow(name, B, **options):
        paths[name] = bp.solve_path(A, B, n_lams=20, lam_min_ratio=0.25, **LASSO, **options)
        assert paths[name].converged

    variants = {
        "plain": {"B": traits},
        "12 covariates": {"B": traits, "covariates": covariates},
        "30% gaps in each task": {"B": holed, "drop_missing": "per_task"},
    }
    bp.solve_path(A, traits, n_lams=3, lam_min_ratio=0.7, covariates=covariates, **LASSO)  # load the kernels
    seconds = in_turns({name: (partial(follow, name, **own), None) for name, own in variants.items()}, 3)
    for name, path in paths.items():
        print(
            f"{name}: {seconds[name]:.2f} s, {seconds[name] / seconds['plain']:.2f} times the plain fit; "
            f"{path.passes:.1f} passes, {path[-1].nonzeros:,} nonzeros"
        )


def follow_biobank(bed, y, covariates, most, memory):
    A = bp.read(bed, impute="mean")
    path = bp.solve_path(A, y, covariates=covariates, max_nonzeros=most, memory=memory, **LASSO)
    assert path.converged
    return path.lams, path[-1].x, path.passes


def biobank(folder, scale=1.0):
    """Our time includes opening the .bed, from a cold disk. adelie's leaves out converting and loading it."""
    n, q, began = round(100_000 * scale), 50 * round(4_000 * scale), time.perf_counter()
    traits, covariates = write_cohort(bed := folder / "cohort.bed", n, q)
    y = traits[:, 0].copy()
    evict(bed)
    print(f"{n:,} × {q:,} written in {time.perf_counter() - began:.0f} s", flush=True)
    (lams, x, passes), seconds, peak = in_child(follow_biobank, bed, y, covariates, q // 40, "2GB")
    print(
        f"ours: {seconds:.1f} s, {peak / 1e6:.0f} MB, {passes:.2f} passes, {len(lams)} values of λ, "
        f"{np.count_nonzero(x):,} nonzeros",
        flush=True,
    )
    if python := os.environ.get("ADELIE_PYTHON"):
        np.savez(exchange := folder / "exchange.npz", y, covariates, lams)
        subprocess.run(
            [python, Path(__file__).with_name("study_adelie.py"), bed, exchange, "1e-7"], check=True
        )
        their_x, their_seconds, their_peak = np.load(exchange).values()
        print(f"adelie: {their_seconds:.1f} s, {their_peak / 1e6:.0f} MB, {(their_x != 0).sum():,} nonzeros")
        ours, theirs = (lasso_objective(bed, y, covariates, each, lams[-1]) for each in (x, their_x))
        show("its last objective ÷ ours − 1", theirs / ours - 1)
        show("its time ÷ ours", their_seconds / seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="scans|costs|biobank", default=["scans", "costs"])
    parser.add_argument("--scale", type=float, default=1.0, help="of biobank's people, variants and nonzeros")
    options = parser.parse_args()
    parts = {
        "scans": (scans, 2e9),
        "costs": (costs, 2e8),
        "biobank": (partial(biobank, scale=options.scale), 7e9 * options.scale**2),
    }
    if unknown := set(options.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    for part, room in map(parts.get, options.parts):
        with scratch(room) as folder:
            part(folder)


if __name__ == "__main__":
    main()
