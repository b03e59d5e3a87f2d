"""Every command of docs/study.md, on a simulated study."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers.genotypes import filled, holed, write_bed

import bpiree_dist as bp

PAGE = (Path(__file__).parents[1] / "docs" / "study.md").read_text("utf-8")
COMMANDS = "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.S)).replace("\\\n", "").splitlines()
G, OLD, NEW = holed(360, 30), slice(300), slice(300, None)
PEOPLE = pd.DataFrame({"FID": [f"f{i // 2}" for i in range(360)], "IID": [f"p{i}" for i in range(360)]})
RNG = np.random.default_rng(0)
COVARIATES = PEOPLE.assign(age=RNG.integers(30, 70, 360), centre=RNG.choice(["north", "south", "west"], 360))


def run(program, folder):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for command in (command for command in COMMANDS if command.startswith(program)):
        done = subprocess.run(
            command, shell=True, cwd=folder, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The new cohort has its variants in reverse, and counts the other allele."""
    folder, samples = tmp_path_factory.mktemp("study"), (PEOPLE.FID + " " + PEOPLE.IID).tolist()
    write_bed(folder / "genotypes", G[OLD], samples=samples[OLD])
    write_bed(folder / "new", 2 - G[NEW, ::-1], "G A", [f"v{j}" for j in range(30)][::-1], samples[NEW])
    shared = 0.1 * COVARIATES.age + 3 * (COVARIATES.centre == "west") + RNG.normal(0, 0.3, 360)
    traits = PEOPLE.assign(height=shared + 2 * filled(G)[:, 3], weight=shared - filled(G)[:, 7:9].sum(axis=1))
    for name in ("height", "weight"):
        traits.loc[RNG.random(360) < 0.3, name] = np.nan
    tables = {"traits": traits[OLD], "covariates": COVARIATES[OLD], "new_covariates": COVARIATES[NEW]}
    for name, table in tables.items():
        table.sample(frac=1, random_state=0).to_csv(
            folder / f"{name}.tsv", sep="\t", index=False, na_rep="NA"
        )
    run("bpiree", folder)
    return folder


def genetic_part(fit):
    return np.where(np.isnan(G[NEW]), np.nanmean(G[OLD], axis=0), G[NEW]) @ fit.x


def test_the_commands_find_the_effects_and_predict(folder):
    assert {command.split()[0] for command in COMMANDS} == {"bpiree", "plink2"}
    cv = bp.load_result(folder / "fit.result")
    fit = cv.best
    assert len(cv.compared) == 2
    np.testing.assert_allclose(fit.x[[3, 7, 8]], [[2, 0], [0, -1], [0, -1]], atol=0.15)
    effects = dict(zip(fit.covariate_names, fit.covariate_coefficients, strict=True))
    expected = genetic_part(fit) + fit.intercept + np.outer(COVARIATES.age[NEW], effects["age"])
    expected += [effects[f"centre={centre}"] for centre in COVARIATES.centre[NEW]]
    np.testing.assert_allclose(pd.read_csv(folder / "predictions.tsv", sep="\t").iloc[:, 1:], expected)
    bp.verify(bp.open_matrix(folder / "genotypes.zarr"))


@pytest.mark.skipif(not shutil.which("plink2"), reason="needs PLINK 2")
def test_plink_gets_the_same_scores(folder):
    run("plink2", folder)
    sums = pd.read_csv(folder / "scores.sscore", sep="\t")[["height_SUM", "weight_SUM"]]
    np.testing.assert_allclose(sums, genetic_part(bp.load_result(folder / "fit.result").best), atol=1e-4)


def test_python_gets_the_same_predictions(folder, monkeypatch):
    monkeypatch.chdir(folder)
    exec(re.search(r"```py\n(.*?)```", PAGE, re.S)[1], names := {"bp": bp})
    np.testing.assert_allclose(names["predictions"], pd.read_csv("predictions.tsv", sep="\t").iloc[:, 1:])
