"""Jobs on local threads, and the idle threads that a job may borrow."""

import operator
import threading
import time

import numpy as np
import pytest
from helpers.farm import problem_of

from bpiree_dist.runtime.local import LocalRuntime


def runtime_of(threads):
    return LocalRuntime(problem_of(np.eye(2)), 10**8, threads)


@pytest.mark.parametrize("threads", [1, 3])
def test_replies_are_merged_in_the_jobs_order(threads):
    with runtime_of(threads) as runtime:
        assert runtime.reduce(lambda _, mark, job: job + mark, ".", "abcde", operator.add) == "a.b.c.d.e."


def test_a_lone_job_gets_every_thread_again_and_again():
    def job(workspace, barrier, _):
        return workspace.parallel(lambda item: (barrier.wait(30), -item)[1], range(workspace.threads))

    with runtime_of(3) as runtime:
        for _ in range(20):
            assert runtime.map(job, threading.Barrier(3), [0]) == [[0, -1, -2]]


def test_jobs_that_fill_the_threads_borrow_none():
    def job(workspace, barrier, _):
        barrier.wait(30)
        used = workspace.parallel(lambda _: time.sleep(0.001) or threading.get_ident(), range(9))
        barrier.wait(30)
        return set(used) == {threading.get_ident()}

    with runtime_of(3) as runtime:
        assert runtime.map(job, threading.Barrier(3), range(3)) == [True] * 3


def test_nested_calls_end():
    def count(workspace, _, depth):
        return sum(workspace.parallel(lambda _: count(workspace, _, depth - 1), range(3))) if depth else 1

    with runtime_of(4) as runtime:
        assert runtime.map(count, None, [6, 1, 5, 0, 6]) == [729, 3, 243, 1, 729]


@pytest.mark.parametrize("in_helper", [True, False])
def test_an_error_on_any_thread_ends_the_call(in_helper):
    def job(workspace, barrier, _):
        def item(_):
            barrier.wait(30)
            return 1 / ((threading.get_ident() == caller) == in_helper)

        caller = threading.get_ident()
        return workspace.parallel(item, range(2))

    with runtime_of(2) as runtime:
        for _ in range(2):  # the thread is given back
            with pytest.raises(ZeroDivisionError):
                runtime.map(job, threading.Barrier(2), [0])
