from bpiree_dist.core.cap import Cap
from bpiree_dist.core.penalties import Penalty
from bpiree_dist.core.prox_newton import ProxNewton
from bpiree_dist.core.search import Search
from bpiree_dist.core.settling import Settling

class StageSolver:
    def __init__(
        self,
        solver: ProxNewton,
        penalty: Penalty,
        *,
        tol: float,
        accuracy: float,
        search: Search | None,
        largest_searched: int,
        settling: Settling | None,
        cap: Cap | None,
    ) -> None: ...
