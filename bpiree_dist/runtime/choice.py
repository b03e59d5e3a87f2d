"""Choose where a run's jobs are done."""

import os
from typing import Any

from bpiree_dist.data.matrices.dask_array import DaskMatrix
from bpiree_dist.errors import InputError
from bpiree_dist.model.limits import usable_cores
from bpiree_dist.model.memory import threads_within
from bpiree_dist.model.problem import Problem
from bpiree_dist.runtime.base import Runtime
from bpiree_dist.runtime.local import LocalRuntime


def open_runtime(
    problem: Problem,
    memory: int,
    threads: int | None,
    client: Any,
    cluster: str | os.PathLike[str] | None,
    memory_is_default: bool = False,
) -> Runtime:
    """Local threads, the workers of `client` (a Client or an address), or those that a cluster file asks for.

    A persisted Dask array brings its own client. `threads` is the most that each process runs.
    Under a default budget each worker sizes its own.
    """
    if client is None and cluster is None and isinstance(problem.matrix, DaskMatrix):
        client = problem.matrix.client
    if client is None and cluster is None:
        return LocalRuntime(
            problem, memory, threads_within(memory, problem.matrix, threads or usable_cores())
        )
    if client is not None and cluster is not None:
        raise InputError(
            "give either client (a running scheduler) or cluster (a file to start one), not both"
        )
    if not memory_is_default:
        threads_within(memory, problem.matrix, 1)  # refuse before any job is queued
    from bpiree_dist.runtime.remote.runtime import DaskRuntime

    if cluster is None:
        from bpiree_dist.runtime.remote.connection import connect_to

        connection = connect_to(client)
    else:
        from bpiree_dist.runtime.launch.cluster import start_cluster
        from bpiree_dist.runtime.launch.settings import read_settings

        connection = start_cluster(read_settings(cluster))
    return DaskRuntime(problem, memory, threads, connection, memory_is_default)
