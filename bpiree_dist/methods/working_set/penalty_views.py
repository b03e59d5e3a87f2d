"""Each penalty of a list has a run of its own, but all share one workspace on each worker."""

from typing import Any, cast

from bpiree_dist.runtime.base import Workspace


def under_penalty(workspace: Workspace, position: int) -> Workspace:
    return cast(Workspace, _View(workspace, position)) if workspace.problem.penalties else workspace


class _View:
    """What is cached depends on the groups of columns, and on nothing else of the penalty."""

    def __init__(self, workspace: Workspace, position: int) -> None:
        self._workspace, problems = workspace, workspace.problem.under_each_penalty
        self.problem = problems[position]
        if any(problem.groups is not None for problem in problems):
            self.cache = workspace.cache.setdefault(position, {})
            self.cache_memory = workspace.cache_memory // len(problems)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._workspace, name)
