from bpiree_dist.core.prox_newton import ProxNewton

class Settling:
    def __init__(self, solver: ProxNewton, intercept: bool) -> None: ...
