from enum import IntEnum

from bpiree_dist.core.cap import Cap
from bpiree_dist.core.prox_newton import ProxNewton

class Effort(IntEnum):
    PLAIN = 0
    SWAPS = 1
    STARTS = 2
    DETOURS = 3
    THOROUGH = 4

def search_bytes(n_rows: int, n_columns: int) -> int: ...

class Search:
    is_hard: bool
    room_wanted: float
    def __init__(self, solver: ProxNewton, n_groups: int, seed: int, cap: Cap | None) -> None: ...
