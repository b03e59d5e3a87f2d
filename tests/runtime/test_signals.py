"""A signal in the midst of a long sweep saves at once, and the jobs give up instead of finishing."""

import signal
import sys
import threading

import numpy as np
import pytest
from bpiree_dist.methods.working_set.quadratic.problem import Quadratic
from helpers.farm import wait_until
from helpers.truth import regression

import bpiree_dist as bp
from bpiree_dist.runtime.base import Workspace

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("tasks", [1, 2], ids=["on the main thread", "on other threads"])
def test_a_refinement_ends_at_the_signal(tmp_path, monkeypatch, request, name, loss, tasks):
    A, B, _ = regression(n=1100, q=600, t=tasks, noise=2.0)
    B = B > 0 if loss == "logistic" else B
    options = {"penalty": bp.L1(), "loss": loss, "lam_min_ratio": 0.3, "threads": 2}
    descents, workspaces, saved, lock = [], [], [], threading.Lock()
    minimise, run = Quadratic.minimise, Workspace.run

    def signalling(*arguments, **keywords):
        with lock:
            descents.append(None)
            if len(descents) == 5:
                signal.pthread_kill(threading.main_thread().ident, getattr(signal, name))
                wait_until(lambda: workspaces[0].is_closed)
                saved.append((tmp_path / "checkpoint.npz").exists())
        return minimise(*arguments, **keywords)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    with monkeypatch.context() as patch:
        patch.setattr(Quadratic, "minimise", signalling)
        patch.setattr(Workspace, "run", lambda own, *job: workspaces.append(own) or run(own, *job))
        with pytest.raises(KeyboardInterrupt if name == "SIGINT" else SystemExit):
            bp.solve_path(A, B, checkpoint=tmp_path, **options)
    wait_until(lambda: len(saved) == tasks - 1)
    assert len(descents) <= 7  # of over 100 in that sweep
    assert saved == [True] * (tasks - 1) and (tmp_path / "checkpoint.npz").exists()
    resumed, whole = bp.solve_path(A, B, checkpoint=tmp_path, **options), bp.solve_path(A, B, **options)
    np.testing.assert_allclose([fit.objective for fit in resumed], [fit.objective for fit in whole])
