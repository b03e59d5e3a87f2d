from typing import Any

from bpiree_dist.core.designs.design import Design

class Streamed(Design):
    def __init__(self, n_rows: int, n_columns: int, reader: Any) -> None: ...
