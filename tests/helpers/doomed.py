"""What the tests' child processes do. They are forked from one that has loaded this, and so start at once."""

import itertools
import os
import signal
import sys

import numpy as np
from distributed.cli import dask_worker

import bpiree_dist as bp
import bpiree_dist.runtime.remote.seat
from bpiree_dist.cli import main
from bpiree_dist.runtime.base import Workspace

for method in (bp.WorkingSet(), bp.BPIREe()):
    bp.solve(np.eye(3), np.ones(3), penalty=bp.Lp(0.5), lam=0.1, method=method, threads=1)


def work(arguments):
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    dask_worker.main(arguments)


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
