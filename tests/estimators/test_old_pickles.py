"""Estimators that version 0.1.0 pickled must load and predict. The paths and attributes below are its own."""

import pickle
import subprocess
import sys
import types
from collections import namedtuple
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp

import bpiree_dist as bp

A = np.arange(12.0).reshape(4, 3) % 5 - 2
X = np.array([2.0, 0.0, -1.0])
OLD_MODULES = {}


def old_class(path, base=object):
    """A stand-in that pickles under this path while `dumped` runs."""
    module, _, name = f"bpiree_dist.{path}".rpartition(".")
    home = vars(OLD_MODULES.setdefault(module, types.ModuleType(module)))
    return home.setdefault(
        name,
        type(
            name,
            (base,),
            {"__module__": module, "__slots__": ()} if base is not object else {"__module__": module},
        ),
    )


def old(path, /, **attributes):
    vars(instance := old_class(path)()).update(attributes)
    return instance


def old_tuple(path, *values):
    return old_class(path, namedtuple("Row", [f"f{i}" for i in range(len(values))]))(*values)


def dumped(value):
    with mock.patch.dict(sys.modules, OLD_MODULES):
        return pickle.dumps(value)


class Converged:
    def __reduce__(self):
        return STATUS, ("converged",)


STATUS = old_class("model.status.Status")
SCHEDULE = dict(blocks=None, schedule="cyclic", period=None, extrapolation="fista", gamma=2.0, delta=0.9)
SMOOTHING = dict(eps0=1.0, mu=0.1)
PARTS = [
    old("model.penalties.L1"),
    old("model.penalties.Lp", p=0.3, eps=0.0),
    old("model.penalties.Log", eps=0.1),
    old("model.penalties.MCP", gamma=3.0),
    old("model.penalties.SCAD", gamma=3.7),
    old("model.penalties.ElasticNet", l1_ratio=0.5),
    old("model.penalties.Rows", penalty=old("model.penalties.L1")),
    old("model.losses.Squared"),
    old("model.losses.Logistic"),
    old("model.losses.Huber", delta=1.0),
    old("model.losses.Cauchy", scale=1.0),
    old("methods.working_set.method.WorkingSet", pool_size=None, search=True, record_steps=True),
    old("methods.bpiree.BPIREe", **SCHEDULE, **SMOOTHING),
    *(old(f"methods.baselines.{name}", **SMOOTHING) for name in ("IRL1", "IRL1e1")),
    *(old(f"methods.baselines.{name}", **SMOOTHING, blocks=2) for name in ("PIREAU", "PIREPS")),
]


def old_estimator(path):
    result = old(
        "results.result.Result",
        **dict(x_sparse=sp.csc_array(X[:, None]), intercept=0.5, lam=0.1, objective=1.0, status=Converged()),
        **dict(optimality=0.0, sweeps=1, passes=1.0, is_vector=True, settings={}, lam_max=None),
        **dict(feature_names=None, task_names=None, classes=None),
        history=[old_tuple("results.result.Sweep", "scan", 1, 1.0, 0.1, 0.1, 1.0, 2)],
        steps=[
            old_tuple("methods.blockwise.run.Step", 0, 0.0, 1.0, 0.0, 1.0),
            old_tuple("methods.working_set.crew.Step", "scan", 0, 0, None, None),
        ],
    )
    state = dict(penalty=PARTS[1], fit_intercept=True, standardize=False, positive=False, seed=0)
    state |= dict.fromkeys(["penalty_factor", "method", "tol", "max_sweeps", "progress", "memory", "threads"])
    state |= dict(client=None, cluster=None, checkpoint=None, n_features_in_=3, result_=result, n_iter_=1)
    if "Classifier" in path:
        state |= dict(class_weight=None, _label_dtype=None, classes_=np.array(["a", "b"]), intercept_=[0.5])
    else:
        state |= dict(loss="squared", intercept_=0.5)
    if not path.endswith("CV"):
        return old(path, **state, alpha=0.1, warm_start=False)
    points = old("results.path.Path", results=[result], passes=1.0, early_stop=None)
    chosen = dict(losses=np.ones((1, 2, 1)), rule="min", best_index=0, best=result)
    state |= dict.fromkeys(["alphas", "n_alphas", "alpha_min_ratio", "max_nonzeros"])
    state |= dict(cv=2, rule="min", per_task=False, alpha_=0.1, alphas_=[0.1], loss_path_=np.ones((1, 2)))
    return old(path, **state, cv_result_=old("results.path.CrossValidation", path=points, **chosen))


@pytest.mark.parametrize("suffix", ["", "CV"])
@pytest.mark.parametrize("kind", ["regressors.SparseRegressor", "classifiers.SparseClassifier"])
def test_an_estimator_loads_and_predicts(kind, suffix):
    model, z = pickle.loads(dumped(old_estimator(f"estimators.{kind}{suffix}"))), A @ X + 0.5
    np.testing.assert_array_equal(model.predict(A), z if "Regressor" in kind else np.where(z > 0, "b", "a"))
    assert model.get_params()["penalty"] == bp.Lp(0.3)
    assert model.result_.converged and model.result_.history[0].nonzeros == 2
    if suffix:
        np.testing.assert_array_equal(model.cv_result_.path.predict(A), [z])


@pytest.mark.parametrize("part", PARTS, ids=lambda part: type(part).__name__)
def test_penalties_losses_and_methods_load(part):
    loaded = pickle.loads(dumped(part))
    assert type(loaded) is getattr(bp, type(part).__name__)
    assert repr(loaded).startswith(type(part).__name__)


def test_a_fresh_process_finds_the_old_paths():
    stream = dumped(old_estimator("estimators.regressors.SparseRegressor").result_)
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer).x.tolist())"
    assert subprocess.check_output([sys.executable, "-c", program], input=stream).decode().strip() == str(
        X.tolist()
    )
