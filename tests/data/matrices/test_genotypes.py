"""Packed genotypes give what their filled-in values give in plain NumPy, from every kind of file."""

import os
import pickle
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from helpers.genotypes import filled, holed, write_bed
from helpers.gram import grow_gram

import bpiree_dist as bp
from bpiree_dist.core.designs import loops
from bpiree_dist.core.runner import Runner
from bpiree_dist.data.inputs import load_matrix
from bpiree_dist.data.matrices.genotype_block import GenotypeBlock, pack
from bpiree_dist.data.stores.packing import filled_block
from bpiree_dist.model.block import in_turn

G = holed(61, 23)
Y = filled(G)[:, [1, 5, 20]] @ [2.0, -1.0, 1.0] + np.cos(np.arange(61))
FIT = {"penalty": bp.L1(), "lam": 3, "intercept": True}
SAMPLE = Path(__file__).parents[1] / "stores" / "format_2" / "genotypes.zarr"


def close(found, wanted):
    np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-9)


@pytest.fixture(params=[True, False], ids=["AVX2", "plain"])
def arithmetic(request):
    if request.param and not loops.HAS_AVX2:
        pytest.skip("needs AVX2")
    loops.use_avx2(request.param)
    yield
    loops.use_avx2(True)


@pytest.mark.parametrize(("n", "share"), [(1, 0), (258, 0), (1023, 0.3), (9001, 0.01)])
def test_arithmetic(n, share, arithmetic):
    rng, calls = np.random.default_rng(n), holed(n, 13, share)
    calls[:, 3], calls[:, 4] = 2, np.nan if share else 0
    lines = pack(calls)
    lines[:, -1] |= 0x55 << 2 * (n % 4 or 4) & 255  # PLINK does not promise zeros beyond the last sample
    block, A = filled_block(lines, n), filled(calls)
    close(block.dense(), A)
    np.testing.assert_array_equal(block.with_gaps().values, calls)
    indices, centre = np.array([7, 0, 3, 12, 7, 4, 9]), rng.random(7)
    centred = A[:, indices] - centre
    for m in (1, 3, 20):
        vectors, x = rng.normal(size=(m, n)), rng.normal(size=(m, 7)) * (rng.random((m, 7)) < 0.7)
        close(block.correlate(vectors), vectors @ A)
        close(block.design.py_correlate(indices, centre, vectors, runner=Runner(in_turn)), vectors @ centred)
        close(block.design.py_combine(indices, centre, x, runner=Runner(in_turn)), x @ centred.T)
        close(
            block.design.py_power_sums(None, A[0], vectors, 3)[1:],
            [vectors @ np.abs(A - A[0]) ** p for p in (2, 3)],
        )
    for weights in (np.ones(n), 0.5 * (np.arange(n) % 3 < 2), rng.random(n) ** 4):
        mean, spread = block.moments(weights)
        close([mean, spread], [weights @ A / weights.sum(), weights @ (A - mean) ** 2])
        assert spread[3] == spread[4] == 0
        gram, wanted = np.empty((7, 7)), centred.T * weights @ centred
        grow_gram(block.design, indices[:3], centre[:3], weights, gram[:3, :3], 0, True, in_turn)
        grow_gram(block.design, indices, centre, weights, gram, 3, True, in_turn)
        close(gram, wanted)
        grow_gram(block.design, indices, centre, weights, gram, 0, False, in_turn)
        assert np.abs(gram - wanted).max() < 0.01 * wanted.max()


@pytest.mark.parametrize(("n", "share"), [(2053, 0.002), (12_290, 0.02), (700, 0.5)])
def test_gaps_in_many_columns_are_summed_row_by_row(n, share):
    rng, calls = np.random.default_rng(n), holed(n, 420, share)
    calls[:, 5], calls[-40:, 6], calls[:, 7] = np.nan, np.nan, 1
    block, A, order = filled_block(pack(calls), n), filled(calls), rng.permutation(420)
    vectors, centre = rng.normal(size=(9, n)), rng.random(420)
    close(block.correlate(vectors), vectors @ A)
    close(block.moments(vectors[0] ** 2)[0], np.average(A, 0, vectors[0] ** 2))
    centred, levels = A[:, order] - centre, rng.integers(0, 128**2, n)
    levels[0] = 128**2 - 1
    for weights, exact in ((np.ones(n), True), (1.0 * (levels % 5 > 0), True), ((levels / 1e4) ** 2, False)):
        gram = np.empty((420, 420))
        grow_gram(block.design, order[:230], centre[:230], weights, gram[:230, :230], 0, exact, in_turn)
        grow_gram(block.design, order, centre, weights, gram, 230, exact, in_turn)
        if not exact and n >= 1024:
            weights = block.design.py_rounded_weights(weights)
        close(gram, centred.T * weights @ centred)


def chromosomes(folder):
    names = [f"v{j}" for j in range(23)]
    parts = {"a": slice(9), "b": slice(9, 10), "c": slice(10, 23)}
    return [write_bed(folder / stem, G[:, part], variants=names[part]) for stem, part in parts.items()]


