"""The ways out that results, paths and cross-validations share."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from bpiree_dist.reports.destination import PathLike


class Outputs(ABC):
    """None of these methods overwrites a file."""

    @abstractmethod
    def table(self) -> "pd.DataFrame":
        """The nonzero coefficients, one a row."""

    def save(self: Any, path: "PathLike") -> None:
        """Write one new file, which `load_result` reads back."""
        from bpiree_dist.reports.files import save

        save(self, path)

    def save_table(self, path: "PathLike") -> None:
        """Write `table()` to a new .csv, .tsv or .parquet file."""
        from bpiree_dist.reports.tables import write_table

        write_table(self.table(), path)

    def plot(
        self: Any, path: "PathLike | None" = None, *, kind: str | None = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Draw an overview of two panels, or one panel.

        Args:
            path: a new picture file (.png, .svg, .pdf...). Without it, the figure belongs to pyplot.
            kind: "convergence" for any outcome; "coefficients" or "support" for a result or a
                cross-validation; "path" for a path or a cross-validation; "cv" for a cross-validation.
            ax: Matplotlib axes to draw one panel on.
        """
        from bpiree_dist.reports.plots import plot

        return plot(self, path, kind, ax)
