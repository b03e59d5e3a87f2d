"""An AnnData is read alike from memory, from a backed object and from its file."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from helpers.readers import dense, paired

import bpiree_dist as bp

anndata = pytest.importorskip("anndata")

X = np.random.default_rng(0).poisson(1, (20, 4)).astype(float)
CELLS = pd.DataFrame(
    {"y": 2 * X[:, 1], "kind": pd.Categorical(["a", "b"] * 10)}, [f"c{i}" for i in range(20)]
)
GENES = ["g0", "g1", "g2", "g3"]
PROTEINS = pd.DataFrame({"cd4": X[:, 0] + 1, "cd8": X[:, 2].astype(int)}, CELLS.index)
OPTIONS = dict(penalty=bp.L1(), lam=0.1)


def study(layout=sp.csr_matrix):
    data = anndata.AnnData(layout(X), CELLS.copy(), pd.DataFrame(index=GENES), layers={"twice": 2 * X})
    data.obsm = {"proteins": PROTEINS, "pca": X[:, :2], "notes": CELLS}
    data.raw = anndata.AnnData(3 * X[:, :2], var=pd.DataFrame(index=["r0", "r1"]))
    return data


@pytest.fixture(params=["memory", "backed", "h5ad", "zarr"], scope="module")
def given(request, tmp_path_factory):
    if request.param == "memory":
        return study()
    path = tmp_path_factory.mktemp("study") / ("a.zarr" if request.param == "zarr" else "a.h5ad")
    (study().write_zarr if request.param == "zarr" else study().write_h5ad)(path)
    return anndata.read_h5ad(path, backed="r") if request.param == "backed" else path


def test_cells_and_genes_pair_by_name(given, tmp_path):
    expected = bp.solve(X, CELLS.y.to_numpy(), **OPTIONS)
    for inputs in (
        (given, CELLS.y[::-1]),
        (bp.read(given, target="y"),),
        (given, bp.read(given, target="Y")),
    ):
        fit = bp.solve(*inputs, **OPTIONS)
        np.testing.assert_allclose(fit.x, expected.x)
        assert list(fit.feature_names) == GENES
    for rows in (given, study()[:, ::-1]):
        np.testing.assert_allclose(fit.predict(rows), X @ fit.x)
    store = bp.convert(given, tmp_path / "store", target="kind")
    np.testing.assert_array_equal(dense(store), X)
    assert store.targets.values.ravel().tolist() == CELLS.kind.tolist()


@pytest.mark.parametrize(
    ("key", "truth", "names"),
    [
        ("layers/twice", 2 * X, GENES),
        ("raw/X", 3 * X[:, :2], ["r0", "r1"]),
        ("obsm/pca", X[:, :2], None),
        ("obsm/proteins", PROTEINS, ["cd4", "cd8"]),
    ],
)
def test_a_key_chooses_the_matrix(given, key, truth, names):
    inputs = paired(bp.read(given, key=key, target="y"))
    np.testing.assert_array_equal(dense(inputs.matrix), truth)
    np.testing.assert_array_equal(dense(inputs.responses)[:, 0], CELLS.y)
    assert inputs.matrix.column_names == names
    np.testing.assert_array_equal(
        dense(paired(study()[::-1], bp.read(given, key=key)).responses), truth[::-1]
    )


def test_a_frame_in_obsm_is_a_table_like_any_other(given):
    inputs = paired(bp.read(given, key="obsm/proteins", target="cd8"))
    np.testing.assert_array_equal(np.c_[dense(inputs.matrix), dense(inputs.responses)], PROTEINS)
    assert bp.read(given, key="obsm/notes", target="kind").column_names == ["y"]
    expected = bp.solve(X, X[:, 2], covariates=CELLS.reset_index(drop=True), **OPTIONS)
    for covariates in (bp.read(given, key="obsm/notes"), bp.read(given, target=["y", "kind"])):
        fit = bp.solve(given, X[:, 2], covariates=covariates, **OPTIONS)
        np.testing.assert_allclose(fit.covariate_coefficients, expected.covariate_coefficients)
        np.testing.assert_allclose(
            fit.predict(given, covariates=covariates), expected.predict(X, covariates=CELLS)
        )
    with pytest.raises(bp.InputError, match=r"no array 'obsm/absent'.*'obsm/proteins' \(20 × 2\)"):
        paired(bp.read(given, key="obsm/absent"), X)
    with pytest.raises(bp.InputError, match="obs has 'y', 'kind'"):
        paired(X, given)


@pytest.mark.parametrize("layout", [np.array, sp.csr_matrix, sp.csc_matrix])
def test_a_backed_x(layout, tmp_path):
    study(layout).write_h5ad(tmp_path / "a.h5ad")
    backed = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    inputs = paired(backed.X, backed.X)
    np.testing.assert_array_equal(dense(inputs.matrix), X)
    np.testing.assert_array_equal(dense(inputs.responses), X)
    np.testing.assert_array_equal(dense(bp.convert(backed.X, tmp_path / "store")), X)
    np.testing.assert_array_equal(dense(paired(backed[5:], X[5:]).matrix), X[5:])
    fit = bp.solve(X, X[:, 0], **OPTIONS)
    np.testing.assert_allclose(fit.predict(backed.X), X @ fit.x)


def test_a_backed_x_keeps_to_the_budget(tmp_path, caplog):
    values = sp.random(300, 2000, density=0.5, format="csr", random_state=0)
    anndata.AnnData(values).write_h5ad(tmp_path / "a.h5ad")
    backed = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    np.testing.assert_array_equal(
        dense(paired(backed, np.ones(300), memory=4_000_000).matrix), values.toarray()
    )
    assert "temporary store" in caplog.text
