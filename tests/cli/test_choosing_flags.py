"""Choosing a model from the command line, and the files and pictures of its outcomes."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers.truth import regression

import bpiree_dist as bp
from bpiree_dist.cli import main

A, b, x = regression(n=120, q=40, k=3, noise=0.3)
TRUE = np.flatnonzero(x)
LEAST_SQUARES = np.linalg.lstsq(np.c_[A[:, TRUE], np.ones(120)], b)[0][:3]


@pytest.fixture
def bpiree(tmp_path, monkeypatch, capsys):
    """Runs a command line beside A.npy and b.npy, and gives all that it printed."""
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("b.npy", b)

    def run(line, code=0):
        with pytest.raises(SystemExit) as ending:
            main(line.split())
        assert ending.value.code == code
        printed = capsys.readouterr()
        return printed.out + printed.err * bool(code)

    return run


@pytest.mark.filterwarnings("default::bpiree_dist.errors.ConvergenceWarning")
def test_targets(bpiree):
    found = json.loads(bpiree("solve A.npy b.npy --penalty l1 --noise 0.4 --json"))
    assert (2 * found["loss"] / 120) ** 0.5 == pytest.approx(0.4, rel=1e-5)
    assert "nonzeros=5" in bpiree("solve A.npy b.npy --penalty l0 --nonzeros 5 --table five.csv")
    assert len(pd.read_csv("five.csv")) == 5
    assert "cannot be reached" in bpiree("solve A.npy b.npy --noise 0.01 --out far.result", code=3)
    assert bp.load_result("far.result").status is bp.Status.OUT_OF_REACH


def test_each_task_has_its_own_target(bpiree):
    pd.DataFrame({"near": b, "far": b}).to_csv("B.csv", index=False)
    pd.DataFrame({"ID": ["far", "near"], "size": [1, 4]}).to_csv("sizes.csv", index=False)
    for number, sizes in enumerate(("4,1", "sizes.csv")):
        bpiree(f"solve A.npy B.csv --nonzeros {sizes} --out {number}.result")
        assert np.count_nonzero(bp.load_result(f"{number}.result").x, axis=0).tolist() == [4, 1]


@pytest.mark.parametrize(
    "choice", ["solve --nonzeros 3", "path --max-nonzeros 8 --select ebic", "cv --rule 1se"]
)
def test_a_choice_is_refitted(choice, bpiree):
    line = f"{choice} A.npy b.npy --intercept --refit --out fit.result --table fit.csv --checkpoint run"
    assert "ignore the selection" in bpiree(line)
    np.testing.assert_allclose(pd.read_csv("fit.csv").value, LEAST_SQUARES)
    assert "ignore the selection" in bpiree("info fit.result")
    assert "no penalty" in bpiree(line)  # it knows its own outputs


def test_out_of_fold_predictions_come_from_a_saved_cross_validation(bpiree):
    bpiree("cv A.npy b.npy --penalty l1 --patience none --intercept --out cv.result")
    bpiree("predict cv.result A.npy --out-of-fold --out z.npy")
    cv = bp.cross_validate(A, b, penalty=bp.L1(), patience=None, intercept=True)
    np.testing.assert_allclose(np.load("z.npy"), cv.predict_out_of_fold(A))


def test_stability(bpiree):
    line = "stability A.npy b.npy --nonzeros 3 --resamples 10 --out s.result --table s.csv --plot s.png"
    assert "At most 1.13 irrelevant" in bpiree(line)
    assert sorted(pd.read_csv("s.csv").feature) == TRUE.tolist()
    assert np.array_equal(bp.load_result("s.result").frequency, x != 0)
    assert len(json.loads(bpiree("info s.result --json"))["stable"]) == 3
    assert "predict nothing" in bpiree("predict s.result A.npy", code=2)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve A.npy b.npy --noise 1 --nonzeros 2", "only one"),
        ("solve A.npy b.npy --nonzeros 2.5", "nonzeros"),
        ("path A.npy b.npy --select cp", "--select"),
        ("path A.npy b.npy --refit", "--select"),
        ("cv A.npy b.npy --patience soon", "--patience"),
        ("stability A.npy b.npy", "--nonzeros"),
    ],
)
def test_bad_flags_are_named(line, cause, bpiree):
    assert cause in bpiree(line, code=2)


def test_the_pictures_show_the_criterion_and_the_frequencies(tmp_path):
    path = bp.solve_path(A, b, penalty=bp.L0(), max_nonzeros=8)
    [ax] = path.plot(tmp_path / "ebic.png", kind="ebic").axes
    np.testing.assert_allclose(ax.lines[0].get_xydata(), np.c_[path.sizes, path.criterion()])
    assert ax.lines[1].get_xdata() == 3
    stable = bp.stability_selection(A, b, penalty=bp.L1(), nonzeros=5, resamples=10)
    [ax] = stable.plot(tmp_path / "stable.png").axes
    assert [bar.get_width() for bar in ax.patches] == stable.table(0).frequency.tolist()
