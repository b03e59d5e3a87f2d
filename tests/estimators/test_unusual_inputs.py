"""Inputs that scikit-learn's own checks would misread, or crash on."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from helpers.tables import AGE, FRAME, PEOPLE, SHUFFLE, WHICH, G, N, Y, close, plink_table

import bpiree_dist as bp
from bpiree_dist.data.inputs.new_rows import open_new_rows
from bpiree_dist.data.source import Source


def lasso():
    return bp.SparseRegressor(bp.L1(), 0.02)


def test_an_hdf5_array_is_decoded_and_streamed(tmp_path):
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as file:
        packed = file.create_dataset("A", data=(4 * G).astype("i2"))
        packed.attrs["scale_factor"] = 0.25
        model = lasso().fit(packed, Y)
        close(model.coef_, lasso().fit(G, Y).coef_)
        close(model.predict(packed), model.predict(G))
        assert isinstance(open_new_rows(packed, 1 << 20, False), Source)


def test_a_backed_anndata_is_streamed_by_predict(tmp_path):
    anndata = pytest.importorskip("anndata")
    anndata.AnnData(sp.csr_matrix(G)).write_h5ad(tmp_path / "a.h5ad")
    backed = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    assert isinstance(open_new_rows(backed, 1 << 20, False), Source)
    model = lasso().fit(G, Y)
    close(model.predict(backed), model.predict(G))


def damaged(values):
    values = sp.csr_array(values)
    values.indices[-1] = 10**8
    return values


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("X", lambda: lasso().fit(damaged(G), Y)),
        ("X", lambda: lasso().fit(G, Y).predict(damaged(G))),
        ("y", lambda: lasso().fit(G, damaged(G))),
        ("x0", lambda: bp.solve(G, Y, penalty=bp.L1(), lam=1, x0=damaged(np.ones((6, 1))))),
    ],
)
def test_an_index_outside_the_shape_is_refused(name, call):
    with pytest.raises(bp.InputError, match=f"{name} is damaged"):
        call()


@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
@pytest.mark.parametrize("labels", [["ill", "Ill", "well", "well"], ["ill", "Ill", "ill", "ill"]])
def test_classes_that_differ_in_spelling_get_one_warning(loss, labels, caplog):
    bp.SparseClassifier(bp.L1(), 0.1, loss=loss).fit(G, np.array(labels)[WHICH])
    assert caplog.text.count("'Ill' and 'ill'") == 1


@pytest.mark.parametrize("people", [PEOPLE, 1000 + 37 * SHUFFLE])
def test_identifiers_among_the_covariates_are_refused(people):
    table = pd.DataFrame({"age": AGE, "who": people}).iloc[SHUFFLE].reset_index(drop=True)
    with pytest.raises(bp.InputError, match=r"'who'.* holds the identifiers.*make it the index"):
        lasso().fit(FRAME.set_axis(people), Y, covariates=table)


def test_plinks_identifiers_pair_the_covariates():
    table = plink_table(age=AGE).iloc[SHUFFLE].reset_index(drop=True)
    found = lasso().fit(FRAME, Y, covariates=table).predict(FRAME, covariates=table)
    close(found, lasso().fit(G, Y, covariates=AGE).predict(G, covariates=AGE))


def test_a_task_with_one_class_is_named():
    B = pd.DataFrame({"asthma": WHICH > 1, "gout": np.zeros(N, bool)})
    with pytest.raises(bp.InputError, match="of task 'gout' have one"):
        bp.solve(G, B, loss="logistic", penalty=bp.L1(), lam=0.1)


def test_survival_takes_a_step_that_rounding_puts_just_later():
    times = (WHICH + 1) * 0.1  # 3 × 0.1 exceeds 0.3
    fit = bp.solve(G, np.c_[times, np.ones(N)], loss="cox", penalty=bp.L1(), lam=0.1)
    close(fit.predict_survival(G, [0.3, 0.299]), fit.predict_survival(G, [0.35, 0.25]))


def test_a_whole_number_beyond_float64_is_refused():
    with pytest.raises(bp.InputError, match="lams is out of range"):
        bp.solve_path(G, Y, penalty=bp.L1(), lams=[10**400])
    with pytest.raises(bp.InputError, match="B is out of range"):
        bp.solve(G, [10**400] * N, penalty=bp.L1(), lam=1)


def coded(values, **attributes):
    array = zarr.array(values)
    array.attrs.update(attributes)
    return array


@pytest.mark.parametrize("name", ["y", "offset", "sample_weight", "penalty_factor", "x0"])
def test_companions_are_decoded_as_a_is(name):
    values = np.arange(1, 7) if name in ("penalty_factor", "x0") else AGE + 9 * G[:, 0].astype(int)

    def fit(given):
        if name == "y":
            return lasso().fit(G, given).coef_
        start = {"method": bp.BPIREe(), "max_sweeps": 1} if name == "x0" else {}  # so that it shows
        with warnings.catch_warnings(action="ignore"):
            return bp.solve(G, Y, penalty=bp.L1(), lam=2, **start, **{name: given}).x

    close(fit(coded(values, scale_factor=0.1)), fit(values / 10))
    with pytest.raises(bp.InputError, match=r"masked entries|missing value"):
        fit(coded(values, _FillValue=int(values[0])))


def test_a_masked_y_is_refused_in_score_and_behind_dask():
    y = np.ma.array(Y, mask=WHICH == 0)
    with pytest.raises(bp.InputError, match="masked entries"):
        lasso().fit(G, Y).score(G, y)
    with pytest.raises(bp.InputError, match="masked entries"):
        lasso().fit(G, da.from_array(y))


def test_plinks_identifiers_pair_times_and_weights():
    times = np.exp(-Y / 3)
    y = plink_table(event=WHICH > 0, time=times).iloc[SHUFFLE]
    found = bp.SparseCox(bp.L1()).fit(FRAME, y, plink_table(w=AGE)[::-1])
    close(found.coef_, bp.SparseCox(bp.L1()).fit(G, np.c_[times, WHICH > 0], AGE).coef_)
