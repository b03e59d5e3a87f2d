from bpiree_dist.core.designs.design import Design

class Beside(Design):
    left: Design
    right: Design
    def __init__(self, left: Design, right: Design) -> None: ...
