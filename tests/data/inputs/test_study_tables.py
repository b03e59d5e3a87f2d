"""Traits, covariates and survival times as studies keep them: in one table, in PLINK's codes, or masked."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from helpers.tables import AGE, FLAGS, FRAME, LASSO, WHICH, G, N, Y, bed, close, plink_table, run, saved

import bpiree_dist as bp

COUNTS = np.digitize(Y, np.quantile(Y, [0.4, 0.7]))
SMALL = LASSO | {"lam": 0.01}
TIMES, EVENTS = np.round(np.exp(-Y / 3), 1) + 0.1, np.arange(N) % 4 > 0
COX = {"loss": "cox", "penalty": bp.L1(), "lam": 0.01}
LISTS = np.array(["1,2", "2,3", "<0.5", "1,234"])[WHICH]


@pytest.mark.parametrize("form", ["tsv", "parquet", "frame", "store"])
@pytest.mark.parametrize("loss", ["poisson", "multinomial"])
def test_zero_is_a_count_or_a_class(loss, form, tmp_path):
    table = plink_table(falls=np.where(np.arange(N) == 0, -9, COUNTS))
    if form == "store":
        data = bp.convert(table.join(FRAME, on="IID"), tmp_path / "A.zarr", target="falls"), None
    else:
        data = FRAME, saved(table, tmp_path, form)
    found = bp.solve(*data, loss=loss, drop_missing=True, **SMALL)
    close(found.x, bp.solve(G[1:], COUNTS[1:], loss=loss, **SMALL).x)


@pytest.mark.parametrize("loss", ["squared", "logistic", "huber"])
def test_rows_lost_to_plinks_coding_are_counted(loss, caplog):
    known, table = COUNTS > 0, plink_table(ill=COUNTS)
    found = bp.solve(FRAME, table, loss=loss, drop_missing=True, **SMALL)
    close(found.x, bp.solve(G[known], COUNTS[known], loss=loss, **SMALL).x)
    assert f"{N - known.sum()} of {N} rows are lost for holding 0 in 'ill'" in caplog.text
    with pytest.raises(bp.InputError, match=f"{N - known.sum()} rows hold.*id_column='IID'"):
        bp.solve(FRAME, table, loss=loss, **SMALL)


def test_zero_is_a_time():
    found = bp.solve(FRAME, plink_table(years=COUNTS, died=EVENTS * 1), **COX)
    close(found.x, bp.solve(G, np.c_[COUNTS, EVENTS], **COX).x)


def test_a_phenotype_of_a_psam_file(tmp_path):
    table = plink_table(SEX=1 + WHICH % 2, height=Y, site="north").rename(columns={"FID": "#FID"})
    found = bp.solve(FRAME, bp.read(saved(table[::-1], tmp_path, "psam"), target="height"), **LASSO)
    close(found.x, bp.solve(G, Y, **LASSO).x)


@pytest.mark.parametrize("form", ["tsv", "parquet", "frame"])
def test_columns_that_the_model_does_not_use_are_not_parsed(form, tmp_path):
    spare = {"crp": LISTS, "answers": LISTS[::-1], "more": np.full(N, "1,5"), "day": pd.Timestamp(0)}
    table = saved(plink_table(y=Y, age=AGE, **spare), tmp_path, form)
    fit = bp.solve(FRAME, bp.read(table, target="y"), covariates=bp.read(table, target="age"), **LASSO)
    wanted = bp.solve(G, Y, covariates=AGE, **LASSO).predict(G, covariates=AGE)
    close(fit.predict(FRAME, covariates=table), wanted)
    whole = saved(plink_table(age=AGE, **spare).join(FRAME, on="IID"), tmp_path, form)
    close(fit.predict(whole, covariates=whole), wanted)


def test_one_table_on_the_command_line(tmp_path):
    A, out = bed(tmp_path), tmp_path / "fit"
    table = saved(plink_table(y=Y, age=AGE), tmp_path, "tsv")
    run(f"solve {A} {table} --b-target y --covariates {table} {FLAGS} --out {out}")
    whole = saved(plink_table(crp=LISTS, age=AGE).join(FRAME, on="IID"), tmp_path, "parquet")
    run(f"predict {out} {whole} --covariates {whole} --out {tmp_path}/z.npy")
    close(np.load(tmp_path / "z.npy"), bp.solve(G, Y, covariates=AGE, **LASSO).predict(G, covariates=AGE))


ILL = np.where(np.median(Y) < Y, "ill", "well")


@pytest.mark.parametrize(
    ("traits", "B", "options"),
    [
        ({"y": Y}, Y, LASSO),
        ({"y": Y}, pd.Series(np.exp(Y / 3), name="Y"), LASSO),
        ({"y": Y, "u": Y**2}, np.c_[Y, 2 * Y**2], LASSO),
        ({"status": ILL}, ILL == "ill", SMALL | {"loss": "logistic"}),
        ({"kind": COUNTS}, COUNTS, SMALL | {"loss": "multinomial"}),
        ({"time": TIMES, "event": EVENTS}, np.c_[TIMES, EVENTS], COX),
    ],
)
def test_a_trait_is_not_its_own_covariate(traits, B, options, caplog):
    table = pd.DataFrame({**traits, "age": AGE})
    fit = bp.solve(G, B, covariates=table, **options)
    assert fit.covariate_names == ["age"] and "The covariates are 'age'" in caplog.text
    close(fit.x, bp.solve(G, B, covariates=AGE, **options).x)
    with pytest.raises(bp.InputError, match="its own covariate"):
        bp.solve(G, B, covariates=bp.read(table, target=list(table)), **options)


def test_a_trait_among_the_features_is_named(caplog):
    table = FRAME.assign(y=Y)
    bp.solve(table, bp.read(table, target="y"), **LASSO)
    assert "'y' is both a response and a feature" in caplog.text


def test_blanks_in_each_cell_of_an_unused_column(tmp_path):
    table = saved(plink_table(y=Y, day="14 March 2020"), tmp_path, "tsv")
    close(bp.solve(FRAME, bp.read(table, target="y"), **LASSO).x, bp.solve(G, Y, **LASSO).x)


def test_an_earlier_measurement_of_the_trait_is_a_covariate(caplog):
    fit = bp.solve(G, pd.Series(Y, name="weight"), covariates={"weight": Y + AGE}, **LASSO)
    assert fit.covariate_names == ["weight"] and "has the name of a response" in caplog.text


@pytest.mark.parametrize("names", [("event", "time"), ("OS", "OS.time"), ("died_in_5_years", "x"), "ab"])
def test_cox_finds_the_time_and_the_event(names, tmp_path):
    table = pd.DataFrame(dict(zip(names, (EVENTS * 1, TIMES), strict=True)))
    wanted = bp.solve(G, np.c_[TIMES, EVENTS], **COX).x
    for B in (
        table,
        table.iloc[:, ::-1],
        table.to_records(index=False),
        saved(plink_table(**table), tmp_path, "tsv"),
        bp.read(saved(table.assign(age=AGE), tmp_path, "parquet"), target=list(names)),
    ):
        close(bp.solve(FRAME, B, **COX).x, wanted)
    close(bp.solve(bp.read(FRAME.reset_index(drop=True).join(table), target=list(names)), **COX).x, wanted)


def test_cox_where_both_columns_hold_only_0_and_1(caplog):
    late = WHICH % 2
    wanted = bp.solve(G, np.c_[late, EVENTS], **COX).x
    for columns in ({"censored": EVENTS * 1, "years": late}, {"a": EVENTS, "b": late}):
        close(bp.solve(G, pd.DataFrame(columns), **COX).x, wanted)
    assert "'censored', 1 is taken as an event" in caplog.text


IS_MASKED = np.arange(N) == 7


@pytest.mark.parametrize("keyword", ["sample_weight", "offset", "covariates"])
@pytest.mark.parametrize("form", [lambda values: values, da.from_array], ids=["numpy", "dask"])
def test_masked_means_missing(keyword, form):
    given = {keyword: form(np.ma.masked_array(1 + WHICH, IS_MASKED))}
    with pytest.raises(bp.InputError, match=r"missing value.* row 7"):
        bp.solve(G, Y, **given, **LASSO)
    found = bp.solve(G, np.ma.masked_array(Y, IS_MASKED), **given, drop_missing=True, **LASSO)
    close(found.x, bp.solve(G[~IS_MASKED], Y[~IS_MASKED], **{keyword: 1 + WHICH[~IS_MASKED]}, **LASSO).x)


def test_masked_factors_and_survival_records():
    with pytest.raises(bp.InputError, match="penalty_factor has a missing value for column 2"):
        bp.solve(G, Y, penalty_factor=np.ma.masked_equal(np.arange(6), 2), **LASSO)
    with pytest.raises(bp.InputError, match="sample_weight"):
        bp.SparseRegressor().fit(G, Y, np.ma.masked_array(1 + WHICH, IS_MASKED))
    records = np.ma.masked_array(np.rec.fromarrays([EVENTS, TIMES], names="event,time").view(np.ndarray))
    records["time"][7] = np.ma.masked
    found = bp.solve(G, records, drop_missing=True, **COX)
    close(found.x, bp.solve(G[~IS_MASKED], np.c_[TIMES, EVENTS][~IS_MASKED], **COX).x)


def test_zero_counts_in_a_fam_file(tmp_path):
    A = bed(tmp_path, phenotypes=COUNTS.tolist())
    for given in (A, bp.convert(A, tmp_path / "g.zarr")):
        close(bp.solve(given, loss="poisson", **SMALL).x, bp.solve(G, COUNTS, loss="poisson", **SMALL).x)


def test_the_estimators_read_tables_alike():
    y = pd.DataFrame({"status": EVENTS * 1, "time": TIMES})
    found, wanted = (bp.SparseCox(bp.L1()).fit(G, B) for B in (y, np.c_[TIMES, EVENTS]))
    close(found.coef_, wanted.coef_)
    close(found.unique_times_, wanted.unique_times_)
    assert found.score(G, y) == wanted.score(G, np.c_[TIMES, EVENTS])
    with pytest.raises(bp.InputError, match="'site' of X holds categories"):
        bp.SparseRegressor().fit(FRAME.assign(site=pd.Categorical(WHICH)), Y)


def test_tables_in_anndata():
    cells = pytest.importorskip("anndata").AnnData(G, obs=pd.DataFrame({"Height": Y}, FRAME.index))
    cells.obsm["design"] = table = pd.DataFrame({"site": pd.Categorical(WHICH), "age": AGE}, FRAME.index)
    found = bp.solve(bp.read(cells, target="height"), covariates=bp.read(cells, key="obsm/design"), **LASSO)
    close(found.x, bp.solve(G, Y, covariates=table.astype({"site": str}), **LASSO).x)
