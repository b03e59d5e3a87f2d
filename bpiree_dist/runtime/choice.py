"""Choose where a run's jobs are done."""

import os
from typing import Any

from bpiree_dist.model.problem import Problem
from bpiree_dist.runtime.base import Runtime
from bpiree_dist.runtime.local import LocalRuntime


def open_runtime(problem: Problem, memory: int, threads: int | None, client: Any, cluster: Any) -> Runtime:
    return LocalRuntime(problem, memory, threads or os.cpu_count() or 1)
