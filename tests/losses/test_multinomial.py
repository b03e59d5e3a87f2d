import numpy as np
import pytest
from helpers.models import assert_stationary, sample
from sklearn.linear_model import LogisticRegression

import bpiree_dist as bp

A, LABELS = sample("multinomial")
CLASSES = {"loss": "multinomial", "intercept": True}


@pytest.mark.filterwarnings("ignore:.*penalty:FutureWarning", "ignore:.*l1_ratio")
def test_the_lasso_is_sagas():
    theirs = LogisticRegression(
        l1_ratio=1.0, C=1 / (0.02 * len(A)), solver="saga", tol=1e-11, max_iter=10**5
    ).fit(A, LABELS)
    ours = bp.solve(A, LABELS, penalty=bp.L1(), lam=0.02, **CLASSES)
    np.testing.assert_allclose(ours.x, theirs.coef_.T, atol=1e-5)
    np.testing.assert_array_equal(ours.predict_class(A), theirs.predict(A))
    model = bp.SparseClassifier(bp.L1(), 0.02, loss="multinomial").fit(A, LABELS)
    np.testing.assert_allclose(
        [ours.predict_proba(A), model.predict_proba(A)], [theirs.predict_proba(A)] * 2, atol=1e-5
    )


@pytest.mark.parametrize("names", [[3, 10, 200], [-0.5, 0.25, 7.0], ["=a", "b c", "ü"]])
def test_labels_of_any_kind_come_back_from_a_file(names, tmp_path):
    expected = bp.solve(A, LABELS, penalty=bp.L1(), lam=0.02, **CLASSES).predict_class(A)
    renamed = np.array(names)[np.unique(LABELS, return_inverse=True)[1]]
    bp.solve(A, renamed, penalty=bp.L1(), lam=0.02, out=tmp_path / "fit", **CLASSES)
    predicted = bp.load_result(tmp_path / "fit").predict_class(A)
    assert predicted.tolist() == [names[k] for k in np.unique(LABELS).searchsorted(expected)]


def test_cell_types_share_their_genes(shared_data):
    pytest.importorskip("anndata")
    file = shared_data / "formats" / "h5ad" / "10x_pbmc68k_reduced.h5ad"
    h5py = pytest.importorskip("h5py")
    with h5py.File(file) as held:
        X, labels = held["X"][:].astype(float), held["obs"]["bulk_labels"]
        labels = labels["codes"][:] if hasattr(labels, "keys") else labels[:]
    penalty = bp.Rows(bp.Lp(0.5))
    result = bp.solve(X[::2], labels[::2], penalty=penalty, lam=0.02, **CLASSES)
    assert_stationary(X[::2], labels[::2], result, penalty, "multinomial", intercept=True)
    assert set(np.count_nonzero(result.x, axis=1)) == {0, 10}
    assert (result.predict_class(X[1::2]) == labels[1::2]).mean() > 0.7
    from_file = bp.solve(bp.read(file, target="bulk_labels"), penalty=bp.L1(), lam_ratio=0.5, **CLASSES)
    assert "CD14+ Monocyte" in from_file.classes


def test_one_class_is_refused():
    with pytest.raises(bp.InputError, match="class"):
        bp.solve(A, np.full(len(A), "ash"), penalty=bp.L1(), lam=0.02, **CLASSES)
