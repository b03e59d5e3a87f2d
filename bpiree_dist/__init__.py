"""Sparse regression with nonconvex penalties on matrices too big for memory."""

from importlib import import_module
from typing import Any

from bpiree_dist.version import __version__ as __version__

# Names load on first use, so that `bpiree --help` imports neither NumPy nor Numba.
_EXPORTS = {
    "errors": (
        "BpireeError",
        "CheckpointError",
        "ClusterError",
        "ConvergenceWarning",
        "InputError",
        "StoreError",
    ),
    "model.losses": ("Cauchy", "Huber", "Logistic", "Loss", "Squared"),
    "model.magnitudes": ("Magnitude",),
    "model.penalties": ("ElasticNet", "L1", "Log", "Lp", "MCP", "Penalty", "Rows", "SCAD"),
    "model.status": ("Status",),
    "matrix.convert": ("convert",),
    "matrix.store": ("open_matrix",),
    "matrix.verify": ("verify",),
    "methods.baselines": ("IRL1", "IRL1e1", "PIREAU", "PIREPS"),
    "methods.bpiree": ("BPIREe",),
    "methods.working_set.method": ("WorkingSet",),
    "results.files": ("load_result",),
    "results.result": ("Result",),
    "inputs": ("read",),
    "solving": ("solve",),
    "selection.path": ("solve_path",),
    "selection.cross_validation": ("cross_validate",),
    "estimators": ("SparseClassifier", "SparseClassifierCV", "SparseRegressor", "SparseRegressorCV"),
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
