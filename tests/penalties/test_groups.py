from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers.models import assert_stationary, sample
from helpers.truth import regression

import bpiree_dist as bp

A, b = sample("squared")
SCATTERED = np.array(list("abcdefg"))[np.random.default_rng(0).integers(7, size=24)]


def test_the_group_lasso_is_skglms():
    skglm = pytest.importorskip("skglm")
    members = [np.flatnonzero(label == SCATTERED).tolist() for label in np.unique(SCATTERED)]
    weights = np.sqrt(list(map(len, members)))
    theirs = skglm.GroupLasso(members, alpha=0.1, weights=weights, tol=1e-12).fit(A, b)
    ours = bp.solve(A, b, penalty=bp.Groups(bp.L1(), SCATTERED), lam=0.1 * len(A), intercept=True)
    assert 0 < ours.nonzeros < 24
    np.testing.assert_allclose(ours.x, theirs.coef_, atol=1e-6)


def test_labels_and_weights_pair_by_name_across_the_blocks_of_a_store(tmp_path):
    frame, weights = pd.DataFrame(A).add_prefix("g"), dict(zip("gfedcba", np.arange(7) / 3, strict=True))
    listed = bp.Groups(bp.Lp(0.5), SCATTERED, [weights[label] for label in "abcdefg"])
    named = bp.Groups(bp.Lp(0.5), pd.Series(SCATTERED, frame.columns).iloc[::-1], weights)
    store = bp.convert(frame, tmp_path / "A", block_columns=5)
    expected = bp.solve(A, b, penalty=listed, lam=12)
    found = bp.solve(store, b, penalty=named, lam=12, method=bp.WorkingSet(pool_size=2))
    assert expected.x[SCATTERED == "g"].all() and not expected.x.all()
    np.testing.assert_allclose(found.x, expected.x, atol=1e-6)


def test_groups_of_one_are_the_penalty_itself():
    fits = [bp.solve(A, b, penalty=each, lam=2) for each in (bp.Groups(bp.Lp(0.5), 1), bp.Lp(0.5))]
    np.testing.assert_allclose(fits[0].x, fits[1].x, atol=1e-6)


def test_free_orientations_share_one_norm_over_all_tasks():
    A, B = sample("squared", tasks=3)
    penalty = bp.Rows(bp.Groups(bp.Lp(0.5), 3))
    result = bp.solve(A, B, penalty=penalty, lam_ratio=0.2, intercept=True)
    assert_stationary(A, B, result, penalty, intercept=True)
    assert np.count_nonzero(result.x.reshape(8, 9), axis=1).tolist() == [9, 9, 0, 0, 0, 0, 0, 0]


def test_the_search_moves_whole_groups():
    """The best F over all sets of up to three groups, each descended from least squares."""
    reached = np.zeros(2, int)
    for seed in range(8):
        A, b, _ = regression(30, 12, 5, seed=seed, rho=0.95)
        options = {"penalty": bp.Groups(bp.Lp(0.3), 2), "lam": 2.0}
        plain, lowest = bp.WorkingSet(search=False), np.inf
        for groups in (chosen for count in (1, 2, 3) for chosen in combinations(range(6), count)):
            x0, used = np.zeros(12), np.isin(np.arange(12) // 2, groups)
            x0[used] = np.linalg.lstsq(A[:, used], b, rcond=None)[0]
            lowest = min(lowest, bp.solve(A, b, x0=x0, method=plain, **options).objective)
        reached += [
            bp.solve(A, b, method=m, **options).objective < lowest * (1 + 1e-6) for m in (plain, None)
        ]
    assert reached[1] >= 7 and reached[1] > reached[0]


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        ((5,), {}, "size 5 do not divide the 24 columns"),
        ((SCATTERED[1:],), {}, "24"),
        ((4, [1, 2]), {}, "one weight for each of its 6 groups"),
        ((4, [1, 1, 1, -1, 1, 1]), {}, "not negative"),
        (([None, *SCATTERED[1:]],), {}, "no label for column 0"),
        ((4,), {"penalty_factor": np.arange(24)}, "the same within each group"),
        ((4,), {"method": bp.BPIREe()}, "only the default method"),
    ],
)
def test_bad_groups_are_named(arguments, options, words):
    with pytest.raises(bp.InputError, match=words):
        bp.solve(A, b, penalty=bp.Groups(bp.L1(), *arguments), lam=1, **options)
