import inspect
import io
import json
import os
import signal
import subprocess
import sys
from dataclasses import fields
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from helpers.front import LOOPBACK, made_result, regression, run_python
from matplotlib.image import imread

import bpiree_dist as bp
from bpiree_dist.cli import app, fitting, main, stores
from bpiree_dist.data.readers.options import KEYWORDS
from bpiree_dist.fitting.options import Options

A, b = regression()
FRAME = pd.DataFrame(A, index=[f"s{row}" for row in range(40)]).add_prefix("g")


class Ended(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def bpiree(tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds A.npy, b.npy and data.csv."""
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)
    np.save("b.npy", b)
    FRAME.assign(y=b).to_csv("data.csv")

    def run(line, code=0):
        with pytest.raises(SystemExit) as ending:
            main(line.split())
        ended = Ended(ending.value.code, *capsys.readouterr())
        assert ended.code == code, ended.err
        return ended

    return run


def test_every_keyword_has_a_flag():
    def flags(command):
        return {parameter.name for parameter in app._flags_of(command)}

    reading = set(KEYWORDS)
    shared = {field.name for field in fields(Options)} - {"callback", "client"} | reading
    pairs = {fitting.solve: bp.solve, fitting.path: bp.solve_path, fitting.cv: bp.cross_validate}
    for command, function in pairs.items():
        own = set(inspect.signature(function).parameters) - {"A", "B", "options"}
        assert not (own | shared | {f"b_{name}" for name in reading}) - flags(command)
    for part in (bp.WorkingSet, bp.BPIREe, bp.PIREPS, bp.Lp, bp.ElasticNet, bp.SCAD, bp.Huber, bp.Cauchy):
        assert not set(inspect.signature(part).parameters) - {"record_steps"} - flags(fitting.solve)
    assert not reading - flags(stores.convert)


@pytest.mark.parametrize("command", ["", *(command.__name__ for command in app._COMMANDS)])
def test_help(command, bpiree):
    assert "Usage" in bpiree(f"{command} --help").out


def test_help_and_version_import_no_numpy(tmp_path):
    for flag, shown in (("--help", "reproduce"), ("--version", bp.__version__)):
        done = run_python(["-X", "importtime", "-m", "bpiree_dist", flag], tmp_path)
        assert shown in done.stdout and "typer" in done.stderr and "numpy" not in done.stderr


def test_from_a_table_to_a_store_a_fit_and_predictions(bpiree):
    assert "header on line 1" in bpiree("convert data.csv A.zarr --target y --block-columns 10").err
    assert bpiree("info A.zarr --json").json["shape"] == bpiree("info A.npy --json").json["shape"] == [40, 25]
    assert bpiree("verify A.zarr --json").json["intact"]
    ended = bpiree("solve A.zarr --lam 2 --intercept --out R --table t.csv --plot p.png --json")
    wanted = bp.solve(A, b, penalty=bp.Lp(0.5), lam=2, intercept=True)
    assert ended.json["objective"] == pytest.approx(wanted.objective, rel=1e-9) and "passes=" in ended.err
    assert ended.json == bpiree("info R --json").json
    assert pd.read_csv("t.csv").feature.tolist() == ["g1", "g4", "g7"] and "g7" in bpiree("info R").out
    assert imread("p.png").std() > 0.05
    predicted = pd.read_csv(io.StringIO(bpiree("predict R data.csv --ignore y").out), index_col="id")
    assert predicted.index.equals(FRAME.index)
    np.testing.assert_allclose(predicted.y, A @ wanted.x + wanted.intercept, atol=1e-6)
    bpiree("predict R A.npy --out z.npy")
    np.testing.assert_allclose(np.load("z.npy").ravel(), predicted.y)


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("--penalty lp --p 0.3 --eps 0.01 --positive", {"penalty": bp.Lp(0.3, 0.01), "positive": True}),
        ("--penalty log --eps 0.2 --standardize", {"penalty": bp.Log(0.2), "standardize": True}),
        (
            "--penalty l1 --bounds -0.1,inf --sum-to 1 --l2 3",
            {"penalty": bp.L1(), "bounds": (-0.1, None), "sum_to": 1, "l2": 3},
        ),
        ("--penalty elastic-net --l1-ratio 0.7", {"penalty": bp.ElasticNet(0.7)}),
        (
            "--no-search --pool-size 7",
            {"penalty": bp.Lp(0.5), "method": bp.WorkingSet(search=False, pool_size=7)},
        ),
        ("--penalty scad --gamma 4 --loss cauchy --scale 5", {"penalty": bp.SCAD(4), "loss": bp.Cauchy(5)}),
        ("--penalty l1 --rows --loss huber --delta 2", {"penalty": bp.Rows(bp.L1()), "loss": bp.Huber(2)}),
        ("--penalty l1 --method pire-ps --blocks 2", {"penalty": bp.L1(), "method": bp.PIREPS(blocks=2)}),
        (
            "--penalty mcp --gamma 4 --method bpiree --extrapolation theory --method-gamma 2 --delta 0.5 "
            "--blocks 3 --schedule random --period 9 --seed 4",
            {
                "penalty": bp.MCP(4),
                "method": bp.BPIREe(3, "random", 9, "theory", gamma=2.0, delta=0.5),
                "seed": 4,
            },
        ),
    ],
)
def test_flags_mean_what_the_keywords_mean(flags, keywords, bpiree):
    ended = bpiree(f"solve A.npy b.npy --lam 2 --json --no-progress {flags}")
    wanted = bp.solve(A, b, lam=2, **keywords)
    assert ended.json["objective"] == pytest.approx(wanted.objective, rel=1e-12)
    assert ended.json["settings"]["method"] == wanted.settings["method"] and "passes=" not in ended.err


def test_files_of_constraints_are_paired_by_name(bpiree):
    rng = np.random.default_rng(0)
    tasks = FRAME[["g7", "g2", "g4"]]
    allowed = pd.DataFrame(rng.integers(0, 2, (25, 3)), FRAME.columns, tasks.columns)
    bounds = pd.DataFrame({"lower": -0.1 * rng.random(25), "upper": np.inf}, FRAME.columns)
    lams = pd.Series([1.0, 0.0, 3.0], tasks.columns, name="lam")
    factors = pd.Series([np.inf, *np.ones(24)], FRAME.columns, name="factor")
    FRAME.to_csv("A.csv")
    tasks.to_csv("B.csv")
    for name, table in {"m": allowed.iloc[:, ::-1], "b": bounds, "l": lams, "f": factors}.items():
        table[::-1].to_csv(f"{name}.csv")
    flags = "--penalty l1 --exclude self --allowed m.csv --bounds b.csv --penalty-factor f.csv"
    bpiree(f"solve A.csv B.csv {flags} --lam l.csv --out R")
    options = {
        "exclude": "self",
        "allowed": allowed,
        "bounds": (bounds.lower, None),
        "penalty_factor": factors,
    }
    wanted = bp.solve(FRAME, tasks, penalty=bp.L1(), lam=lams, **options)
    np.testing.assert_allclose(bp.load_result("R").x, wanted.x, atol=1e-7)
    assert bpiree(f"solve A.csv B.csv {flags} --lam R --json").json["lam"] == lams.tolist()


def test_side_files_are_paired_by_name(bpiree):
    rng = np.random.default_rng(0)
    weights, factors = pd.Series(rng.random(40), FRAME.index), pd.Series(rng.random(25), FRAME.columns)
    weights[::-1].rename("w").to_csv("w.csv")
    factors[::-1].rename("f").to_csv("f.csv")
    line = (
        "solve data.csv --target y --penalty l1 --lam 2 --sample-weight w.csv --penalty-factor f.csv --json"
    )
    wanted = bp.solve(A, b, penalty=bp.L1(), lam=2, sample_weight=weights, penalty_factor=factors)
    assert bpiree(line + " --out R").json["objective"] == pytest.approx(wanted.objective)
    np.save("x.npy", wanted.x)
    np.save("blocks.npy", np.arange(25) % 3)
    for start in ("R", "x.npy"):
        warm = bpiree(f"{line} --x0 {start} --method bpiree --blocks blocks.npy").json
        assert warm["sweeps"] <= 2 and warm["objective"] == pytest.approx(wanted.objective)


def test_path_and_cv(bpiree):
    assert bpiree("path A.npy b.npy --penalty l1 --lams 1,10,3 --out P --json").json["lams"] == [10, 3, 1]
    assert "--point" in bpiree("predict P A.npy", code=2).err
    predicted = bpiree("predict P A.npy --point -1 --json").json["predictions"]
    np.testing.assert_allclose(predicted, A @ bp.solve(A, b, penalty=bp.L1(), lam=1).x, atol=1e-4)
    groups = np.arange(40) // 4
    pd.DataFrame({"family": [f"f{group}" for group in groups]}, index=FRAME.index).to_csv("groups.csv")
    found = bpiree("cv A.npy b.npy --n-lams 9 --folds 3 --rule 1se --groups groups.csv --out C --json").json
    wanted = bp.cross_validate(A, b, penalty=bp.Lp(0.5), n_lams=9, folds=3, rule="1se", groups=groups)
    np.testing.assert_allclose(found["mean_loss"], wanted.mean_loss)
    assert found["best"]["lam"] == bp.load_result("C").best.lam == pytest.approx(wanted.best.lam)
    assert "1se" in bpiree("info C").out and "converged" in bpiree("info P").out


def test_classes_keep_their_words_and_stay_text(bpiree):
    FRAME.assign(y=np.where(b > 0, "=high", "low")).to_csv("classes.csv")
    bpiree("solve classes.csv --target y --loss logistic --lam 0.01 --out R")
    predicted = pd.read_csv(io.StringIO(bpiree("predict R A.npy --kind class").out)).y
    assert (predicted == np.where(b > 0, "'=high", "low")).mean() > 0.9
    bpiree("predict R A.npy --kind probability --out p.parquet")
    assert (pd.read_parquet("p.parquet").y > 0.5).equals(predicted == "low")


def test_a_scheduler_does_the_work(bpiree):
    from distributed import Client

    bpiree("convert A.npy A.zarr --block-columns 10")
    local = bpiree("solve A.zarr b.npy --lam 2 --json").json
    with Client(n_workers=1, threads_per_worker=1, set_as_default=False, **LOOPBACK) as client:
        remote = bpiree(
            f"solve A.zarr b.npy --lam 2 --json --scheduler {client.cluster.scheduler_address}"
        ).json
        assert any(client.run(lambda: "bpiree_dist.data.stores.store" in sys.modules).values())
    assert remote["objective"] == pytest.approx(local["objective"], rel=1e-9)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("solve A.npy b.npy", "--lam or --lam-ratio"),
        ("solve A.npy b.npy --lam x", "--lam"),
        ("solve absent.npy b.npy --lam 1", "absent.npy"),
        ("solve A.npy b.npy --lam 1 --p 2", "p must be"),
        ("solve A.npy b.npy --lam 1 --penalty ridge", "elastic-net"),
        ("solve A.npy b.npy --lam 1 --penalty l1 --p 0.5", "--p cannot be used"),
        ("solve A.npy b.npy --lam 1 --schedule random", "--schedule cannot be used"),
        ("solve A.npy b.npy --lam 1 --method irl1 --blocks 3", "--blocks cannot be used"),
        ("solve A.npy b.npy --lam 1 --delta 1", "--delta cannot be used"),
        ("solve A.npy b.npy --lam 1 --checkpoint-every 1", "needs --checkpoint"),
        ("solve data.csv --target y --lam 1 --b-key k", "no B was given"),
        ("solve A.npy b.npy --lam 1 --penalty-factor b.npy", "--penalty-factor b.npy: it has 40 rows"),
        ("solve A.npy b.npy --lam 1 --sample-weight A.npy", "one column"),
        ("solve A.npy b.npy --lam 1 --out b.npy", "already exists"),
        ("solve A.npy b.npy --lam 1 --out R --table data.csv", "already exists"),
        ("solve A.npy b.npy --lam 1 --out t.csv --table ./t.csv", "different path"),
        ("path A.npy b.npy --out R --plot p.doc", "must end in"),
        ("path A.npy b.npy --out R --lams 1;2", "--lams must be"),
        ("cv A.npy b.npy --out absent/R", "does not exist"),
        ("predict A.npy A.npy", "not a saved result"),
        ("convert A.npy b.npy", "b.npy"),
        ("verify A.npy", "A.npy"),
        ("demo --out A.npy", "--out"),
    ],
)
def test_bad_input_names_its_cause_and_does_no_work(line, cause, bpiree):
    ended = bpiree(line, code=2)
    assert cause in ended.err and "passes=" not in ended.err and not ended.out
    assert sorted(os.listdir()) == ["A.npy", "b.npy", "data.csv"]
    np.testing.assert_array_equal(np.load("b.npy"), b)


@pytest.mark.filterwarnings("default::bpiree_dist.errors.ConvergenceWarning")
def test_not_converging_exits_with_3_and_still_writes(bpiree):
    ended = bpiree("solve A.npy b.npy --lam 0.1 --method bpiree --max-sweeps 2 --out R --json", code=3)
    assert ended.json["status"] == "max_sweeps" and "warning: Not converged" in ended.err
    assert not bp.load_result("R").converged


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_unwinds_without_a_traceback(number, bpiree):
    np.save("hard.npy", np.cumsum(np.random.default_rng(0).normal(size=(40, 4000)), axis=1))
    line = "solve hard.npy b.npy --lam 1e-6 --method irl1 --tol 0 --max-sweeps 1000000000 --out R"
    with subprocess.Popen(
        [sys.executable, "-m", "bpiree_dist", *line.split()],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # background jobs ignore it
    ) as process:
        next(line for line in process.stderr if "passes=" in line)
        process.send_signal(number)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 128 + number
    assert sorted(os.listdir()) == ["A.npy", "b.npy", "data.csv", "hard.npy"]


def test_the_demo_twice(bpiree):
    first = bpiree("demo --json").json
    assert (
        first["digits_recognised"] >= 90 and first["mean_images_used"] < 8 and first["relative_error"] < 0.25
    )
    assert imread(first["picture"]).std() > 0.1
    with open(first["picture"], "w") as file:
        file.write("mine")
    assert "run-2" in bpiree("demo").out
    assert os.path.getsize(first["picture"]) == 4


def test_reproduce(bpiree):
    files = bpiree("reproduce --quick --seeds 1 --out paper --json").json["files"]
    assert sorted(map(os.path.basename, files)) == sorted(os.listdir("paper")) and len(files) >= 5


def test_predict_lists_each_rows_top_tasks(bpiree):
    seen = pd.DataFrame([[1, 0, 0], [0, 2, 1]], ["ann", "bob"], ["=up", "jaws", "léon"])
    seen.to_csv("seen.csv")
    x = [[0, 0.5, 2], [1, 0, 0], [3, 0, 0]]
    made_result(x, intercept=np.zeros(3), feature_names=list(seen), task_names=list(seen)).save("fit")
    command = "predict fit seen.csv --top 2 --exclude-seen"
    lines = ['"id","rank","task","score"', '"ann",1,"léon",2.0', '"ann",2,"jaws",0.5', '"bob",1,"\'=up",5.0']
    assert bpiree(command).out.splitlines() == lines
    summary = bpiree(f"{command} --json").json
    assert (summary["items"], summary["scores"]) == ([[2, 1], [0, -1]], [[2, 0.5], [5, None]])
    for suffix in ("npy", "csv", "parquet"):
        bpiree(f"{command} --out top.{suffix}")
    assert np.load("top.npy").tolist() == [[(2, 2.0), (1, 0.5)], [(0, 5.0), (-1, -np.inf)]]
    assert Path("top.csv").read_text("utf-8-sig").splitlines() == lines
    assert pd.read_parquet("top.parquet").task.tolist() == ["léon", "jaws", "=up"]
    assert "needs --top" in bpiree("predict fit seen.csv --exclude-seen", 2).err
    assert "cannot go with --kind mean" in bpiree(f"{command} --kind mean", 2).err


def test_predict_writes_lines_of_very_many_tasks(bpiree):
    x = np.arange(20_000.0)[None]
    made_result(x, intercept=0.0).save("fit")
    np.save("two.npy", [[1.0], [-2.0]])
    header, *lines = bpiree("predict fit two.npy").out.splitlines()
    assert header.split(",") == [f'"task_{task}"' for task in range(20_000)]
    np.testing.assert_array_equal(np.loadtxt(lines, delimiter=","), [[1], [-2]] * x)
