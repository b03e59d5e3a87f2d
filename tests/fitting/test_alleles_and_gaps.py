"""A prediction reads new rows as the fit read its own, and each row on its own."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers.genotypes import study, write_bed

import bpiree_dist as bp
from bpiree_dist.data.stores.store import Store

G, Y = study()
LASSO = {"penalty": bp.L1(), "lam": 2, "intercept": True}
HOLED = np.where(np.random.default_rng(0).random(G.shape) < 0.1, np.nan, G)
NEW = G[:5].copy()
NEW[:, 1], NEW[:, 5] = [np.nan, 0, 1, 2, 1], [2, np.nan, 0, 0, np.nan]  # the first has its mean as a value


def by_hand(fit, rows, training=HOLED):
    return np.where(np.isnan(rows), np.nanmean(training, axis=0), rows) @ fit.x + fit.intercept


def reloaded(outcome, folder):
    outcome.save(folder / "saved")
    return bp.load_result(folder / "saved")


@pytest.mark.parametrize("is_stored", [False, True])
def test_variants_are_found_by_name_and_allele(is_stored, tmp_path):
    def opened(path):
        return bp.convert(path, path.with_suffix(".zarr"), impute="mean") if is_stored else path

    training = write_bed(tmp_path / "old", HOLED)
    training = opened(training) if is_stored else bp.read(training, impute="mean")
    path = reloaded(bp.solve_path(training, Y, penalty=bp.L1(), lams=[9, 2], intercept=True), tmp_path)
    assert path[1].alleles.tolist() == [["A", "G"]] * 8
    order, swapped = [5, 7, 6, 4, 3, 2, 1, 0], np.arange(8) % 3 == 0
    calls = np.where(swapped, 2 - NEW[:, order], NEW[:, order])
    new = write_bed(
        tmp_path / "new", calls, np.where(swapped, "g a", "A G").tolist(), [f"v{j}" for j in order]
    )
    np.testing.assert_allclose(path.predict(opened(new)), [by_hand(fit, NEW) for fit in path], atol=1e-6)


def test_other_alleles_are_refused_where_they_matter(tmp_path):
    fit = bp.solve(write_bed(tmp_path / "old", G), Y, **LASSO | {"lam": 9})
    assert np.flatnonzero(fit.x).tolist() == [1, 5]
    wanted, alleles = G @ fit.x + fit.intercept, ["C T", "A G", "C T", "C T", "C T", "A G", "C T", "C T"]
    np.testing.assert_allclose(fit.predict(write_bed(tmp_path / "new", G, alleles)), wanted)
    for check_names in (True, False):
        with pytest.raises(bp.InputError, match=r"other alleles.*v5 has T/C, not A/G"):
            fit.predict(
                write_bed(tmp_path / "new", G, [*alleles[:5], "T C", "C T", "C T"]), check_names=check_names
            )
    np.testing.assert_allclose(
        replace(fit, alleles=None).predict(write_bed(tmp_path / "new", G, "C T")), wanted
    )


@pytest.mark.parametrize(("alleles", "copies"), [("0 G", 0), ("0 A", 2), (". A", 2)])
def test_a_cohort_that_shows_only_one_allele(alleles, copies, tmp_path):
    fit = bp.solve(write_bed(tmp_path / "old", G), Y, **LASSO)
    found = fit.predict(write_bed(tmp_path / "new", np.zeros((2, 8)), alleles))
    np.testing.assert_allclose(found, copies * fit.x.sum() + fit.intercept)


def as_csv(rows, folder):
    pd.DataFrame(rows).add_prefix("g").to_csv(folder / "new.csv", index=False)
    return folder / "new.csv"


FORMS = {
    "array": lambda rows, _: rows,
    "masked": lambda rows, _: np.ma.masked_invalid(rows),
    "sparse": lambda rows, _: sp.csr_array(rows),
    "read": lambda rows, _: bp.read(rows, impute="mean"),
    "csv": as_csv,
    "store": lambda rows, folder: bp.convert(rows, folder / "new.zarr", impute="mean", block_columns=3),
    "store of a store": lambda rows, folder: bp.convert(FORMS["store"](rows, folder), folder / "again.zarr"),
    "part of a store": lambda rows, folder: bp.read(
        FORMS["store"](np.c_[rows[:, 0], rows], folder), ignore=0
    ),
    "float32 store": lambda rows, folder: bp.convert(rows, folder / "new.zarr", impute="mean", dtype="f4"),
    "sparse store": lambda rows, folder: bp.convert(sp.csr_array(rows), folder / "new.zarr", impute="mean"),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
@pytest.mark.parametrize("rows", [NEW, NEW[:1]], ids=["together", "alone"])
def test_gaps_get_the_training_means(form, rows, tmp_path):
    fit = reloaded(bp.solve(bp.read(HOLED, impute="mean"), Y, **LASSO), tmp_path)
    np.testing.assert_allclose(fit.predict(form(rows, tmp_path)), by_hand(fit, rows))


def test_a_fit_on_whole_rows_fills_gaps_only_when_asked(tmp_path):
    for A in (G, sp.csc_array(G), bp.convert(G, tmp_path / "A.zarr", dtype="int8", block_columns=3)):
        fit = bp.solve(A, Y, **LASSO)
        np.testing.assert_allclose(fit.predict(bp.read(NEW, impute="mean")), by_hand(fit, NEW, G))
    with pytest.raises(bp.InputError, match=r"nan at row 0, column 1.*--impute mean"):
        fit.predict(NEW)
    with pytest.raises(bp.InputError, match="holds no means"):
        replace(fit, means=None).predict(bp.read(NEW, impute="mean"))


def test_a_store_without_a_record_of_its_gaps_is_taken_as_it_is_with_a_warning(tmp_path, caplog):
    store = bp.convert(HOLED, tmp_path / "A.zarr", impute="mean")
    fit = bp.solve(store, Y, **LASSO)
    tables = {name: entry for name, entry in store.manifest.tables.items() if name != "fill_values"}
    (manifest := replace(store.manifest, tables=tables)).write(store.files)
    np.testing.assert_allclose(fit.predict(Store(store.location, None, manifest)), by_hand(fit, HOLED))
    assert "convert them again" in caplog.text


def test_cross_validations_and_estimators_keep_the_means():
    A, B = bp.read(HOLED, impute="mean"), np.column_stack([Y, G[:, 2]])
    cv = bp.cross_validate(A, B, penalty=bp.L1(), lams=[20, 1], folds=2, per_task=True)
    np.testing.assert_allclose(cv.predict(NEW), by_hand(cv.best, NEW))
    model = bp.SparseRegressor(bp.L1()).fit(A, Y)
    np.testing.assert_allclose(model.predict(NEW), by_hand(model.result_, NEW))
