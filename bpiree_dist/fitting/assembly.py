"""Put a method's fits together with all that their results must keep."""

from typing import Any

from bpiree_dist.fitting.outcomes import Path, Result
from bpiree_dist.fitting.prediction import training_means
from bpiree_dist.fitting.preparation import Prepared
from bpiree_dist.methods.base import Fit, Method, Run
from bpiree_dist.model.result import Sweep
from bpiree_dist.model.sheets import parts_of, unassembled


def as_path(
    prepared: Prepared,
    method: Method,
    run: Run,
    fits: list[Fit],
    history: list[Sweep],
    features: dict[str, Any],
) -> Path:
    problem, response = prepared.problem, prepared.response
    passes = run.bytes_read / max(problem.matrix.nbytes, 1)
    settings = {
        "loss": repr(problem.loss),
        "penalty": repr(problem.penalty),
        "method": repr(method),
        "intercept": bool(problem.intercept),
        "standardize": bool(problem.standardize),
        "positive": bool(problem.positive),
        "memory": prepared.memory,
    }
    parts = (part for fit in fits for part in parts_of(unassembled(fit, "x")))
    means = training_means(problem.matrix, parts, prepared.memory)
    results = [
        Result(
            x_sparse=unassembled(fit, "x"),
            intercept=float(fit.intercept[0]) if response.is_vector else fit.intercept,
            lam=fit.lam,
            objective=fit.objective,
            status=fit.status,
            optimality=fit.optimality,
            sweeps=run.sweeps,
            passes=passes,
            history=history,
            is_vector=response.is_vector,
            settings=settings,
            lam_max=run.lam_max,
            task_names=response.names,
            classes=response.classes,
            steps=run.steps,
            impute=problem.matrix.impute,
            means=means,
            **features,
        )
        for fit in fits
    ]
    return Path(results, passes, run.early_stop)
