"""A result in a few lines: the model, its loss, what it explains, and its largest coefficients."""

import heapq
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from bpiree_dist.losses import NAMED_LOSSES
from bpiree_dist.losses.base import ShippedLoss
from bpiree_dist.model.result import ResultRecord, span
from bpiree_dist.model.sheets import parts_of, unassembled
from bpiree_dist.reports.text import aligned, labelled_lines

SELECTION_IS_IGNORED = (
    "The standard errors ignore the selection: they treat these features as if they had been chosen "
    "beforehand. If the same rows chose them, tests and intervals made from them are too optimistic."
)


def summarise(result: ResultRecord, rows: int) -> str:
    """With so many rows of coefficients, at most."""
    parts = [labelled_lines(_describe(result)), _largest_coefficients(result, rows)]
    notes = [*result.settings.get("notes", ()), *[SELECTION_IS_IGNORED] * (result.entry_errors is not None)]
    parts += [textwrap.fill(note, 100) for note in notes]
    return "\n\n".join(filter(None, parts))


def _describe(result: ResultRecord) -> dict[str, Any]:
    settings = result.settings
    q, t = unassembled(result, "x_sparse").shape
    penalty = settings.get("penalty")
    if "refitted_from" in settings:
        penalty = f"no penalty, on the support chosen by {settings['refitted_from']}"
    return {
        "status": result.status.value + ("" if result.converged else f": {result.message}"),
        "model": [settings.get("loss"), penalty],
        "chosen_by": settings.get("chosen_by"),
        "lam": span(result.lam),
        "lam_max": result.lam_max,
        "objective": f"{result.objective:.10g}",
        **_describe_loss(result),
        "nonzeros": f"{result.nonzeros:,} of {q:,} features × {t:,}",
        "covariates": len(result.covariates) if result.covariates else None,
        "intercept": result.intercept if settings.get("intercept") else None,
        **{name: getattr(result, name) for name in ("classes", "optimality", "sweeps", "passes")},
        "seconds": result.history[-1].seconds if result.history else None,
    }


def _describe_loss(result: ResultRecord) -> dict[str, Any]:
    """Nothing, for a result from an older file."""
    if result.loss is None:
        return {}
    training, losses = result.known_losses()
    lines: dict[str, Any] = {"rows": span(training.n_rows, 12), "loss": result.loss}
    loss = NAMED_LOSSES.get(result.loss_name or "", ShippedLoss)
    if loss.quadratic:
        entries = training.total_weights * result.n_tasks / len(losses)
        lines["residual_RMS"] = span(np.sqrt(2 * np.maximum(losses, 0.0) / entries))
    if result.explained is not None:
        null = [
            *["the intercept"] * bool(result.settings.get("intercept")),
            *["the covariates"] * bool(result.covariates),
            *["the unpenalised columns"] * bool(training.n_unpenalised),
        ]
        beside = f"beyond {' and '.join(null)}" if null else "at X = 0"
        measure = "sum of squares" if loss.quadratic else "loss" if loss.of_residual else "deviance"
        lines["explained"] = f"{result.explained:.2%} of the {measure} {beside}, on the training rows"
    return lines


def _largest_coefficients(result: ResultRecord, count: int) -> str:
    features = result.feature_names
    tasks = result.task_names
    largest = heapq.nlargest(count, _large_entries(result, count), lambda entry: abs(entry[2]))
    if not largest:
        return ""
    rows: list[list[Any]] = [
        ["feature", "task", "value"] + ["standard error"] * (result.entry_errors is not None)
    ]
    for row, task, value, place in largest:
        rows.append(
            [row if features is None else features[row], task if tasks is None else tasks[task], value]
        )
        if result.entry_errors is not None:
            rows[-1].append(result.entry_errors[place])
    return "The largest coefficients:\n" * (result.nonzeros > len(largest)) + aligned(rows)


def _large_entries(result: ResultRecord, count: int) -> Iterator[tuple[int, int, float, int]]:
    """The largest of each part of X, which may be too large to hold whole, each with its place in X."""
    first_task = first_place = 0
    for part in parts_of(unassembled(result, "x_sparse")):
        entries = part.tocoo()
        for k in np.argsort(-np.abs(entries.data), kind="stable")[:count]:
            yield entries.row[k], first_task + entries.col[k], entries.data[k], first_place + k
        first_task += part.shape[1]
        first_place += len(part.data)
