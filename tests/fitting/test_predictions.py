import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers.front import made_cv, made_path, made_result, sparse_values

import bpiree_dist as bp

A = np.random.default_rng(1).integers(-3, 4, size=(30, 12)).astype(float)
NAMES = [f"g{column}" for column in range(12)]


def as_npy(folder):
    np.save(folder / "A.npy", A)
    return folder / "A.npy"


FORMS = {
    "array": lambda _: A,
    "int8": lambda _: A.astype(np.int8),
    "sparse": lambda _: sp.csr_array(A),
    "frame": lambda _: pd.DataFrame(A, columns=NAMES),
    "file": as_npy,
    "store": lambda folder: bp.convert(A, folder / "A.zarr", block_columns=5),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(12,), (12, 5)])
def test_the_linear_predictor_from_every_form_of_a(form, shape, tmp_path):
    x = sparse_values(shape, seed=3)
    result = made_result(x, feature_names=NAMES)
    np.testing.assert_allclose(result.predict(FORMS[form](tmp_path)), A @ x + result.intercept, strict=True)


def test_no_support_gives_the_intercept():
    np.testing.assert_array_equal(made_result(np.zeros(12)).predict(A), np.full(30, 0.5))


def test_a_wide_support_is_read_within_the_budget():
    wide = np.random.default_rng(0).normal(size=(200, 10_000))
    x = sparse_values((10_000, 3))
    result = made_result(x)
    result.predict(wide)
    tracemalloc.start()
    found = result.predict(wide, memory="2MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(found, wide @ x + result.intercept)
    assert peak < 2e6


def test_only_the_support_is_read():
    result, holed = made_result(np.eye(12)[4]), A.copy()
    holed[:, 5] = np.nan
    np.testing.assert_allclose(result.predict(holed), A[:, 4] + 0.5)
    holed[7, 4] = np.inf
    with pytest.raises(bp.InputError, match="inf at row 7, column 4"):
        result.predict(holed)


def test_other_columns_are_refused():
    result = made_result(np.ones(12), feature_names=NAMES)
    with pytest.raises(bp.InputError, match=r"30 columns.*fitted to 12.*transposing"):
        result.predict(A.T)
    with pytest.raises(bp.InputError, match=r"lacks 1 of the 12 features.*'g3'"):
        result.predict(pd.DataFrame(A, columns=NAMES).drop(columns="g3"))
    with pytest.raises(bp.InputError, match="A repeats 'g3'"):
        result.predict(pd.DataFrame(A, columns=NAMES)[[*NAMES, "g3"]])
    with pytest.raises(bp.InputError, match="numbered in another order"):
        made_result(np.ones(12)).predict(pd.DataFrame(A).iloc[:, ::-1])


@pytest.mark.parametrize("form", ["frame", "csv", "store"])
def test_columns_are_found_by_name(form, tmp_path):
    x = sparse_values((12, 2), seed=3) * (np.arange(12) != 5)[:, None]
    given = pd.DataFrame(A, columns=NAMES).drop(columns="g5").iloc[:, ::-1].assign(spare=1.5)
    given.to_csv(tmp_path / "A.csv", index=False)
    given = {"frame": given, "csv": tmp_path / "A.csv"}.get(form, given)
    given = bp.convert(given, tmp_path / "A.zarr", block_columns=5) if form == "store" else given
    result = made_result(x, feature_names=NAMES)
    np.testing.assert_allclose(result.predict(given), A @ x + result.intercept)


def test_renamed_columns_are_taken_on_request():
    result, renamed = made_result(np.ones(12), feature_names=NAMES), pd.DataFrame(A).add_prefix("other")
    with pytest.raises(bp.InputError, match="check_names=False"):
        result.predict(renamed)
    np.testing.assert_allclose(result.predict(renamed, check_names=False), A.sum(axis=1) + 0.5)


def test_classes_and_probabilities():
    x = sparse_values(12)
    result, z = made_result(x, classes=np.array(["ill", "well"])), A @ x + 0.5
    np.testing.assert_allclose(result.predict_proba(A), 1 / (1 + np.exp(-z)))
    assert result.predict_class(A).tolist() == ["well" if value > 0 else "ill" for value in z]
    for method in (bp.Result.predict_proba, bp.Result.predict_class):
        with pytest.raises(bp.InputError, match="logistic"):
            method(made_result(x), A)


@pytest.mark.parametrize("shape", [(12,), (12, 3)])
def test_a_path_predicts_at_every_point(shape):
    path = made_path(shape)
    np.testing.assert_allclose(path.predict(A), [A @ point.x + point.intercept for point in path])


def test_a_cross_validation_predicts_with_its_choice():
    cv = made_cv()
    np.testing.assert_allclose(cv.predict(A), A @ cv.best.x + cv.best.intercept)
