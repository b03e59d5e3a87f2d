"""Drive a method to its end: report, save, stop, and wrap up its solutions."""

import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import scipy.sparse as sp

from bpiree_dist.errors import ConvergenceWarning
from bpiree_dist.fitting.allowed import fits_itself
from bpiree_dist.fitting.assembly import Driven, as_path
from bpiree_dist.fitting.constraints import check_method_suits
from bpiree_dist.fitting.messages import with_causes
from bpiree_dist.fitting.preparation import Prepared
from bpiree_dist.fitting.ranges import check_in_range
from bpiree_dist.fitting.redundancy import hold_redundant_covariates
from bpiree_dist.fitting.runs import Runs
from bpiree_dist.fitting.target_messages import with_target
from bpiree_dist.fitting.unpenalised import examine_unpenalised, may_have_unpenalised
from bpiree_dist.methods.base import Run, WantsMore
from bpiree_dist.methods.working_set.method import WorkingSet
from bpiree_dist.model.arrays import Floats
from bpiree_dist.model.checks import check_count
from bpiree_dist.model.memory import format_bytes
from bpiree_dist.model.problem import Goal
from bpiree_dist.model.result import ResultRecord, Sweep, span
from bpiree_dist.model.spill import Spill
from bpiree_dist.reports.delivery import Delivery
from bpiree_dist.reports.progress import open_progress
from bpiree_dist.runtime.blas import single_threaded_blas
from bpiree_dist.runtime.choice import open_runtime


@dataclass(frozen=True)
class State:
    """What a callback is given after each sweep. Returning True or raising StopIteration ends the run."""

    stage: str
    sweeps: int
    passes: float
    seconds: float
    lam: float
    objective: float
    nonzeros: int
    _run: Run
    _is_vector: bool
    _n_features: int

    @property
    def x_sparse(self) -> sp.csc_array:
        """The current iterate. Ask for it during the callback, not later."""
        return self._run.current_x()[: self._n_features]

    @property
    def x(self) -> Floats:
        return self.x_sparse.toarray()[:, 0] if self._is_vector else self.x_sparse.toarray()


def make_goal(prepared: Prepared, lams: tuple[float, ...], relative: bool, **limits: Any) -> Goal:
    options = prepared.options
    if limits.get("max_nonzeros") is not None:
        check_count("max_nonzeros", limits["max_nonzeros"], at_least=0)
    return Goal(lams, relative, options.tol, options.max_sweeps, prepared.x0, options.seed, **limits)


def drive(
    prepared: Prepared, goal: Goal, delivery: Delivery, wants_more: WantsMore | None = None
) -> list[Driven]:
    """Run each penalty to the end, and on to lower values of λ for as long as `wants_more` says so.

    `delivery` gets each batch of tasks as it finishes.
    """
    problem, response, options = prepared.problem, prepared.response, prepared.options
    method = options.method or WorkingSet()
    check_method_suits(method, problem, response, goal)
    _warn_if_tasks_fit_themselves(prepared)
    with single_threaded_blas() if may_have_unpenalised(problem) else nullcontext():
        prepared = hold_redundant_covariates(prepared)
        asked = prepared.problem
        prepared, no_minimum = examine_unpenalised(prepared)
    goal = replace(goal, x0=prepared.x0)
    problem = prepared.problem
    size = max(problem.matrix.nbytes, 1)
    history: list[Sweep] = []
    # A store reads these lazily, and damage should show before the work.
    features = {"feature_names": problem.matrix.column_names, "alleles": problem.matrix.alleles}
    with ExitStack() as exits:
        checkpoint = None
        if options.checkpoint is not None:
            from bpiree_dist.runtime.checkpoint import Checkpoint
            from bpiree_dist.runtime.identity import describe_run

            # What follows from the data is no part of a run's identity.
            identity = describe_run(replace(asked, redundant=None), response, goal, repr(method))
            checkpoint = exits.enter_context(
                Checkpoint(options.checkpoint, identity, options.checkpoint_every)
            )
        runtime = exits.enter_context(
            open_runtime(
                problem,
                prepared.memory,
                options.threads,
                options.client,
                options.cluster,
                memory_is_default=options.memory is None,
            )
        )
        display = exits.enter_context(open_progress(options.progress, size))
        began = time.perf_counter()
        runs = Runs(method, problem, response, goal, runtime, Spill(prepared.memory // 32, delivery.folder))
        if checkpoint and (saved := checkpoint.load()):
            runs.restore(saved.snapshot, saved.bytes_read)
            history = [Sweep(*row) for row in saved.history]
            began -= history[-1].seconds if history else 0.0
            del saved  # which holds the file open
        for run, report in runs.advance(wants_more):
            spent = runs.bytes_read / size, time.perf_counter() - began
            sweep = Sweep(report.stage, report.sweeps, *spent, report.lam, report.objective, report.nonzeros)
            history.append(sweep)
            display.update(sweep, runs.tasks_done)
            if report.finished is not None:
                delivery.append(report.finished)
            if checkpoint:
                checkpoint.offer(runs.snapshot, runs.bytes_read, history)
            if options.callback and _asks_to_stop(
                options.callback, State(*sweep, run, response.is_vector, problem.n_features)
            ):
                break
        if checkpoint:
            checkpoint.save(runs.snapshot(), runs.bytes_read, history)
        solutions = [run.solutions() for run in runs.each]
    for own_solutions in solutions:
        check_in_range(own_solutions)
    _warn_if_search_was_cramped(runs, prepared.memory)
    driven, bytes_read = [], runs.bytes_read
    for k, (run, own) in enumerate(zip(runs.each, runs.problems, strict=True)):
        run.bytes_read, alone = bytes_read, prepared if own is problem else replace(prepared, problem=own)
        path = as_path(alone, method, run, solutions[k], runs.history_of(k, history), features)
        path = with_causes(path, alone, run, no_minimum)
        if goal.target is not None:
            path = replace(path, results=[with_target(path[0], alone, goal.target, solutions[k][0])])
        driven.append(Driven(path, solutions[k], alone, run.spill))
    return driven


def _warn_if_tasks_fit_themselves(prepared: Prepared) -> None:
    """Under `Rows` that is the point: a few columns are chosen to stand for all."""
    if not prepared.problem.joins_tasks and fits_itself(prepared.inputs, prepared.response):
        warnings.warn(
            "B is A, so each task is fitted by its own column and X comes out near the identity. To fit each "
            'column by the others, give exclude="self" (--exclude self).',
            stacklevel=4,
        )


def _warn_if_search_was_cramped(runs: Runs, memory: int) -> None:
    """The warning points at the caller of the public function that drives."""
    if needed := max(run.memory_for_search or 0 for run in runs.each):
        warnings.warn(
            f"memory={format_bytes(memory)} cut short the search for lower minima, so the objective may be "
            f"higher than it need be; memory={format_bytes(needed, round_up=True)} would do.",
            stacklevel=4,
        )


def _asks_to_stop(callback: Callable[[State], object], state: State) -> bool:
    try:
        return bool(callback(state))
    except StopIteration:
        return True


def warn_unless_converged(path: Iterable[ResultRecord], stacklevel: int = 3) -> None:
    """Call from a public function: the warning points at that function's caller."""
    if failed := [result for result in path if not result.converged]:
        first, more = failed[0], f" and {len(failed) - 1} more" if len(failed) > 1 else ""
        where = f"lam={span(first.lam, 6)}{more}"
        text = f"Not converged at {where} (optimality {first.optimality:.3g}). {first.message}"
        warnings.warn(text, ConvergenceWarning, stacklevel=stacklevel)
