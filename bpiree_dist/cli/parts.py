"""Build the penalty, the loss and the method that the flags describe."""

import inspect
from collections.abc import Sequence
from typing import Any

import bpiree_dist as bp
from bpiree_dist.cli import flags
from bpiree_dist.errors import InputError

_CLASSES = {
    "penalty": ("Lp", "Log", "L1", "ElasticNet", "MCP", "SCAD"),
    "loss": ("Squared", "Logistic", "Huber", "Cauchy"),
    "method": ("WorkingSet", "BPIREe", "IRL1", "IRL1e1", "PIREAU", "PIREPS"),
}
_SPELLINGS = {
    "ElasticNet": "elastic-net",
    "WorkingSet": "working-set",
    "PIREAU": "pire-au",
    "PIREPS": "pire-ps",
}


def choose_parts(penalty: flags.Penalty, method: flags.Method) -> dict[str, tuple[Any, dict[str, Any]]]:
    """For the penalty, the loss and the method: its class and its arguments. Every flag must find a taker."""
    names = {"penalty": penalty.penalty, "loss": penalty.loss, "method": method.method}
    left = {name: v for name, v in (penalty.given() | method.given()).items() if name not in (*names, "rows")}
    parts = {}
    for role, name in names.items():
        kind, arguments = _find_class(role, name), {}
        for parameter in inspect.signature(kind).parameters:
            if flag := next((each for each in (f"{role}_{parameter}", parameter) if each in left), None):
                arguments[parameter] = left.pop(flag)
        parts[role] = kind, arguments
    if left:
        chosen = ", ".join(f"--{role} {name}" for role, name in names.items())
        raise InputError(f"{_flag_list(list(left))} cannot be used with {chosen}")
    return parts


def _find_class(role: str, name: str) -> Any:
    for known in _CLASSES[role]:
        if known.lower() == name.lower().replace("-", "").replace("_", ""):
            return getattr(bp, known)
    choices = ", ".join(_SPELLINGS.get(known, known.lower()) for known in _CLASSES[role])
    raise InputError(f"--{role} must be one of {choices}, not {name!r}")


def _flag_list(names: Sequence[str]) -> str:
    return " and ".join("--" + name.replace("_", "-") for name in names)
