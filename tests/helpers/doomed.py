"""What the tests' child processes do. They are forked from one that has loaded this, and so start at once."""

import ctypes
import gc
import itertools
import operator
import os
import signal
import socket
import sys
import tempfile

import dask
import numpy as np
from distributed.cli import dask_worker

import bpiree_dist as bp
import bpiree_dist.runtime.remote.seat
from bpiree_dist.cli import main
from bpiree_dist.runtime.base import Workspace
from bpiree_dist.runtime.choice import open_runtime
from bpiree_dist.runtime.launch.jobs import NO_MONITORING
from helpers.farm import problem_of, sparse_regression, wait_until

dask.config.set(NO_MONITORING)
with tempfile.TemporaryDirectory() as scratch:
    A, B = sparse_regression(n=30, q=600, tasks=2, nonzeros=2)
    store = bp.convert(A, f"{scratch}/A.zarr", block_columns=256)
    store.columns(np.array([0]))
    for method in (bp.WorkingSet(pool_size=8), bp.BPIREe(3, mu=0.5)):
        bp.solve(store, B, penalty=bp.Lp(0.5), lam=0.1, tol=0.1, method=method, threads=1)
gc.freeze()  # or each child would copy every page in its first collection


def work(arguments):
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    dask_worker.main(arguments)


def coordinate_in(namespace, folder):
    """From a network namespace whose host name leads to loopback, note where two batch jobs' workers are."""

    def where(workspace, _, job):
        from distributed import get_worker

        return [get_worker().address]

    with open(f"/run/netns/{namespace}") as file:
        assert ctypes.CDLL(None).setns(file.fileno(), 0) == 0
    socket.gethostname = lambda: "localhost"
    os.environ["PATH"] = f"{folder}{os.pathsep}{os.environ['PATH']}"
    with open_runtime(problem_of(np.ones((200, 200))), 10**8, None, None, folder / "cluster.yaml") as runtime:
        wait_until(lambda: runtime.slots == 2)
        (folder / "workers").write_text(" ".join(runtime.reduce(where, None, range(2), operator.add)))


def run_until_signalled(name, moment, count, arguments, errors):
    """Run the command line, and signal this process at a chosen write or job."""
    owner, attribute = {"write": (os, "fsync"), "job": (Workspace, "run")}[moment]
    plain, calls = getattr(owner, attribute), itertools.count(1)

    def doomed(*values, **named):
        if next(calls) == count:
            os.kill(os.getpid(), getattr(signal, name))
        return plain(*values, **named)

    setattr(owner, attribute, doomed)
    os.dup2(os.open(errors, os.O_WRONLY | os.O_CREAT), sys.stderr.fileno())
    signal.signal(
        signal.SIGINT, signal.default_int_handler
    )  # a shell's background jobs start with it ignored
    main(arguments)
