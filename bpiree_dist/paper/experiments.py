"""The paper's experiments: what is run, what the paper reports, and one run of each."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bpiree_dist.errors import ConvergenceWarning
from bpiree_dist.fitting.driver import State
from bpiree_dist.fitting.outcomes import Result
from bpiree_dist.fitting.solve import solve
from bpiree_dist.methods.base import Method
from bpiree_dist.methods.baselines import IRL1, PIREAU, PIREPS, IRL1e1
from bpiree_dist.methods.bpiree import BPIREe
from bpiree_dist.model.arrays import Floats
from bpiree_dist.paper.problems import Example, example_1, example_2

DEFAULT = "default"

Printed = tuple[float, float]
"""The paper's seconds and error."""


@dataclass(frozen=True)
class Case:
    name: str
    make: Callable[..., Example]
    printed: tuple[Printed, ...]
    """For the first few of the experiment's methods."""
    figure: int | None = None


@dataclass(frozen=True)
class Experiment:
    title: str
    cases: tuple[Case, ...]
    methods: Callable[[int], dict[str, Method | None]]
    """From the count of blocks. The paper's own method comes first."""
    small_sizes: dict[str, int]


class Record(NamedTuple):
    case: str
    method: str
    seed: int
    sweeps: int
    seconds: float
    error: float
    objective: float
    true_objective: float
    converged: bool


class Curve(NamedTuple):
    """Against X̄, the answer of the paper's own method."""

    sweeps: list[int]
    objective_gap: list[float]
    distance: list[float]


_WELL = ((0.86, 1.71e-2), (0.92, 1.94e-2), (3.83, 2.13e-2))
_ILL = ((1.42, 1.84e-2), (1.43, 2.14e-2), (18.72, 4.09e-2))
_SMALL = ((1.11, 1.29e-2), (3.22, 1.44e-2), (3.43, 1.28e-2))
_LARGE = ((15.21, 1.32e-2), (35.60, 1.33e-2), (36.42, 1.32e-2))

EXPERIMENTS = {
    "example1": Experiment(
        "Table 1: Example 1, the log penalty, 1000 × 3000",
        (
            Case("well-conditioned", partial(example_1, conditioning="well"), _WELL, figure=1),
            Case("ill-conditioned, scaled", partial(example_1, conditioning="ill"), _ILL, figure=2),
            Case("ill-conditioned, as printed", partial(example_1, conditioning="ill-unscaled"), _ILL),
        ),
        lambda m: {"PIREe": BPIREe(m), "IRL1e1": IRL1e1(), "IRL1": IRL1(), DEFAULT: None},
        {"n": 40, "q": 120},
    ),
    "example2": Experiment(
        "Table 2: Example 2, ℓ0.1 with eps = 0.01",
        (
            Case("100 × 500 × 50", partial(example_2, size="small", eps=0.01), _SMALL, figure=3),
            Case("300 × 1000 × 200", partial(example_2, size="large", eps=0.01), _LARGE, figure=4),
        ),
        lambda m: {"BPIREe": BPIREe(m), "PIRE-AU": PIREAU(m), "PIRE-PS": PIREPS(m), DEFAULT: None},
        {"tasks": 2},
    ),
    "smoothing": Experiment(
        "Example 2 with exact ℓ0.1, where BPIREe-ℓp shrinks ε from 1",
        (
            Case("100 × 500 × 50", partial(example_2, size="small"), _SMALL[:1]),
            Case("300 × 1000 × 200", partial(example_2, size="large"), _LARGE[:1]),
        ),
        lambda m: {
            "BPIREe, μ = 0.1": BPIREe(m, mu=0.1),
            "BPIREe, μ = 0.95": BPIREe(m, mu=0.95),
            DEFAULT: None,
        },
        {"tasks": 2},
    ),
}


def shrunken(experiment: Experiment) -> Experiment:
    """The experiment on small problems, to check an installation."""
    cases = tuple(
        replace(case, make=partial(case.make, **experiment.small_sizes), printed=())
        for case in experiment.cases
    )
    return replace(experiment, title=f"{experiment.title} (shrunken: not the paper's sizes)", cases=cases)


def run_case(
    experiment: Experiment, case: Case, seed: int, max_sweeps: int | None, log: Callable[[str], None] | None
) -> tuple[list[Record], dict[str, Curve]]:
    """Time each method. For a case with a figure, seed 0 is run once more, untimed, to trace the curves."""
    example = case.make(seed)
    methods, records, answers = experiment.methods(example.blocks), [], []
    true_objective = example.objective(example.x_true)
    for name, method in methods.items():
        if seed == 0:  # so that no time includes the imports and set-up of a first fit
            _solve(replace(example, A=example.A[:, :50]), method, max_sweeps=2)
        began = time.perf_counter()
        result = _solve(example, method, max_sweeps)
        seconds = time.perf_counter() - began
        answers.append(result.x)
        scores = example.error(answers[-1]), example.objective(answers[-1]), true_objective
        records.append(Record(case.name, name, seed, result.sweeps, seconds, *scores, result.converged))
        if log:
            log(f"{case.name}, seed {seed}, {name}: {result.sweeps} sweeps in {seconds:.2f} s")
    traced = methods if seed == 0 and case.figure else {}
    return records, {name: _trace(example, method, max_sweeps, answers[0]) for name, method in traced.items()}


def _trace(example: Example, method: Method | None, max_sweeps: int | None, x_bar: Floats) -> Curve:
    curve, level = Curve([], [], []), example.objective(x_bar)

    def note(state: State) -> None:
        x = state.x
        curve.sweeps.append(state.sweeps)
        curve.objective_gap.append(abs(example.objective(x) - level))
        curve.distance.append(float(np.linalg.norm(x - x_bar) / np.linalg.norm(x_bar)))

    _solve(example, method, max_sweeps, note)
    return curve


def _solve(
    example: Example,
    method: Method | None,
    max_sweeps: int | None,
    callback: Callable[[State], None] | None = None,
) -> Result:
    options: dict[str, Any] = {"method": method, "max_sweeps": max_sweeps, "callback": callback}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the tables mark those runs
        return solve(
            example.A, example.B, penalty=example.penalty, lam=example.lam, progress=False, **options
        )
