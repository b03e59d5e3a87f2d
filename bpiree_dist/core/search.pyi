from enum import IntEnum

from bpiree_dist.core.prox_newton import ProxNewton

class Effort(IntEnum):
    PLAIN = 0
    SWAPS = 1
    STARTS = 2
    THOROUGH = 3

class Search:
    def __init__(self, solver: ProxNewton, is_brief: bool, seed: int) -> None: ...
