"""How a run ended."""

from enum import Enum


class Status(Enum):
    """Why a fit stopped. Only CONVERGED means that the tolerance was met."""

    CONVERGED = "converged"
    MAX_SWEEPS = "max_sweeps"
    STOPPED = "stopped"
    STALLED = "stalled"
    SEPARABLE = "separable"
    OUT_OF_REACH = "out_of_reach"

    @property
    def cause(self) -> str:
        return _MESSAGES[self][0]

    @property
    def message(self) -> str:
        """The cause, with the usual advice."""
        return " ".join(_MESSAGES[self])


STATUSES = (
    Status.CONVERGED,
    Status.STALLED,
    Status.SEPARABLE,
    Status.MAX_SWEEPS,
    Status.STOPPED,
    Status.OUT_OF_REACH,
)
"""Arrays and files hold a status as its position here. That of several fits is the largest of theirs.

The last is given after a run, to fits that have converged, and so yields to any other.
"""

_MESSAGES: dict[Status, tuple[str, ...]] = {
    Status.CONVERGED: ("The tolerance was met.",),
    Status.MAX_SWEEPS: ("The limit on sweeps came before the tolerance.", "Raise max_sweeps, or loosen tol."),
    Status.STOPPED: ("The callback stopped the run before the tolerance was met.",),
    Status.STALLED: (
        "Rounding error stops progress short of the tolerance.",
        "Loosen tol, or standardise A.",
    ),
    Status.OUT_OF_REACH: ("No λ brings the residual down to the noise level.", "Raise noise."),
    Status.SEPARABLE: (
        "The classes are separable (or events ordered, or zero counts set apart) along coefficients that the "
        "penalty no longer restrains, so there is no finite minimum and their size is arbitrary.",
        "Raise lam, or use a penalty that keeps growing (L1, Lp, Log).",
    ),
}
