"""Choosing a model: scores, patience, a single validation split, and lists of penalties."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers.truth import regression
from sklearn import metrics
from sklearn.model_selection import KFold

import bpiree_dist as bp
from bpiree_dist.cli.summaries import print_outcome

A, b, _ = regression(n=90, q=60, noise=1.5)
RNG = np.random.default_rng(0)
TRAIN, TEST = np.arange(60), np.arange(60, 90)
WEIGHTS, OFFSET = RNG.uniform(0.5, 2, 90), RNG.normal(size=90) / 3
CASES = np.where(b > np.median(b), "ill", "well")
CLASSES = np.array(["low", "middle", "high"])[np.digitize(b, np.quantile(b, [0.3, 0.7]))]
SURVIVAL = np.c_[RNG.exponential(np.exp(-b / b.std())), RNG.random(90) < 0.7]
GRID = {"n_lams": 6, "lam_min_ratio": 0.1}
PENALTIES = [bp.Lp(0.5), bp.L1()]


def concordance(b, z, sample_weight):
    pairs = np.outer(sample_weight * b[:, 1], sample_weight) * (b[:, :1] < b[:, 0])
    return (pairs * (np.sign(z[:, None] - z) + 1) / 2).sum() / pairs.sum()


@pytest.mark.filterwarnings("ignore:The held-out")
@pytest.mark.parametrize(
    ("loss", "B", "score", "truth"),
    [
        ("squared", b + 100, "r2", metrics.r2_score),
        ("huber", b + 100, "r2", metrics.r2_score),
        ("squared", 1.0 + (b > 0), "auc", metrics.roc_auc_score),
        ("logistic", CASES, "auc", metrics.roc_auc_score),
        ("logistic", CASES, "accuracy", lambda y, z, **w: metrics.accuracy_score(y == "well", z > 0, **w)),
        ("poisson", np.round(np.exp(b / 4)), "r2", lambda y, z, **w: metrics.r2_score(y, np.exp(z), **w)),
        (
            "multinomial",
            CLASSES,
            "accuracy",
            lambda y, z, **w: metrics.accuracy_score(y, np.unique(CLASSES)[z.argmax(axis=1)], **w),
        ),
        ("cox", SURVIVAL, "concordance", concordance),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_score_is_that_of_a_fit_on_the_training_rows(loss, B, score, truth):
    model = {"penalty": bp.L1(), "loss": loss, "intercept": loss != "cox"}
    rows = {"sample_weight": WEIGHTS, "offset": OFFSET, "folds": (TRAIN, TEST)}
    lams = bp.solve_path(A, B, sample_weight=WEIGHTS, offset=OFFSET, **GRID, **model).lams[1:]
    named, own = (bp.cross_validate(A, B, score=each, lams=lams, **rows, **model) for each in (score, truth))
    share = WEIGHTS[TRAIN].sum() / WEIGHTS.sum() if loss in ("squared", "huber") else 1
    alone = bp.solve_path(
        A[TRAIN], B[TRAIN], lams=lams * share, sample_weight=WEIGHTS[TRAIN], offset=OFFSET[TRAIN], **model
    )
    predictions = [fit.predict(A[TEST], offset=OFFSET[TEST]) for fit in alone]
    expected = [truth(B[TEST], z, sample_weight=WEIGHTS[TEST]) for z in predictions]
    for cv in (named, own):
        np.testing.assert_allclose(cv.mean_score, expected, atol=1e-6)
        assert cv.best_index == np.argmax(expected)


def test_the_held_out_loss_of_many_classes_is_the_log_loss():
    model = {"penalty": bp.L1(), "loss": "multinomial", "intercept": True, "lams": [0.05]}
    cv = bp.cross_validate(A, CLASSES, folds=(TRAIN, TEST), **model)
    shares = bp.solve_path(A[TRAIN], CLASSES[TRAIN], **model)[0].predict_proba(A[TEST])
    assert cv.mean_loss[0] == pytest.approx(metrics.log_loss(CLASSES[TEST], shares))


def test_cox_is_scored_by_the_cross_validated_partial_likelihood():
    def minus_log_likelihood(rows, x):
        (time, event), z = SURVIVAL[rows].T, A[rows] @ x
        return event @ (np.log((time >= time[:, None]) @ np.exp(z)) - z)

    model = {"penalty": bp.L1(), "loss": "cox", "lams": [0.05]}
    cv = bp.cross_validate(A, SURVIVAL, folds=(TRAIN, TEST), **model)
    x = bp.solve_path(A[TRAIN], SURVIVAL[TRAIN], **model)[0].x
    assert cv.mean_loss[0] == pytest.approx(
        (minus_log_likelihood(slice(None), x) - minus_log_likelihood(TRAIN, x)) / len(TEST)
    )


def test_one_standard_error_of_a_score():
    cv = bp.cross_validate(A, b, penalty=bp.L1(), score="r2", rule="1se", n_lams=25)
    by_fold = cv.scores[cv.mean_score.argmax(), :, 0]
    within = cv.mean_score >= by_fold.mean() - by_fold.std(ddof=1) / np.sqrt(5)
    assert cv.best_index == within.argmax() < cv.mean_score.argmax()


@pytest.mark.parametrize("score", [None, "r2"])
@pytest.mark.parametrize("pool_size", [None, 8])
def test_patience_ends_the_path(score, pool_size):
    options = {"penalty": bp.L1(), "n_lams": 40, "score": score, "method": bp.WorkingSet(pool_size=pool_size)}
    whole, short = (bp.cross_validate(A, b, folds=3, patience=each, **options) for each in (None, 3))
    assert len(short.path) == whole.best_index + 4 < len(whole.path) and "patience=3" in short.path.early_stop
    np.testing.assert_allclose(short.losses, whole.losses[: len(short.path)], rtol=1e-6)


def test_patience_saves_passes():
    A, b, _ = regression(n=200, q=1000, noise=4.0)
    options = {"penalty": bp.L1(), "n_lams": 30, "folds": 0.3, "method": bp.WorkingSet(pool_size=16)}
    assert bp.cross_validate(A, b, patience=3, **options).passes < bp.cross_validate(A, b, **options).passes


def test_patience_waits_for_the_last_task():
    B = np.c_[b, 0.3 * A[:, :3].sum(axis=1) + 0.05 * OFFSET]
    options = {"penalty": bp.L1(), "per_task": True, "folds": 3, "lams": np.geomspace(150, 0.03, 25)}
    whole, short = (bp.cross_validate(A, B, patience=each, **options) for each in (None, 4))
    assert short.best_index.tolist() == whole.best_index.tolist()
    assert len(short.path) == whole.best_index.max() + 5 < len(whole.path)


def test_every_form_of_a_single_split():
    flags, people = np.arange(90) >= 60, [f"p{row}" for row in range(90)]
    forms = [
        (TRAIN, TEST),
        (~flags, flags),
        flags,
        flags.astype(int).tolist(),
        pd.Series(flags, people)[::-1],
    ]
    options = {"A": pd.DataFrame(A, people), "B": b, "penalty": bp.L1(), "lams": [20.0]}
    expected = bp.cross_validate(folds=[(TRAIN, TEST)], **options).losses
    for folds in forms:
        np.testing.assert_array_equal(bp.cross_validate(folds=folds, **options).losses, expected)


def test_a_share_of_rows_is_stratified_or_keeps_groups_whole():
    seen = []
    options = {"penalty": bp.L1(), "lams": [1e3], "folds": 0.2, "score": lambda y, z: seen.append(y) or 0}
    bp.cross_validate(A, np.arange(90) % 9 == 0, loss="logistic", **options)
    assert (len(seen[-1]), seen[-1].sum()) == (18, 2)
    families = np.arange(90) // 3
    bp.cross_validate(A, families, groups=families, **options)
    assert np.unique(seen[-1], return_counts=True)[1].tolist() == [3] * 6


@pytest.fixture(scope="module")
def compared():
    return bp.cross_validate(A, b, penalty=PENALTIES, score="r2", n_lams=15, folds=3, intercept=True)


def test_a_list_equals_each_penalty_alone_in_fewer_passes():
    A, B, _ = regression(n=60, q=400, t=2, noise=1.0)
    penalties = [*PENALTIES, bp.Rows(bp.L1()), bp.Groups(bp.L1(), 4)]
    options = {"folds": 2, "n_lams": 6, "lam_min_ratio": 0.02, "method": bp.WorkingSet(pool_size=20)}
    options["memory"] = "2GB"  # the default follows what is free at the moment
    cv = bp.cross_validate(A, B, penalty=penalties, **options)
    alone = [bp.cross_validate(A, B, penalty=penalty, **options) for penalty in penalties]
    for ours, theirs in zip(cv.compared, alone, strict=True):
        np.testing.assert_allclose(ours.losses, theirs.losses, rtol=1e-9)
        np.testing.assert_allclose(ours.best.x, theirs.best.x, atol=1e-9)
        assert ours.best.settings == theirs.best.settings
        assert len(ours.best.history) == len(theirs.best.history)
    assert cv.path is cv.compared[np.argmin([one.mean_loss.min() for one in alone])].path
    scans = [one.best.sweeps for one in alone]  # the other passes gather working sets
    assert cv.passes == pytest.approx(sum(one.passes for one in alone) - sum(scans) + max(scans))


def test_one_standard_error_prefers_the_sparser_penalty():
    A, b, _ = regression(n=90, q=60, noise=3.0, seed=1)
    best, sparing = (
        bp.cross_validate(A, b, penalty=PENALTIES[::-1], n_lams=15, rule=rule) for rule in ("min", "1se")
    )
    assert best.mean_loss.min() == min(one.mean_loss.min() for one in best.compared)
    assert sparing.best.nonzeros == min(one.best.nonzeros for one in sparing.compared)
    assert sparing.best.nonzeros < max(one.best.nonzeros for one in sparing.compared)


def test_a_comparison_survives_a_file_and_a_pickle(compared, tmp_path):
    compared.save(tmp_path / "cv.result")
    for copy in (bp.load_result(tmp_path / "cv.result"), pickle.loads(pickle.dumps(compared))):
        assert repr(copy) == repr(compared) and repr(copy).count("(chosen)") == 1
        for ours, theirs in zip(copy.compared, compared.compared, strict=True):
            np.testing.assert_array_equal(ours.scores, theirs.scores)
            np.testing.assert_array_equal(ours.predict(A), theirs.predict(A))


def test_the_summary_and_the_picture_show_the_trade(compared, tmp_path, capsys):
    sizes = [np.array([np.count_nonzero(fit.x) for fit in one.path]) for one in compared.compared]
    print_outcome(compared, as_json=True)
    assert [one["features"] for one in json.loads(capsys.readouterr().out)["compared"]] == list(
        map(list, sizes)
    )
    print_outcome(compared, as_json=False)
    least = [one.mean_loss[own <= 20].min() for one, own in zip(compared.compared, sizes, strict=True)]
    assert ["20", *(f"{loss:.6g}" for loss in least)] in map(str.split, capsys.readouterr().out.splitlines())
    ax = compared.plot(tmp_path / "cv.svg").axes[0]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(map(repr, PENALTIES))
    for line, one, own in zip(ax.lines[-2:], compared.compared, sizes, strict=True):
        np.testing.assert_array_equal(line.get_xydata(), np.c_[own, one.mean_score])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"penalty": []}, "empty list"),
        ({"penalty": [bp.L1(), "lp"]}, "penalty must be a penalty object"),
        ({"score": "accuracy"}, "score must be 'auc', 'r2' or a function"),
        ({"score": "auc"}, "two classes, but B has 90 values"),
        ({"score": "r2", "folds": 90}, "two different responses.*fold 1"),
        ({"score": "auc", "loss": "logistic", "B": np.arange(90) < 3}, "both classes.*fold"),
        ({"score": "auc", "loss": "cox", "B": SURVIVAL}, "'concordance' or a function"),
        ({"score": "concordance", "loss": "cox", "B": np.c_[np.arange(90), np.arange(90) < 3]}, "an event"),
        ({"score": metrics.get_scorer("r2")}, r"takes \(responses, predictions\)"),
        ({"score": lambda y, z: 0, "sample_weight": WEIGHTS}, "sample_weight=weights"),
        ({"score": lambda y, z: y - z}, "one number"),
        ({"score": lambda y, z: np.nan}, "NaN in some fold at every λ"),
        ({"patience": 0}, "patience must"),
        ({"folds": 1.5}, "share of rows"),
        ({"folds": 0.001}, "no test row"),
        ({"folds": np.arange(90) % 3}, "0/1 flag"),
        ({"folds": KFold(3), "loss": "multinomial", "B": CLASSES, "per_task": True}, "per_task"),
    ],
)
def test_bad_choices_are_named(changes, words):
    with pytest.raises(bp.InputError, match=words):
        bp.cross_validate(**{"A": A, "B": b, "penalty": bp.L1(), "n_lams": 3, **changes})
