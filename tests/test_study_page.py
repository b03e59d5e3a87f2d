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

# The variants with an effect lie on X, Y and MT. A third of the people have parents in the cohort.
CHROMOSOMES = [*"111", *["X"] * 4, "Y", *["MT"] * 11, *["26"] * 11]
SEXES = np.resize([1, 2, 1, 2, 0], 360)
G[(G == 1) & ((SEXES == 1)[:, None] | (np.arange(30) >= 7)) & (np.arange(30) % 4 == 3)] = 2


def write_cohort(stem, rows, order, is_swapped):
    calls = 2 - G[rows] if is_swapped else G[rows]
    write_bed(stem, calls[:, order])
    alleles = "G A" if is_swapped else "A G"
    stem.with_suffix(".bim").write_text(
        "".join(f"{CHROMOSOMES[j]} v{j} 0 {j + 1} {alleles}\n" for j in order)
    )
    people = [
        f"{family} {name} {'0 0' if i % 3 else 'father mother'} {SEXES[i]} -9\n"
        for i, (family, name) in enumerate(PEOPLE.to_numpy())
    ]
    stem.with_suffix(".fam").write_text("".join(people[rows]))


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
    folder = tmp_path_factory.mktemp("study")
    write_cohort(folder / "genotypes", OLD, range(30), is_swapped=False)
    write_cohort(folder / "new", NEW, range(29, -1, -1), is_swapped=True)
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
    assert {command.split()[0] for command in COMMANDS} == {"bpiree", "awk", "plink2", "plink1.9"}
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
    run(("awk", "plink2"), folder)
    sums = pd.read_csv(folder / "scores.sscore", sep="\t")[["height_SUM", "weight_SUM"]]
    np.testing.assert_allclose(sums, genetic_part(bp.load_result(folder / "fit.result").best), atol=1e-4)


@pytest.mark.skipif(not shutil.which("plink1.9"), reason="needs PLINK 1.9")
def test_the_older_plink_gets_the_same_scores(folder):
    run(("awk", "plink1.9"), folder)
    sums = pd.read_csv(folder / "height.profile", sep=r"\s+").SCORESUM
    np.testing.assert_allclose(
        sums, genetic_part(bp.load_result(folder / "fit.result").best)[:, 0], atol=1e-4
    )


def test_python_gets_the_same_predictions(folder, monkeypatch):
    monkeypatch.chdir(folder)
    exec(re.search(r"```py\n(.*?)```", PAGE, re.S)[1], names := {"bp": bp})
    np.testing.assert_allclose(names["predictions"], pd.read_csv("predictions.tsv", sep="\t").iloc[:, 1:])
