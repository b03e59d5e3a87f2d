"""Covariates give what columns pasted into A give without a penalty, or what regressing them out gives."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers.front import LOOPBACK
from helpers.genotypes import filled, holed, write_bed
from sklearn.linear_model import Lasso

import bpiree_dist as bp

N, Q = 120, 40
RNG, CALLS = np.random.default_rng(2), holed(N, Q)
G, PEOPLE = filled(CALLS), [f"p{i}" for i in range(N)]
TABLE = pd.DataFrame(
    {"age": RNG.integers(20, 70, N), "site": RNG.choice(["n", "s", "w"], N), "pc": G[:, 3] + RNG.random(N)},
    index=pd.Index(PEOPLE, name="IID"),
)
C = np.column_stack([TABLE.age, TABLE.site == "s", TABLE.site == "w", TABLE.pc])
FREE = [0, 2, 3, 4]  # the places of these among the coefficients, where site=n is the reference
Y = G[:, [1, 5, 30]] @ [2.0, -1.0, 1.0] + C @ [0.05, -2.0, 1.0, -1.0] + RNG.normal(size=N)
TRAITS = np.c_[Y, G[:, 7] - C[:, 3] + RNG.normal(size=N)]
LASSO = {"penalty": bp.L1(), "lam": 6.0, "intercept": True}


def close(found, wanted):
    np.testing.assert_allclose(found, wanted, atol=2e-5)


def regressed_out(y=Y, rows=slice(None), covariates=C, **options):
    """X, and the fitted values, by scikit-learn on what the covariates leave."""
    free = np.c_[np.ones(N), covariates][rows]
    explain = free @ np.linalg.pinv(free, 1e-12)
    A, y = G[rows], y[rows]
    lasso = Lasso(LASSO["lam"] / len(y), fit_intercept=False, tol=1e-14, max_iter=10**5, **options)
    x = lasso.fit(A - explain @ A, y - explain @ y).coef_
    return x, A @ x + explain @ (y - A @ x)


FORMS = {
    "rows": lambda folder: G,
    "columns": lambda folder: np.asfortranarray(G),
    "sparse": lambda folder: sp.csc_array(G),
    "store": lambda folder: bp.convert(G, folder / "g.zarr", block_columns=7),
    "bed": lambda folder: bp.read(write_bed(folder / "g", CALLS), impute="mean"),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("method", [None, bp.WorkingSet(pool_size=3), bp.BPIREe(blocks=3)], ids=repr)
def test_the_answer_is_that_of_regressing_them_out(form, method, tmp_path):
    A, (x, fitted) = form(tmp_path), regressed_out()
    fit = bp.solve(A, Y, covariates=TABLE, method=method, tol=1e-10, **LASSO)
    close(fit.x, x)
    close(fit.predict(A, covariates=TABLE), fitted)
    assert fit.covariate_names == ["age", "site=n", "site=s", "site=w", "pc"]
    close(G @ x + fit.intercept + C @ fit.covariate_coefficients[FREE], fitted)
    assert fit.nonzeros == np.count_nonzero(x)


@pytest.mark.parametrize(
    ("B", "options"),
    [
        (np.median(Y) < Y, {"loss": "logistic", "penalty": bp.L1(), "intercept": True, "standardize": True}),
        (TRAITS, {"penalty": bp.Rows(bp.L1()), "intercept": True, "sample_weight": 1 + np.arange(N) % 3}),
        (np.c_[np.exp(-Y / 3), np.arange(N) % 4 > 0], {"loss": "cox", "penalty": bp.L1()}),
        (Y, {"penalty": bp.Groups(bp.L1(), 4), "intercept": True}),
        (Y, {"penalty": bp.Lp(0.5), "intercept": True}),
    ],
)
def test_they_equal_pasted_columns(B, options):
    options = options | {"lam_ratio": 0.3, "method": bp.WorkingSet(pool_size=4)}
    fit = bp.solve(G, B, covariates=TABLE, **options)
    pasted = bp.solve(np.c_[G, C], B, penalty_factor=np.arange(Q + 4) < Q, **options)
    close(np.concatenate([fit.x, fit.covariate_coefficients[FREE]]), pasted.x)
    close(fit.predict(G, covariates=TABLE), pasted.predict(np.c_[G, C]))
    if options.get("loss") == "cox":
        close(fit.predict_survival(G, covariates=TABLE), pasted.predict_survival(np.c_[G, C]))


def test_positive_binds_x_alone_and_a_result_is_a_start():
    x, fitted = regressed_out(positive=True)
    fit = bp.solve(G, Y, covariates=TABLE, positive=True, **LASSO)
    again = bp.solve(G, Y, covariates=TABLE, positive=True, x0=fit, **LASSO)
    close([fit.x, again.x], [x, x])
    close(again.predict(G, covariates=TABLE), fitted)


def test_collinear_and_ill_conditioned_covariates(caplog):
    year = 2020.0 - TABLE.age
    table = TABLE.assign(year=year, square=year**2, cube=year**3, one=1, again=TABLE.site, variant=G[:, 1])
    fit = bp.solve(G, Y, covariates=table, **LASSO)
    x, fitted = regressed_out(covariates=np.c_[C, (C[:, 0] / 50) ** 2, (C[:, 0] / 50) ** 3, G[:, 1]])
    close(np.delete(fit.x, 1), np.delete(x, 1))
    close(fit.predict(G, covariates=table), fitted)
    assert fit.x[1] == 0
    assert "are 0: 'year', 'one', 'again=s', 'again=w'" in caplog.text
    assert bp.solve(G, Y, covariates=np.ones(N), **LASSO).covariate_coefficients.tolist() == [0]


def test_without_an_intercept_each_category_has_its_own():
    fit = bp.solve(G, Y, covariates=TABLE, **LASSO | {"intercept": False})
    close(fit.predict(G, covariates=TABLE), regressed_out()[1])


WRITERS = {
    "c.csv": lambda table, path: table.to_csv(path),
    "c.tsv": lambda table, path: (
        table.reset_index()
        .assign(FID=0)[["FID", "IID", *table]]
        .to_csv(path, sep="\t", index=False, na_rep="-9")
    ),
    "c.parquet": lambda table, path: table.to_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_files_pair_by_identifier_and_gaps_follow_drop_missing(name, tmp_path):
    table = TABLE.assign(pc=TABLE.pc.mask(TABLE.index == "p4"), site=TABLE.site.mask(TABLE.index == "p9"))
    WRITERS[name](table.drop("p2").sample(frac=1, random_state=0), path := tmp_path / name)
    A = pd.DataFrame(G, index=PEOPLE)
    with pytest.raises(bp.InputError, match=r"covariates lacks 1 of A's 120 \('p2'\).*drop_missing=True"):
        bp.solve(A, Y, covariates=path, **LASSO)
    with pytest.raises(bp.InputError, match=r"'site' has a missing value .* row 9 \('p9'\).*drop_missing"):
        bp.solve(A, Y, covariates=table, **LASSO)
    fit = bp.solve(A, Y, covariates=path, drop_missing=True, **LASSO)
    close(fit.x, regressed_out(rows=np.delete(np.arange(N), [2, 4, 9]))[0])


def test_predictions_from_a_saved_path(tmp_path):
    table = TABLE.assign(site=pd.Categorical(TABLE.site.map({"n": 1, "s": 2, "w": 3})))
    options = {"penalty": bp.L1(), "lams": [1e4, 6.0, 0.01], "intercept": True, "max_nonzeros": 20}
    bp.solve_path(G, TRAITS, covariates=table, out=tmp_path / "fit", **options)
    path, A = bp.load_result(tmp_path / "fit"), pd.DataFrame(G, index=PEOPLE)[:9]
    assert [point.nonzeros > 0 for point in path] == [False, True]
    table.assign(spare=0.5).iloc[::-1, ::-1].to_csv(tmp_path / "new.csv")
    wanted = np.column_stack([regressed_out(y)[1] for y in TRAITS.T])
    close(path.predict(A, covariates=tmp_path / "new.csv")[1], wanted[:9])
    assert path[1].covariate_table().iloc[7].tolist() == ["site=2", 1, path[1].covariate_coefficients[2, 1]]
    for given, message in [
        (None, "needs its covariates .'age', 'site', 'pc'"),
        (table.drop(columns="pc"), "covariates lack 'pc'"),
        (table.assign(site="moon"), "'site' holds 'moon' for row 0 .'p0'.*knows only '1', '2', '3'"),
        (table.assign(age="old"), "'age' holds text"),
        (table.assign(age=np.nan), "'age' has a missing value"),
        (table[1:], "lacks 1 of A's 9 .'p0'"),
    ]:
        with pytest.raises(bp.InputError, match=message):
            path[1].predict(A, covariates=given)


def test_folds_that_lack_a_category():
    table = TABLE.assign(site=TABLE.site.mask(TABLE.index == "p0", "rare"))
    options = {"penalty": bp.L1(), "lams": [30.0, 6.0, 0.1], "intercept": True, "folds": 3}
    cv = bp.cross_validate(G, TRAITS, covariates=table, **options)
    pasted = np.c_[G, TABLE.age, TABLE.pc, pd.get_dummies(table.site, drop_first=True)].astype(float)
    close(cv.losses, bp.cross_validate(pasted, TRAITS, penalty_factor=np.arange(Q + 5) < Q, **options).losses)


def test_on_dask_and_from_a_checkpoint(tmp_path):
    from distributed import Client

    A = FORMS["bed"](tmp_path)
    options = LASSO | {"checkpoint": tmp_path / "run", "method": bp.WorkingSet(pool_size=3)}
    with pytest.warns(bp.ConvergenceWarning):
        bp.solve(A, Y, covariates=TABLE, callback=lambda state: state.x.shape == (Q,), **options)
    with pytest.raises(bp.BpireeError, match="A was"):
        bp.solve(A, Y, covariates=TABLE.assign(pc=TABLE.pc**2), **options)
    with Client(n_workers=1, threads_per_worker=2, **LOOPBACK) as client:
        close(bp.solve(A, Y, covariates=TABLE, client=client, **options).x, regressed_out()[0])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (C[1:], "A has 120 rows, but the covariates have 119"),
        (TABLE.assign(note=PEOPLE), "'note' is text with 120 values"),
        (
            {"number": 1000 + np.arange(N)[::-1], "age": C[:, 0]},
            "column 0 .* holds the identifiers of A's rows",
        ),
        ({"age": C[:, 0], "few": [1, 2]}, "columns of one length"),
        (TABLE.assign(age=np.inf), "'age' holds inf"),
        (pd.concat([TABLE, TABLE.age], axis=1), "several columns named 'age'"),
        ("absent.csv", "covariates: .*absent.csv"),
    ],
)
def test_refusals(given, message):
    A = pd.DataFrame(G, index=1000 + np.arange(N) if isinstance(given, dict) else PEOPLE)
    with pytest.raises(bp.InputError, match=message):
        bp.solve(A, Y, covariates=given, **LASSO)