def as_pgen(folder):
    pytest.importorskip("pgenlib")
    if not shutil.which("plink2"):
        pytest.skip("needs plink2")
    write_bed(folder / "g", G)
    subprocess.run(
        ["plink2", "--bfile", "g", "--make-pgen", "--out", "g", "--memory", "640"],
        cwd=folder,
        check=True,
        capture_output=True,
    )
    return folder / "g.pgen"


def as_csv(folder):
    pd.DataFrame(G).add_prefix("v").to_csv(folder / "g.csv", index=False)
    return folder / "g.csv"


FILES = {
    "bed": lambda folder: write_bed(folder / "g", G),
    "list": chromosomes,
    "pgen": as_pgen,
    "csv": as_csv,
}


@pytest.mark.parametrize("write", FILES.values(), ids=FILES)
@pytest.mark.parametrize("stored", [None, {}, {"compression": "zstd"}])
def test_a_fit_equals_that_on_filled_values(write, stored, tmp_path):
    how, source = {"impute": "mean", "dtype": "genotype"}, write(tmp_path)
    if stored is None:
        A = bp.read(source, **how)
    else:
        A = bp.convert(source, tmp_path / "g.zarr", block_columns=5, **how, **stored)
        bp.verify(A)
    block = pickle.loads(pickle.dumps(load_matrix(A, 1 << 30))).columns(np.array([0, 8, 9, 10, 22]))
    assert isinstance(block, GenotypeBlock)
    assert block.nbytes == 5 * 16
    wanted = bp.solve(filled(G), Y, **FIT)
    fit = bp.solve(A, Y, method=bp.WorkingSet(pool_size=2), **FIT)
    np.testing.assert_allclose(fit.x, wanted.x, atol=1e-6)
    np.testing.assert_allclose(fit.predict(source), wanted.predict(filled(G)), atol=1e-6)
    assert fit.feature_names == [f"v{j}" for j in range(23)]


def test_the_papers_method_reads_them_too(tmp_path):
    options = FIT | {"method": bp.BPIREe(blocks=3), "tol": 1e-9}
    fit = bp.solve(bp.read(write_bed(tmp_path / "g", G), impute="mean"), Y, **options)
    np.testing.assert_allclose(fit.x, bp.solve(filled(G), Y, **FIT).x, atol=1e-5)


def test_the_sample_of_format_2_opens_and_zarr_reads_it(tmp_path):
    store = bp.open_matrix(SAMPLE)
    bp.verify(store)
    calls = np.array([[2, 0, 1], [1, np.nan, 1], [0, 2, 1], [np.nan, 2, 1], [1, 0, 0]])
    close(store.columns(np.arange(3)).dense(), filled(calls))
    codes = (
        zarr.open_group(SAMPLE, mode="r")["A"][:][np.arange(5) // 4] >> 2 * (np.arange(5) % 4)[:, None] & 3
    )
    np.testing.assert_array_equal(np.array([2, np.nan, 1, 0])[codes], calls)
    plain = bp.convert(store, tmp_path / "plain.zarr")
    close(plain.columns(np.arange(3)).dense(), filled(calls))
    assert (store.manifest.format, plain.manifest.format) == (2, 1)


def test_damage_to_a_store_is_found(tmp_path):
    store = bp.convert(G, tmp_path / "g.zarr", dtype="genotype", impute="mean")
    chunk = tmp_path / "g.zarr/A/c/0/0"
    chunk.write_bytes(chunk.read_bytes()[::-1])
    with pytest.raises(bp.StoreError, match="fails its checksum"):
        bp.solve(store, Y, **FIT)


def test_refusals(tmp_path):
    bed, (a, b, _) = write_bed(tmp_path / "g", G), chromosomes(tmp_path)
    for refused in (
        lambda: bp.solve(bed, Y, **FIT),
        lambda: bp.convert(bed, tmp_path / "s", dtype="genotype"),
    ):
        with pytest.raises(bp.InputError, match=r"g.bed has a missing value.*'p\d+'.*'v0'.*--impute mean"):
            refused()
    with pytest.raises(bp.InputError, match=r"0, 1 or 2, but .* has 0.5 at row 1, column 0"):
        bp.convert(np.array([[1.0], [0.5]]), tmp_path / "s", dtype="genotype")
    with pytest.raises(bp.InputError, match="names one twice"):
        bp.solve([a, b, a], Y, **FIT)
    write_bed(tmp_path / "b", G[:, :1], samples=[f"p{i} p{i}" for i in range(61)][::-1])
    with pytest.raises(bp.InputError, match=r"row 0 is 'p0 p0' in .*a.bed and 'p60 p60' in .*b.bed"):
        bp.solve([a, b], Y, **FIT)
    bp.solve(A := bp.read(bed, impute="mean"), Y, **FIT)
    os.truncate(bed, 20)
    with pytest.raises(bp.InputError, match="has changed since it was opened"):
        bp.solve(A, Y, **FIT)
