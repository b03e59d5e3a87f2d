"""Whatever has labels gives the fit that the same values give as arrays in the order of A."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers.front import regression
from helpers.readers import dense, paired
from sklearn.model_selection import GroupKFold

import bpiree_dist as bp
from bpiree_dist.cli import main

X, Y = regression(q=9)
RANDOM = np.random.default_rng(1)
W, FACTORS, GROUPS = RANDOM.uniform(0.1, 5, 40), RANDOM.uniform(0, 9, 9), np.arange(40) // 5
FRAME = pd.DataFrame(X, [f"s{i}" for i in range(40)]).add_prefix("g")
LASSO = {"penalty": bp.L1(), "lam": 5}
CV = {"penalty": bp.L1(), "lams": [9, 1], "folds": 4}
INDEXES = {
    "text": FRAME.index,
    "named range": pd.RangeIndex(40, name="patient"),
    "range from 1": pd.RangeIndex(1, 41),
    "whole numbers": pd.Index(np.arange(40)),
    "dates": pd.date_range("2020-01-01", periods=40),
    "two levels": pd.MultiIndex.from_product([list("abcde"), range(8)]),
}


def shuffled(values, index, seed=0):
    kind = pd.Series if np.ndim(values) == 1 else pd.DataFrame
    return kind(values, index).sample(frac=1, random_state=seed)


def assert_same_fit(found, wanted):
    np.testing.assert_allclose(found.x.ravel(), wanted.x.ravel(), atol=1e-9)


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_responses_weights_and_groups(index):
    given = {"sample_weight": shuffled(W, index, 1), "groups": shuffled(GROUPS, index, 2)}
    found = bp.cross_validate(FRAME.set_axis(index), shuffled(Y, index), **given, **CV)
    np.testing.assert_allclose(
        found.losses, bp.cross_validate(X, Y, sample_weight=W, groups=GROUPS, **CV).losses
    )


def as_file(series, folder):
    series.rename("value").to_csv(folder / "values.csv")
    return folder / "values.csv"


FORMS = {
    "frame": lambda series, _: series.to_frame("value"),
    "dict": lambda series, _: series.to_dict(),
    "nullable": lambda series, _: series.astype("Float64"),
    "xarray": lambda series, _: pytest.importorskip("xarray").DataArray(series),
    "file": as_file,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_forms_of_labelled_values(form, tmp_path):
    for name, values, labels in [
        ("sample_weight", W, FRAME.index),
        ("penalty_factor", FACTORS, FRAME.columns),
    ]:
        found = bp.solve(FRAME, Y, **{name: form(shuffled(values, labels), tmp_path)}, **LASSO)
        assert_same_fit(found, bp.solve(X, Y, **{name: values}, **LASSO))


def test_xarray_as_a_and_b():
    xarray = pytest.importorskip("xarray")
    found = bp.solve(xarray.DataArray(FRAME), xarray.DataArray(shuffled(Y, FRAME.index)), **LASSO)
    assert_same_fit(found, bp.solve(X, Y, **LASSO))
    assert (
        found.feature_names == list(FRAME) and bp.solve(xarray.DataArray(X), Y, **LASSO).feature_names is None
    )


def test_the_labels_of_b_serve_where_a_has_none():
    found = bp.solve(X, pd.Series(Y, FRAME.index), sample_weight=shuffled(W, FRAME.index), **LASSO)
    assert_same_fit(found, bp.solve(X, Y, sample_weight=W, **LASSO))


def test_rows_without_a_response_need_no_weight():
    B, weights = shuffled(Y, FRAME.index).drop(["s0", "s1"]), shuffled(W, FRAME.index, 1).drop("s0")
    found = bp.solve(FRAME, B, sample_weight=weights.mask(weights.index == "s1"), drop_missing=True, **LASSO)
    np.testing.assert_allclose(found.x, bp.solve(X[2:], Y[2:], sample_weight=W[2:], **LASSO).x, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"sample_weight": pd.Series(W, FRAME.index).drop("s3")},
            r"sample_weight lacks 1 of A's 40 \('s3'\)",
        ),
        ({"sample_weight": pd.Series(W, FRAME.index + "x")}, "labels of sample_weight .* do not match"),
        ({"groups": pd.Series(GROUPS, FRAME.index).mask(FRAME.index == "s4")}, "groups has a missing .*'s4'"),
        ({"penalty_factor": pd.Series({"g2": 0.0})}, "penalty_factor lacks 8 of A's 9"),
        ({"penalty_factor": pd.Series(1.0, [*FRAME, "g2"])}, "penalty_factor repeats 'g2'"),
        ({"penalty_factor": pd.Series([1.0, 2.0])}, "2 rows, but must have one for each column"),
    ],
)
def test_labels_that_do_not_fit_are_named(options, message):
    with pytest.raises(bp.InputError, match=message):
        bp.cross_validate(FRAME, Y, **options, **CV)


def test_position_sets_all_row_labels_aside():
    weights = pd.Series(W, FRAME.index[::-1])
    assert_same_fit(
        bp.solve(FRAME, Y, sample_weight=weights, match="position", **LASSO),
        bp.solve(X, Y, sample_weight=W, **LASSO),
    )


def test_a_default_index_beside_its_own_numbers_in_another_order_is_asked_about():
    numbered, mixed = pd.DataFrame(X), shuffled(Y, None)
    for A, B, by_name in [(numbered, mixed, Y), (numbered.loc[mixed.index], pd.Series(Y), mixed)]:
        with pytest.raises(bp.InputError, match=r"default index.*match='names'.*match='position'"):
            paired(A, B)
        np.testing.assert_array_equal(dense(paired(A, B, match="names").responses).ravel(), by_name)
        np.testing.assert_array_equal(dense(paired(A, B, match="position").responses).ravel(), B)


def test_a_default_index_where_only_one_reading_is_possible(caplog):
    thinned = paired(pd.DataFrame(X), shuffled(Y, None).drop(7), drop_missing=True)
    np.testing.assert_array_equal(dense(thinned.responses)[thinned.kept_rows, 0], np.delete(Y, 7))
    split = paired(pd.DataFrame(X), pd.Series(Y, RANDOM.permutation(60)[:40]))
    np.testing.assert_array_equal(dense(split.responses).ravel(), Y)
    assert "by position, not by label" in caplog.text
    found = bp.solve(pd.DataFrame(X), Y, penalty_factor=shuffled(FACTORS, None), **LASSO)
    assert_same_fit(found, bp.solve(X, Y, penalty_factor=FACTORS, **LASSO))


def test_identifiers_from_zero_survive_pandas_and_parquet(tmp_path):
    A = pd.read_csv(io.StringIO(FRAME.set_axis(INDEXES["named range"]).to_csv()), index_col=0)
    FRAME.set_axis(INDEXES["named range"]).to_parquet(tmp_path / "A.parquet")
    for given in (A, tmp_path / "A.parquet", bp.convert(A, tmp_path / "A.zarr")):
        np.testing.assert_array_equal(dense(paired(given, shuffled(Y, A.index)).responses).ravel(), Y)


def test_a_column_of_as_identifiers_is_no_response():
    numbers = RANDOM.permutation(5000)[:40]
    with pytest.raises(bp.InputError, match=r"column 0 of B .* id_column=0"):
        paired(FRAME.set_axis(numbers), pd.DataFrame({"tag": numbers, "y": Y})[::-1].reset_index(drop=True))


@pytest.mark.filterwarnings("ignore::bpiree_dist.ConvergenceWarning")
def test_a_starting_point_is_paired_by_feature_and_task():
    B = pd.DataFrame({"u": Y, "v": X[:, 0]}, FRAME.index)
    turned = bp.solve(FRAME.iloc[:, ::-1], B[["v", "u"]], **LASSO)
    one_step = {"penalty": bp.L1(), "lam": 9, "method": bp.IRL1(), "max_sweeps": 1}
    wanted = bp.solve(X, B.to_numpy(), x0=turned.x[::-1, ::-1], **one_step)
    for start in (turned, pd.DataFrame(turned.x, turned.feature_names, turned.task_names)):
        assert_same_fit(bp.solve(FRAME, B, x0=start, **one_step), wanted)
    found = bp.solve(FRAME, Y, x0=shuffled(FACTORS, FRAME.columns), **one_step)
    assert_same_fit(found, bp.solve(X, Y, x0=FACTORS, **one_step))
    with pytest.raises(bp.InputError, match=r"x0: A lacks .*'g4'"):
        bp.solve(FRAME.rename(columns={"g4": "other"}), B, x0=turned, **LASSO)
    with pytest.raises(bp.InputError, match="x0 has the tasks"):
        bp.solve(FRAME, B.set_axis(["u", "w"], axis=1), x0=turned, **LASSO)


@pytest.mark.parametrize("is_stored", [False, True])
def test_estimators(is_stored, tmp_path):
    def model(factors):
        return bp.SparseRegressorCV(bp.L1(), alphas=[0.5, 0.05], cv=GroupKFold(4), penalty_factor=factors)

    A = bp.convert(FRAME, tmp_path / "A.zarr").location if is_stored else FRAME
    y, weights, groups = (shuffled(values, FRAME.index, seed) for seed, values in enumerate([Y, W, GROUPS]))
    found = model(shuffled(FACTORS, FRAME.columns)).fit(A, y, weights, groups)
    wanted = model(FACTORS).fit(X, Y, W, GROUPS)
    np.testing.assert_allclose(found.loss_path_, wanted.loss_path_)
    assert found.score(A, y, weights) == pytest.approx(wanted.score(X, Y, W))
    classes = shuffled(np.digitize(Y, [-1, 1]), FRAME.index)
    ours = bp.SparseClassifier(bp.L1()).fit(A, classes)
    assert ours.score(A, classes) == ours.score(A, classes[FRAME.index].to_numpy()) > 0.8


def test_estimators_find_columns_that_are_labelled_with_numbers():
    spectra = FRAME.set_axis(400 + 10 * np.arange(9), axis=1)
    model = bp.SparseRegressor().fit(spectra, Y)
    np.testing.assert_allclose(model.predict(spectra.iloc[:, ::-1]), X @ model.coef_ + model.intercept_)


def test_estimators_pair_other_labels_by_position_and_say_so(caplog):
    lagged = pd.Series(Y, INDEXES["dates"].shift(1))
    found = bp.SparseRegressor().fit(FRAME.set_axis(INDEXES["dates"]), lagged)
    np.testing.assert_allclose(found.coef_, bp.SparseRegressor().fit(X, Y).coef_)
    assert "y is paired with X by position" in caplog.text


def test_the_command_line(tmp_path, monkeypatch):
    def run(line):
        with pytest.raises(SystemExit, match=r"^0$"):
            main(line.split())

    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("A.csv")
    FRAME.iloc[:, ::-1].to_csv("turned.csv")
    for seed, (name, values) in enumerate({"y": Y, "w": W, "g": GROUPS}.items()):
        shuffled(values, FRAME.index, seed).drop("s0").rename(name).to_csv(f"{name}.csv")
    shuffled(FACTORS, FRAME.columns).rename("f").to_csv("f.csv")
    model = "y.csv --drop-missing --sample-weight w.csv --penalty-factor f.csv --penalty l1"
    run(f"cv A.csv {model} --lams 9,1 --folds 4 --groups g.csv --out cv.result")
    options = {"sample_weight": W[1:], "penalty_factor": FACTORS}
    wanted = bp.cross_validate(X[1:], Y[1:], groups=GROUPS[1:], **options, **CV)
    np.testing.assert_allclose(bp.load_result("cv.result").losses, wanted.losses, rtol=1e-4)
    run("predict cv.result turned.csv --out z.npy")
    np.testing.assert_allclose(np.load("z.npy"), wanted.predict(X), atol=1e-4)
    run(f"solve turned.csv {model} --lam {wanted.best.lam} --x0 cv.result --method irl1 --out warm.result")
    run(f"solve turned.csv {model} --lam {wanted.best.lam} --method irl1 --out cold.result")
    assert 3 * bp.load_result("warm.result").sweeps < bp.load_result("cold.result").sweeps
