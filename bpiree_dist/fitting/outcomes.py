"""What `solve`, `solve_path` and `cross_validate` return: the model's records, with what users do to them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from bpiree_dist.fitting.linear import linear_predictor
from bpiree_dist.fitting.prediction import Predictor
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.path import CrossValidationRecord, PathRecord

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from bpiree_dist.reports.destination import PathLike


class Outputs(ABC):
    """None of these methods overwrites a file. Each imports its libraries late, since a fit needs none."""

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
                cross-validation; "path" for a path or a cross-validation; "cv" or "features" for a
                cross-validation.
            ax: Matplotlib axes to draw one panel on.
        """
        from bpiree_dist.reports.plots import plot

        return plot(self, path, kind, ax)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Predictor, Outputs):
    """The coefficients at one λ, with how they were reached and how good they are."""

    def table(self) -> "pd.DataFrame":
        """The nonzero coefficients as (feature, task, value). Positions stand in for absent names."""
        from bpiree_dist.reports.tables import coefficient_table

        return coefficient_table(self)


@dataclass(frozen=True, eq=False, repr=False)
class Path(PathRecord[Result], Outputs):
    """One result for each λ reached, from the largest down; at least one."""

    def predict(self, A: Any, **options: Any) -> Floats:
        """Entry i is `path[i].predict(A)`. The columns that any point uses are read once."""
        z = linear_predictor(self.results, A, **options)
        stacked = z.reshape(len(z), len(self), -1).swapaxes(0, 1)
        return stacked[:, :, 0] if self[0].is_vector else stacked

    def table(self) -> "pd.DataFrame":
        """The nonzero coefficients of every point, as (lam, feature, task, value)."""
        from bpiree_dist.reports.tables import path_table

        return path_table(self.results)


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(CrossValidationRecord, Outputs):
    """The path on all rows, the held-out losses along it, and the fit that they choose."""

    path: Path
    best: Result
    compared: Sequence["CrossValidation"] = ()

    def predict(self, A: Any, **options: Any) -> Floats:
        """`best.predict(A)`."""
        return self.best.predict(A, **options)

    def top(self, A: Any, k: int, exclude_seen: bool = False, **options: Any) -> tuple[Indices, Floats]:
        """`best.top(A, k, exclude_seen)`."""
        return self.best.top(A, k, exclude_seen, **options)

    def table(self) -> "pd.DataFrame":
        """`best.table()`."""
        return self.best.table()


def load_result(path: "PathLike", *, memory: int | str | None = None) -> Any:
    """Read what `save` or `out=` wrote: a result, a path or a cross-validation.

    Raises InputError if the file is damaged or was written in a newer format.
    """
    from bpiree_dist.reports.files import load

    return load(path, Result, Path, CrossValidation, memory)
