"""A category is never a slope, and a level or a name is found however it is spelt."""

import unicodedata

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers.tables import AGE, FLAGS, FRAME, LASSO, PEOPLE, WHICH, G, Y, bed, close, plink_table, run, saved

import bpiree_dist as bp

INDICATORS = np.eye(4)[WHICH][:, 1:]
CODES = {
    "long": np.array([11001, 11002, 11003, 11010])[WHICH],
    "padded": np.array(["01", "1", "02", "10"])[WHICH],
    "stages": np.array(["1", "2", "3a", "3b"])[WHICH],
    "decimals": np.array(["1.1", "1.10", "2,5", "3"])[WHICH],
    "a word": np.array(["1", "2", "3", "X"])[WHICH],
}


@pytest.fixture(scope="module")
def truth():
    """The coefficients and the fitted values, with indicators made by hand."""
    fit = bp.solve(np.c_[G, INDICATORS], Y, penalty_factor=np.arange(9) < 6, **LASSO)
    return fit.x[:6], fit.predict(np.c_[G, INDICATORS])


@pytest.mark.parametrize("form", ["tsv", "parquet", "frame"])
@pytest.mark.parametrize("codes", CODES.values(), ids=CODES)
def test_declared_categories_and_the_levels_that_the_model_keeps(codes, form, truth, tmp_path):
    table = saved(plink_table(centre=codes), tmp_path, form)
    fit = bp.solve(FRAME, Y, covariates=bp.read(table, categorical=["centre"]), **LASSO)
    assert fit.covariate_names == [f"centre={code}" for code in sorted(set(map(str, codes)))]
    close(fit.x, truth[0])
    close(fit.predict(FRAME, covariates=table), truth[1])


def test_types_say_what_is_a_category(truth, tmp_path):
    table = pd.DataFrame({"centre": pd.Categorical(CODES["long"])})
    arrow = pa.table({"centre": pa.array(CODES["long"]).dictionary_encode()})
    pq.write_table(arrow, tmp_path / "arrow.parquet")
    for given in (
        saved(table, tmp_path, "parquet"),
        tmp_path / "arrow.parquet",
        arrow,
        table.centre.array,
        arrow.to_pandas(types_mapper=pd.ArrowDtype),
        bp.read(CODES["long"], categorical=0),
    ):
        close(bp.solve(G, Y, covariates=given, **LASSO).x, truth[0])


def test_an_array_of_objects_keeps_its_numbers():
    table = pd.DataFrame({"age": AGE, "stage": CODES["stages"]})
    close(*(bp.solve(G, Y, covariates=given, **LASSO).x for given in (table.to_numpy(), table)))


def test_codes_that_nobody_declared(truth, tmp_path, caplog):
    def fit(codes):
        return bp.solve(FRAME, Y, covariates=saved(plink_table(centre=codes), tmp_path, "tsv"), **LASSO)

    close(fit(CODES["padded"]).x, truth[0])
    assert fit(CODES["long"]).covariate_names == ["centre"]
    assert "'centre' holds whole numbers such as 110" in caplog.text
    for name in ("stages", "a word"):
        with pytest.raises(bp.InputError, match="centre"):
            fit(CODES[name])
    assert "'X' among numbers" in caplog.text
    bp.solve(saved(FRAME.assign(site=CODES["padded"]), tmp_path, "csv"), Y, **LASSO)
    assert "('site')" in caplog.text


def test_new_rows_that_lost_their_zeros_or_their_type(truth):
    codes = np.array(["01", "02", "03", "10"])[WHICH]
    fit = bp.solve(G, Y, covariates={"centre": codes}, **LASSO)
    close(fit.predict(G, covariates={"centre": codes.astype(float)}), truth[1])
    slope = bp.solve(G, Y, covariates={"dose": WHICH}, **LASSO)
    close(*(slope.predict(G, covariates={"dose": dose}) for dose in (pd.Categorical(WHICH), WHICH)))


def test_a_category_in_a_is_refused_by_name(tmp_path):
    A = FRAME.assign(site=pd.Categorical(CODES["long"]))
    for given in (A, saved(A, tmp_path, "parquet"), bp.read(saved(A, tmp_path, "csv"), categorical="site")):
        with pytest.raises(bp.InputError, match=r"column 'site' .* holds categories"):
            bp.solve(given, Y, **LASSO)
    close(bp.solve(bp.read(A, ignore="site"), Y, **LASSO).x, bp.solve(G, Y, **LASSO).x)
    flags = FRAME.assign(male=pd.Categorical(WHICH % 2))
    close(bp.solve(flags, Y, **LASSO).x, bp.solve(np.c_[G, WHICH % 2], Y, **LASSO).x)


