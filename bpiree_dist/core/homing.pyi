from bpiree_dist.core.stage import StageSolver
from bpiree_dist.core.targets import Target

class Homing:
    def __init__(
        self, stage: StageSolver, target: Target, least_lam: float, largest_support: int
    ) -> None: ...
