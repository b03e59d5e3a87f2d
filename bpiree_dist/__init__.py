"""Sparse regression with nonconvex penalties on matrices too big for memory."""

import sys
from importlib import import_module
from typing import Any

from bpiree_dist.fitting.moved_modules import MovedModules

__version__ = "0.1.0"

sys.meta_path.append(MovedModules())

# Names load on first use, so that `bpiree --help` does not wait for NumPy.
_EXPORTS = {
    "errors": (
        "BpireeError",
        "CheckpointError",
        "ClusterError",
        "ConvergenceWarning",
        "InputError",
        "StoreError",
    ),
    "losses": ("Cauchy", "Cox", "Huber", "Logistic", "Loss", "Multinomial", "Poisson", "Squared"),
    "penalties": (
        "ElasticNet",
        "Groups",
        "L0",
        "L1",
        "Log",
        "Lp",
        "MCP",
        "Magnitude",
        "Penalty",
        "Rows",
        "SCAD",
    ),
    "model.status": ("Status",),
    "data.convert": ("convert",),
    "data.stores.store": ("open_matrix",),
    "data.stores.verify": ("verify",),
    "methods.baselines": ("IRL1", "IRL1e1", "PIREAU", "PIREPS"),
    "methods.bpiree": ("BPIREe",),
    "methods.working_set.method": ("WorkingSet",),
    "fitting.outcomes": ("Result", "load_result"),
    "data.inputs": ("read",),
    "fitting.solve": ("solve",),
    "fitting.path": ("solve_path",),
    "fitting.cross_validation": ("cross_validate",),
    "fitting.stability": ("stability_selection",),
    "estimators": (
        "SparseClassifier",
        "SparseClassifierCV",
        "SparseCox",
        "SparseCoxCV",
        "SparseRegressor",
        "SparseRegressorCV",
    ),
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
