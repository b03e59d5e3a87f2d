"""A table that holds A's identifiers in any column is never paired by position."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers.readers import dense, paired
from helpers.tables import AGE, FLAGS, FRAME, LASSO, PEOPLE, SHUFFLE, WHICH, G, N, Y, bed, close, run, saved

import bpiree_dist as bp

NUMBERS = 1_000_000 + np.random.default_rng(0).choice(5_000_000, N, replace=False)
WEIGHTS = 1.0 + WHICH
FORMS = ["csv", "parquet", "frame"]


def traits(people):
    table = pd.DataFrame({"age": AGE, "y": Y, "who": people, "w": WEIGHTS, "site": WHICH})
    return table.iloc[SHUFFLE].reset_index(drop=True)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("people", [PEOPLE, NUMBERS], ids=["text", "numbers"])
@pytest.mark.filterwarnings("ignore:The held-out loss")
def test_whatever_is_picked_from_a_table_pairs_by_its_identifiers(people, form, tmp_path):
    A, table = bed(tmp_path, people), saved(traits(people), tmp_path, form)
    names = {"covariates": "age", "sample_weight": "w", "offset": "site", "groups": "site"}
    given = {keyword: bp.read(table, target=name) for keyword, name in names.items()}
    options = {"penalty": bp.L1(), "lams": [9, 2], "folds": 2, "intercept": True}
    found = bp.cross_validate(A, bp.read(table, target="y"), **given, **options)
    wanted = bp.cross_validate(
        G, Y, covariates=AGE, sample_weight=WEIGHTS, offset=WHICH, groups=WHICH, **options
    )
    close(found.losses, wanted.losses)
    close(
        found.predict(A, covariates=table, offset=given["offset"]),
        wanted.predict(G, covariates=AGE, offset=WHICH),
    )


def as_r_writes_it(table, folder):
    table.set_axis(range(1, N + 1)).to_csv(folder / "r.csv")
    return folder / "r.csv"


@pytest.mark.parametrize(
    "change",
    [
        lambda table, _: table.sample(frac=1, random_state=0),
        lambda table, _: dd.from_pandas(table, npartitions=2),
        lambda table, _: table.to_records(index=False),
        lambda table, _: table.assign(mother=np.where(np.arange(N) % 3, NUMBERS, 0)),
        lambda table, folder: saved(table.astype({"who": float}), folder, "csv"),
        as_r_writes_it,
    ],
)
def test_forms_of_the_table(change, tmp_path):
    B = bp.read(change(traits(NUMBERS), tmp_path), target="y")
    close(dense(paired(FRAME.set_axis(NUMBERS), B).responses), Y)


def test_columns_that_are_ignored_or_picked_by_position():
    A, table = FRAME.set_axis(NUMBERS), traits(NUMBERS)
    close(dense(paired(A, bp.read(table[["who", "y"]], ignore="who")).responses), Y)
    close(dense(paired(A, bp.read(table.to_numpy(), target=1)).responses), Y)
    close(dense(paired(A, bp.read(table, target="y"), match="position").responses), Y[SHUFFLE])


def test_factors_pair_by_the_column_that_names_the_features():
    table = pd.DataFrame({"f": np.arange(6.0), "snp": list(FRAME)})[::-1].reset_index(drop=True)
    found = bp.solve(FRAME, Y, penalty_factor=bp.read(table, target="f"), **LASSO)
    close(found.x, bp.solve(G, Y, penalty_factor=np.arange(6.0), **LASSO).x)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("people", "table"),
    [
        (np.arange(1, N + 1), traits(np.arange(1, N + 1))),  # which might as well be ranks
        (NUMBERS, traits(NUMBERS).assign(twin=NUMBERS[::-1])),
        (NUMBERS, traits(np.where(np.arange(N) % 3, NUMBERS, NUMBERS + 1))),
    ],
)
def test_a_column_that_may_hold_them_is_named(people, table, form, tmp_path):
    A, table = FRAME.set_axis(people), saved(table, tmp_path, form)
    with pytest.raises(bp.InputError, match=r"column 2 of B \('who'.*id_column=2"):
        paired(A, bp.read(table, target="y"))
    found = paired(A, bp.read(table, target="y", id_column=2), drop_missing=True)
    kept = slice(None) if found.kept_rows is None else found.kept_rows
    close(dense(found.responses)[kept], Y[kept])


def test_a_table_in_the_order_of_a_needs_no_option():
    for people, more in [(np.arange(1, N + 1), {}), (SHUFFLE[::-1] + 1, {"rank": SHUFFLE + 1})]:
        B = bp.read(pd.DataFrame({"y": Y, "who": people, **more}), target="y")
        close(dense(paired(FRAME.set_axis(people), B).responses), Y)


def test_row_numbers_and_other_names_do_not_hide_serial_identifiers(tmp_path):
    people = np.arange(1, N + 1)
    for table in (as_r_writes_it(traits(people), tmp_path), traits(people).set_axis(PEOPLE)):
        with pytest.raises(bp.InputError, match=r"'who'.* may hold"):
            paired(bed(tmp_path, people), bp.read(table, target="y"))
    B = bp.read(traits(SHUFFLE + 1).sample(frac=1, random_state=0), target="y")
    with pytest.raises(bp.InputError, match=r"'who'.* may hold"):
        paired(FRAME.set_axis(SHUFFLE + 1), B, drop_missing=True)


def test_identifiers_held_as_bytes():
    records = np.rec.fromarrays([Y[SHUFFLE], np.array(PEOPLE, "S")[SHUFFLE]], names="y,who")
    close(dense(paired(FRAME, bp.read(records, target="y")).responses), Y)


def test_donors_that_name_the_rows_may_be_a_covariate():
    table = pd.DataFrame({"donor": np.array(list("abcd"))[WHICH], "age": AGE})
    found = bp.solve(FRAME.set_axis(table.donor), Y, covariates=table, **LASSO)
    close(found.x, bp.solve(G, Y, covariates=table, **LASSO).x)


def test_identifiers_are_never_data():
    A, table = FRAME.set_axis(NUMBERS), traits(NUMBERS)
    for options in ({"covariates": table[["age", "w", "who"]]}, {"offset": table[["age", "w", "who"]]}):
        with pytest.raises(bp.InputError, match=r"column 2 .*'who'.* holds the identifiers"):
            bp.solve(A, np.c_[Y, Y, Y], **options, **LASSO)


@pytest.mark.parametrize("form", FORMS)
def test_identifiers_that_a_ignores(form, tmp_path):
    A = saved(FRAME.reset_index(drop=True).assign(who=NUMBERS), tmp_path, form)
    for B in (bp.read(traits(NUMBERS), target="y"), traits(NUMBERS).set_index("who").y):
        with pytest.raises(bp.InputError, match=r"column 6 of A \('who'.*another order"):
            paired(bp.read(A, ignore="who"), B)
        close(dense(paired(bp.read(A, id_column="who"), B).responses), Y)
    close(dense(paired(bp.read(A, ignore="who"), pd.Series(Y, NUMBERS)).responses), Y)


def test_the_command_line(tmp_path):
    A, table, out = bed(tmp_path, NUMBERS), saved(traits(NUMBERS), tmp_path, "csv"), tmp_path / "fit"
    run(f"solve {A} {table} --b-target y --covariates {table} --covariate-name age {FLAGS} --out {out}")
    close(bp.load_result(out).x, bp.solve(G, Y, covariates=AGE, **LASSO).x)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("titles", [["id"], ["FID", "IID"], ["participant"], ["sample_id"]])
@pytest.mark.parametrize("order", [np.arange(N), SHUFFLE[::-1]], ids=["ascending", "shuffled"])
def test_a_rank_beside_proper_identifiers_is_no_rival(form, titles, order, tmp_path):
    people = np.arange(1, N + 1)
    table = pd.DataFrame({**dict.fromkeys(titles, people), "y": Y, "rank": SHUFFLE + 1})
    forms = [saved(table.iloc[order].reset_index(drop=True), tmp_path, form)]
    if len(titles) == 1 and form != "csv":
        forms.append(saved(table.set_index(titles), tmp_path, "frame"))
    if form == "parquet" and len(titles) == 1:
        forms.pop().to_parquet(indexed := tmp_path / "indexed.parquet")
        forms.append(indexed)
    A = bed(tmp_path, people[order])
    for given in forms:
        close(dense(paired(A, bp.read(given, target="y")).responses), Y[order])
    fit = bp.solve(A, Y[order], covariates=bp.read(forms[0], target="rank"), **LASSO)
    close(fit.x, bp.solve(G, Y[order], covariates=SHUFFLE[order] + 1, **LASSO).x)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("counter", "title"), [("index", "who"), ("row_id", "who"), ("id", "person_id")])
def test_a_counter_hides_no_identifiers(form, counter, title, tmp_path):
    people = np.arange(1, N + 1)
    table = pd.DataFrame({counter: people, "y": Y[SHUFFLE], title: people[SHUFFLE]})
    with pytest.raises(bp.InputError, match="may hold"):
        paired(bed(tmp_path, people), bp.read(saved(table, tmp_path, form), target="y"))
