"""Build the penalty, the loss and the method that the flags describe."""

import inspect
from collections.abc import Sequence
from typing import Any

import bpiree_dist as bp
from bpiree_dist.cli import flags
from bpiree_dist.errors import InputError
from bpiree_dist.losses import NAMED_LOSSES
from bpiree_dist.penalties import NAMED_PENALTIES

_METHODS = ("working-set", "bpiree", "irl1", "irl1e1", "pire-au", "pire-ps")
_AROUND = ("rows", "penalty_groups", "group_weights")  # flags that wrap any penalty


def choose_parts(penalty: flags.Penalty, method: flags.Method) -> list[tuple[str, Any, dict[str, Any]]]:
    """For each penalty, the loss and the method: its role, class and arguments. Every flag needs a taker."""
    names = {"penalty": penalty.penalty, "loss": penalty.loss, "method": method.method}
    left = {
        name: v for name, v in (penalty.given() | method.given()).items() if name not in (*names, *_AROUND)
    }
    if left.pop("no_search", False) and left.setdefault("search", "off") != "off":
        raise InputError("give either --search or --no-search, and not both")
    if "search" in left:
        left["search"] = flags.SEARCHES.get(left["search"], left["search"])
    parts = []
    for role, listed in names.items():
        offered = dict(left)
        for name in listed.split(",") if role == "penalty" else [listed]:
            kind, arguments = _find_class(role, name.strip()), {}
            for parameter in inspect.signature(kind).parameters:
                if flag := next(
                    (each for each in (f"{role}_{parameter}", parameter) if each in offered), None
                ):
                    arguments[parameter] = offered[flag]
                    left.pop(flag, None)
            parts.append((role, kind, arguments))
    if left:
        chosen = ", ".join(f"--{role} {name}" for role, name in names.items())
        raise InputError(f"{_flag_list(list(left))} cannot be used with {chosen}")
    return parts


def _find_class(role: str, name: str) -> Any:
    def plain(word: str) -> str:
        return word.lower().replace("-", "").replace("_", "")

    exported = {plain(known): known for known in bp.__all__}
    methods = {method: getattr(bp, exported[plain(method)]) for method in _METHODS}
    kinds: Any = {"penalty": NAMED_PENALTIES, "loss": NAMED_LOSSES, "method": methods}[role]
    for known, kind in kinds.items():
        if plain(known) == plain(name):
            return kind
    raise InputError(f"--{role} must be one of {', '.join(kinds)}, not {name!r}")


def _flag_list(names: Sequence[str]) -> str:
    return " and ".join("--" + name.replace("_", "-") for name in names)
