"""The generators follow the paper, its comparisons hold, and `reproduce` writes what it promises."""

import json

import numpy as np
import pytest
from matplotlib.image import imread

import bpiree_dist as bp
from bpiree_dist.paper.experiments import EXPERIMENTS, Record
from bpiree_dist.paper.problems import example_1, example_2
from bpiree_dist.paper.report import table
from bpiree_dist.paper.reproduce import reproduce


def test_example_2_is_as_the_paper_describes():
    example = example_2(3)
    assert (example.A.shape, example.B.shape, example.blocks) == ((100, 500), (100, 50), 10)
    np.testing.assert_allclose(np.linalg.norm(example.A, axis=0), 1)
    assert set(np.count_nonzero(example.x_true, axis=0)) == {10}
    assert np.std(example.B - example.A @ example.x_true) == pytest.approx(1e-3, rel=0.05)
    assert np.array_equal(example.B, example_2(3).B) and not np.array_equal(example.B, example_2(4).B)


def test_the_ill_conditioned_matrix_has_the_printed_singular_values():
    printed, scaled = (example_1(0, kind, n=40, q=120).A for kind in ("ill-unscaled", "ill"))
    np.testing.assert_allclose(np.linalg.svd(printed, compute_uv=False)[::-1], 1e-4 + np.arange(40) / 10)
    np.testing.assert_allclose(scaled, printed / np.linalg.norm(printed, axis=0))


@pytest.mark.parametrize(
    ("example", "methods"),
    [
        (example_1(n=200, q=600), [bp.BPIREe(1), bp.IRL1e1(), bp.IRL1()]),
        (example_2(eps=0.01, tasks=10), [bp.BPIREe(10), bp.PIREAU(10), bp.PIREPS(10)]),
    ],
)
def test_extrapolation_saves_sweeps(example, methods):
    ours, *others = (
        bp.solve(example.A, example.B, penalty=example.penalty, lam=example.lam, method=m) for m in methods
    )
    assert ours.sweeps < min(150, *(other.sweeps for other in others))
    assert example.error(ours.x) < 0.025
    assert ours.objective == pytest.approx(example.objective(ours.x), rel=1e-10)


def test_a_table_sets_medians_beside_the_papers_numbers():
    experiment = EXPERIMENTS["smoothing"]
    runs = [(10, 0.3, True), (90, 0.1, True), (20, 0.8, False)]
    records = [
        Record(case.name, "M", seed, sweeps, 2.0, error, 7.0, 8.0, converged)
        for case in experiment.cases
        for seed, (sweeps, error, converged) in enumerate(runs)
    ]
    text = table(experiment, records)
    assert "| sweeps | 20 (1 not converged) |" in text
    assert "| 3.0e-1 (1.0e-1 to 8.0e-1) |\n|  | error in the paper | 1.29e-2 |" in text


def test_reproduce_writes_tables_and_figures_and_overwrites_nothing(tmp_path):
    lines = []
    written = reproduce(tmp_path / "out", seeds=1, quick=True, log=lines.append)
    assert [path.name for path in written] == [
        "tables.md",
        "runs.json",
        *(f"figure{k}.png" for k in range(1, 5)),
    ]
    runs = json.loads(written[1].read_text())["runs"]
    assert sum(map(len, runs.values())) == len(lines) == 3 * 4 + 2 * 4 + 2 * 3
    assert "| BPIREe | PIRE-AU | PIRE-PS | default |" in written[0].read_text(encoding="utf-8")
    assert all(imread(path).std() > 0.05 for path in written[2:])
    with pytest.raises(bp.InputError, match="not an empty folder"):
        reproduce(tmp_path / "out", quick=True)
    with pytest.raises(bp.InputError, match="seeds"):
        reproduce(tmp_path / "other", seeds=0)
