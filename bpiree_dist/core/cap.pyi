from bpiree_dist.core.prox_newton import ProxNewton

class Cap:
    def __init__(self, solver: ProxNewton) -> None: ...
