"""The runs of one call, one for each penalty. They share their passes over A, and one checkpoint."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from bpiree_dist.methods.base import Method, Report, Run, Snapshot, WantsMore
from bpiree_dist.methods.working_set.method import measure_lam_max
from bpiree_dist.model.arrays import Array
from bpiree_dist.model.problem import Goal, Problem
from bpiree_dist.model.response import Response
from bpiree_dist.model.result import Sweep, TasksDone
from bpiree_dist.model.spill import Spill
from bpiree_dist.runtime.base import Runtime


class Runs:
    def __init__(
        self, method: Method, problem: Problem, response: Response, goal: Goal, runtime: Runtime, spill: Spill
    ) -> None:
        lam_max, bytes_read = None, 0
        if goal.relative and not method.follows_paths:
            lam_max, bytes_read = measure_lam_max(problem, response, runtime)
            goal = replace(goal, lams=(goal.lams[0] * lam_max,), relative=False)
        self._method, self.problems = method, problem.under_each_penalty or [problem]
        self.each = [method.start(own, response, goal, runtime) for own in self.problems]
        for run in self.each:
            run.lam_max, run.spill = lam_max, spill
        self.each[0].bytes_read = bytes_read

    @property
    def bytes_read(self) -> int:
        return sum(run.bytes_read for run in self.each)

    @property
    def tasks_done(self) -> TasksDone | None:
        """Under every penalty."""
        return min(filter(None, (run.tasks_done for run in self.each)), default=None)

    def advance(self, wants_more: WantsMore | None) -> Iterator[tuple[Run, Report]]:
        for position, report in self._method.advance(self.each, wants_more):
            label = self._label(position)
            yield self.each[position], replace(report, stage=label + report.stage) if label else report

    def history_of(self, position: int, history: list[Sweep]) -> list[Sweep]:
        return [sweep for sweep in history if sweep.stage.startswith(self._label(position))]

    def snapshot(self) -> Snapshot:
        parts = [(self._label(position), run.snapshot()) for position, run in enumerate(self.each)]
        return {label + name: array for label, part in parts for name, array in part.items()}

    def restore(self, snapshot: Snapshot, bytes_read: int) -> None:
        for position, run in enumerate(self.each):
            run.restore(_Part(snapshot, self._label(position)))
        self.each[0].bytes_read = bytes_read

    def _label(self, position: int) -> str:
        return f"penalty {position + 1}, " if len(self.each) > 1 else ""


class _Part(Mapping[str, Array]):
    """The arrays whose names have a prefix. They are read only when asked for."""

    def __init__(self, whole: Snapshot, prefix: str) -> None:
        self._whole, self._prefix = whole, prefix

    def __getitem__(self, name: str) -> Array:
        return self._whole[self._prefix + name]

    def __iter__(self) -> Iterator[str]:
        return (name.removeprefix(self._prefix) for name in self._whole if name.startswith(self._prefix))

    def __len__(self) -> int:
        return sum(1 for _ in self)
