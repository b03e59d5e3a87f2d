from bpiree_dist.core.active_set import ActiveSet

class ProxNewton:
    def __init__(self, active: ActiveSet) -> None: ...