def test_the_flag_reaches_each_table(truth, tmp_path, capsys):
    A, out = bed(tmp_path), tmp_path / "fit"
    table = saved(plink_table(y=Y, centre=CODES["long"], stage=CODES["stages"]), tmp_path, "tsv")
    model = f"{A} {table} --b-target y --covariates {table} --covariate-name centre {FLAGS}"
    run(f"solve {model} --categorical Centre --out {out}")
    for index, flag in enumerate(["", "--categorical centre"]):
        run(f"predict {out} {A} --covariates {table} {flag} --out {tmp_path}/{index}.npy")
        close(np.load(tmp_path / f"{index}.npy"), truth[1])
    run(f"solve {A} {table} --b-target stage --categorical stage --loss multinomial {FLAGS} --out {out}2")
    assert bp.load_result(f"{out}2").classes.tolist() == ["1", "2", "3a", "3b"]
    groups = saved(plink_table(stage=CODES["stages"]), tmp_path, "tsv")
    run(
        f"cv {A} {table} --b-target y --groups {groups} --categorical stage --folds 2 --penalty l1 --lams 9,2"
    )
    run(f"solve {model} --categorical center", code=2)
    assert "'center' is not a column" in capsys.readouterr().err
    features = saved(FRAME.assign(y=Y), tmp_path, "csv")
    run(f"solve {features} --target y --categorical v3 {FLAGS}", code=2)
    assert "column 'v3'" in capsys.readouterr().err


@pytest.mark.parametrize("other", ["North", "north.", "ｎorth"])
def test_spellings_of_one_label_are_shown(other, caplog):
    labels = np.array([other, "north", "south", "south"])[WHICH]
    bp.solve(G, Y, covariates={"centre": labels}, **LASSO)
    bp.solve(G, labels, loss="multinomial", **LASSO)
    bp.solve(G, Y, **LASSO | {"penalty": bp.Groups(bp.L1(), [other, "north", *"abcd"])})
    assert len([text for text in caplog.messages if repr(other) in text and "'north'" in text]) == 3


def test_unicode_forms_are_one_level_and_are_shown_as_classes(truth, caplog):
    centres = np.array(["Zürich", "b", "c", "d"])[WHICH].tolist()
    mixed = [unicodedata.normalize("NFD", name) if row % 3 == 0 else name for row, name in enumerate(centres)]
    close(bp.solve(G, Y, covariates={"centre": mixed}, **LASSO).x, truth[0])
    model = bp.SparseClassifier(bp.L1(), loss="multinomial").fit(G, mixed)
    assert model.result_.classes.tolist() == model.classes_.tolist() == sorted(set(mixed))
    assert r"'Zu\u0308rich' and 'Z\xfcrich'" in caplog.text


def test_new_rows_may_spell_names_and_levels_otherwise(truth, caplog):
    centres = np.array(["north", "south", "east", "west"])[WHICH]
    fit = bp.solve(FRAME, Y, covariates={"centre": centres}, **LASSO)
    close(
        fit.predict(FRAME.rename(columns=str.upper), covariates={"CENTRE": np.char.title(centres)}), truth[1]
    )
    assert "'North', which is taken as the model's 'north'" in caplog.text
    fit = bp.solve(G, Y, covariates={"locus": np.array(["AA", "Aa"])[WHICH % 2]}, **LASSO)
    with pytest.raises(bp.InputError, match="holds 'aa'"):
        fit.predict(G[:1], covariates={"locus": ["aa"]})


def test_a_name_that_matches_one_column_is_found():
    table = pd.DataFrame({"Height": Y, "bmi": AGE, "BMI": -Y}, PEOPLE)
    wanted = bp.solve(G, Y, **LASSO).x
    close(bp.solve(FRAME, bp.read(table, target="height."), **LASSO).x, wanted)
    close(bp.solve(FRAME, bp.read(table, target="BMI"), **LASSO).x, -wanted)
    with pytest.raises(bp.InputError, match="2 columns named 'bmi', 'BMI'"):
        bp.solve(FRAME, bp.read(table, target="Bmi"), **LASSO)
    offset, factor = (
        pd.DataFrame({"V": AGE, "U": WHICH}),
        pd.Series(np.arange(6.0), FRAME.columns.str.upper()),
    )
    found = bp.solve(
        FRAME, pd.DataFrame({"u": Y, "v": -Y}), offset=offset, penalty_factor=factor[::-1], **LASSO
    )
    close(found.x, bp.solve(G, np.c_[Y - WHICH, -Y - AGE], penalty_factor=np.arange(6.0), **LASSO).x)
