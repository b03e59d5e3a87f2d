"""A scheduler and real worker processes on the loopback address, and jobs that they can import."""

import logging
import multiprocessing
import os
import signal
import time
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import dask
import numpy as np
from distributed import Client, Scheduler, SpecCluster

import bpiree_dist as bp
from bpiree_dist.data.matrices.adapters import as_matrix
from bpiree_dist.model.problem import Problem
from bpiree_dist.runtime.choice import open_runtime
from bpiree_dist.runtime.launch.jobs import NO_MONITORING

_PATHS = os.pathsep.join(filter(None, [str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH")]))
ENVIRONMENT = {**os.environ, "PYTHONPATH": _PATHS, "OPENBLAS_NUM_THREADS": "2"}

METHODS = {
    "working-set": {"penalty": bp.Lp(0.5), "lam": 0.02},
    "bpiree": {"penalty": bp.Lp(0.5), "lam": 0.1, "method": bp.BPIREe(3, "shuffled", mu=0.5), "tol": 0.03},
}
FLAGS = {
    "working-set": "--lam 0.02",
    "bpiree": "--lam 0.1 --method bpiree --blocks 3 --schedule shuffled --mu 0.5 --tol 0.03",
}
"""The same options, on the command line."""


def fork(name, *arguments):
    """Start a process that calls this function of helpers.doomed."""
    context = multiprocessing.get_context("forkserver" if os.name == "posix" else "spawn")
    context.set_forkserver_preload(["helpers.doomed"])
    process = context.Process(target=_call, args=(name, arguments), daemon=True)
    with patch.dict(os.environ, ENVIRONMENT):
        process.start()
    return process


def _call(name, arguments):
    getattr(import_module("helpers.doomed"), name)(*arguments)


class Farm:
    def __init__(self, folder):
        logging.getLogger("distributed").setLevel(logging.WARNING)
        options = {"host": "127.0.0.1", "port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}
        with dask.config.set(NO_MONITORING | {"distributed.scheduler.work-stealing-interval": "500ms"}):
            self.cluster = SpecCluster(scheduler={"cls": Scheduler, "options": options})
        self.client = Client(self.cluster, set_as_default=False)
        self.address = self.cluster.scheduler_address
        self.folder = folder
        self.processes = []

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.kill(self.processes)
        self.client.close()
        self.cluster.close()

    @property
    def alive(self):
        return [process for process in self.processes if process.is_alive()]

    def arguments(self, *options, threads=1):
        listening = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        size = ["--nthreads", str(threads), "--memory-limit", "0", "--local-directory", str(self.folder)]
        return [self.address, "--no-nanny", *listening, *size, *options]

    def add(self, *options, threads=1):
        self.processes.append(fork("work", self.arguments(*options, threads=threads)))
        return self.processes[-1]

    def address_of(self, process):
        return next(address for address, pid in self.client.run(os.getpid).items() if pid == process.pid)

    def tasks(self):
        """The keys of all that the scheduler knows."""
        return self.client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks))

    def kill(self, processes):
        for process in processes:
            process.kill()
            process.join()

    def resize(self, count):
        self.kill(self.alive[count:])
        for _ in range(count - len(self.alive)):
            self.add()
        return self.settle()

    def settle(self):
        wait_until(lambda: len(self.client.nthreads()) == len(self.alive))
        return self.client


def wait_until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)


def problem_of(A):
    return Problem(as_matrix(A), bp.Squared(), bp.L1())


def runtime_on(client, matrix=None, memory=10**8, threads=None, is_default=False):
    problem = problem_of(np.eye(3) if matrix is None else matrix)
    return open_runtime(problem, memory, threads, client, None, is_default)


def sparse_regression(n=150, q=2030, tasks=3, nonzeros=5, seed=0):
    """Just large enough for the default method to share out its scans."""
    random = np.random.default_rng(seed)
    A, X = random.standard_normal((n, q)) / np.sqrt(n), np.zeros((q, tasks))
    for task in range(tasks):
        X[random.choice(q - 1, nonzeros, replace=False), task] = random.uniform(1, 2, nonzeros)
    X[-1] = 2  # the uneven last block matters
    return A, A @ X + 0.01 * random.standard_normal((n, tasks))


def assert_same_answer(result, expected):
    assert expected.x[-1].all()
    np.testing.assert_array_equal(result.x != 0, expected.x != 0)
    np.testing.assert_allclose(result.objective, expected.objective, rtol=1e-9)
    np.testing.assert_allclose(result.x, expected.x, rtol=1e-7, atol=1e-10)
    assert result.status == expected.status


def column_product(workspace, vector, column):
    return workspace.problem.matrix.columns(np.array([column])).correlate(vector[None])[0, 0]


def process_id(workspace, seconds, job):
    time.sleep(seconds)
    return os.getpid()


def process_ids(workspace, seconds, job):
    return [process_id(workspace, seconds, job)]


def raise_error(workspace, error, job):
    raise error


def first_time(marker):
    """True in exactly one process."""
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


class Fatal:
    """A job function whose worker is killed after doing the work and before replying, once in all."""

    def __init__(self, function, marker, name="SIGKILL"):
        self.function, self.marker, self.signal = function, marker, getattr(signal, name)

    def __call__(self, *arguments):
        reply = self.function(*arguments)
        if first_time(self.marker):
            os.kill(os.getpid(), self.signal)
        return reply


class Twice:
    def __init__(self, function):
        self.function = function

    def __call__(self, *arguments):
        self.function(*arguments)
        return self.function(*arguments)


class Signed:
    """A job function that leaves a file for each process that runs it."""

    def __init__(self, function, folder):
        self.function, self.folder = function, folder

    def __call__(self, *arguments):
        (self.folder / str(os.getpid())).touch()
        return self.function(*arguments)
