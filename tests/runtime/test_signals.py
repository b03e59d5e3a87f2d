"""A signal in the midst of a long sweep saves at once, and the jobs give up instead of finishing."""

import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from helpers.farm import ENVIRONMENT, wait_until
from helpers.truth import regression

import bpiree_dist as bp
from bpiree_dist.runtime.base import Workspace

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")

THREADS = pytest.mark.parametrize("tasks", [1, 2], ids=["on the main thread", "on other threads"])


def heard():
    """Called whenever one of these losses is, which is from inside the core's loops."""


class Heard:
    def value(self, z, b):
        heard()
        return super().value(z, b)


class HeardSquared(Heard, bp.Squared):
    pass


class HeardLogistic(Heard, bp.Logistic):
    pass


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
@pytest.mark.parametrize("loss", [HeardSquared(), HeardLogistic()], ids=["squared", "logistic"])
@THREADS
def test_a_refinement_ends_at_the_signal(tmp_path, monkeypatch, request, name, loss, tasks):
    A, B, _ = regression(n=1100, q=600, t=tasks, noise=2.0)
    B = B > 0 if isinstance(loss, bp.Logistic) else B
    options = {"penalty": bp.L1(), "loss": loss, "lam_min_ratio": 0.3, "threads": 2}
    sweeps, calls, workspaces, saved, lock = [], [], [], [], threading.Lock()
    run = Workspace.run

    def signalling():
        with lock:
            if sweeps:
                calls.append(None)
            if len(calls) == 15:
                signal.pthread_kill(threading.main_thread().ident, getattr(signal, name))
                wait_until(lambda: workspaces[0].is_closed)
                saved.append((tmp_path / "checkpoint.npz").exists())
            if len(calls) >= 15:
                time.sleep(0.1)  # the core looks at its flag only now and then

    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    with monkeypatch.context() as patch:
        patch.setitem(globals(), "heard", signalling)
        patch.setattr(Workspace, "run", lambda own, *job: workspaces.append(own) or run(own, *job))
        with pytest.raises(KeyboardInterrupt if name == "SIGINT" else SystemExit):
            bp.solve_path(A, B, checkpoint=tmp_path, callback=sweeps.append, **options)
    wait_until(lambda: len(saved) == tasks - 1)
    assert 15 <= len(calls) <= 21  # of over 100 in that sweep
    assert saved == [True] * (tasks - 1) and (tmp_path / "checkpoint.npz").exists()
    resumed, whole = bp.solve_path(A, B, checkpoint=tmp_path, **options), bp.solve_path(A, B, **options)
    np.testing.assert_allclose([fit.objective for fit in resumed], [fit.objective for fit in whole])


# Ctrl-C comes once a job has stood in one compiled call for a while. Python would also raise it after that
# call, so the proof is a traceback that passes through the core.
INTERRUPTED = """if True:
    import os, signal, sys, threading, time, traceback
    import numpy as np, bpiree_dist as bp
    from bpiree_dist.runtime.base import Workspace

    loss, tasks, run, endings = sys.argv[1], int(sys.argv[2]), Workspace.run, []

    def watched(*job):
        try:
            return run(*job)
        except BaseException as error:
            frames = traceback.extract_tb(error.__traceback__)
            in_core = any(frame.filename.endswith(".pyx") for frame in frames)
            endings.append((in_core, threading.current_thread() is threading.main_thread()))
            raise

    def places():
        frames = sys._current_frames().values()
        return {(frame, frame.f_lasti) for frame in frames if "subproblem" in frame.f_code.co_filename}

    def interrupt():
        standing = set()
        while not standing:
            standing = places()
            for _ in range(5):
                time.sleep(0.1)
                standing &= places()
        os.kill(os.getpid(), signal.SIGINT)

    rng = np.random.default_rng(0)
    A, B = rng.standard_normal((1100, 600)), rng.standard_normal((1100, tasks))
    Workspace.run = watched
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    options = dict(loss=loss, penalty=bp.Lp(0.5), method=bp.WorkingSet(search="thorough"), threads=tasks)
    try:
        bp.solve(A, B > 0, lam_ratio=0.01, **options)
    except KeyboardInterrupt:
        while not endings:
            time.sleep(0.1)
        print(*endings[0])
"""


@pytest.mark.parametrize("loss", ["squared", "logistic"])
@THREADS
def test_ctrl_c_ends_a_long_compiled_loop(tmp_path, loss, tasks):
    command = [sys.executable, "-c", INTERRUPTED, loss, str(tasks)]
    done = subprocess.run(command, cwd=tmp_path, env=ENVIRONMENT, capture_output=True, text=True, timeout=60)
    assert done.stdout == f"True {tasks == 1}\n", done.stderr
