"""What the public functions return: the model's records, with what users do to them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from bpiree_dist.fitting.linear import linear_predictor
from bpiree_dist.fitting.prediction import Predictor
from bpiree_dist.model.arrays import Floats, Indices
from bpiree_dist.model.checks import check_count, check_number
from bpiree_dist.model.path import CrossValidationRecord, PathRecord
from bpiree_dist.model.result import ResultRecord
from bpiree_dist.model.stability import USUAL_THRESHOLD, StabilityRecord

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
                cross-validation; "ebic", "bic" or "aic" for a path; "frequency" for a stability selection.
            ax: Matplotlib axes to draw one panel on.
        """
        from bpiree_dist.reports.plots import plot

        return plot(self, path, kind, ax)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Predictor, Outputs):
    """The coefficients at one λ, with how they were reached and how good they are."""

    @classmethod
    def of(cls, record: ResultRecord) -> Result:
        return cls(**vars(record))

    def table(self) -> "pd.DataFrame":
        """The nonzero coefficients as (feature, task, value). Positions stand in for absent names."""
        from bpiree_dist.reports.tables import coefficient_table

        return coefficient_table(self)

    def summary(self, rows: int = 10) -> str:
        """Text: the model, its loss, what it explains, and so many of its largest coefficients."""
        from bpiree_dist.reports.summary import summarise

        return summarise(self, check_count("rows", rows, at_least=0))

    def refit(self, A: Any, B: Any = None, *, out: "PathLike | None" = None, **options: Any) -> Result:
        """The same model on this support, with no penalty and no ridge term, so with no shrinkage.

        It keeps the loss, `intercept`, `positive` and `sum_to`. Any `sample_weight`, `offset`, `covariates`,
        `bounds` or loss of your own must be given again. The other options are those of `solve`.

        The answer has `standard_errors_ignoring_selection`. Columns that are collinear, or that separate the
        classes, are named in a warning.
        """
        from bpiree_dist.fitting.refit import refit

        return Result.of(refit(self, A, B, out, options))


@dataclass(frozen=True, eq=False, repr=False)
class Path(PathRecord[Result], Outputs):
    """One result for each λ reached, from the largest down; at least one."""

    @classmethod
    def of(cls, record: PathRecord) -> Path:
        return cls(list(map(Result.of, record)), record.passes, record.early_stop)

    def predict(self, A: Any, **options: Any) -> Floats:
        """Entry i is `path[i].predict(A)`. The columns that any point uses are read once."""
        z = linear_predictor(self.results, A, **options)
        stacked = z.reshape(len(z), len(self), -1).swapaxes(0, 1)
        return stacked[:, :, 0] if self[0].is_vector else stacked

    def select(self, criterion: str = "ebic", gamma: float | None = None) -> Result:
        """The point with the least "ebic", "bic" or "aic". Independent tasks each take their own.

        With k nonzeros of q and n rows, AIC adds 2k to −2·log(likelihood), and BIC k·log(n). EBIC adds
        2·gamma·log C(q, k) to BIC, with gamma = 1 by default, and is the one for more features than rows.
        """
        from bpiree_dist.fitting.selection import select_point

        return select_point(self, criterion, gamma)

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

    def predict_out_of_fold(self, A: Any, **options: Any) -> Floats:
        """As `predict`, but each row by the fit that did not see it, at the chosen λ.

        A must be the one that was cross-validated. A row that several folds held out gets their mean, and
        one that none did gets NaN.
        """
        from bpiree_dist.fitting.fold_fits import predict_out_of_fold

        z = predict_out_of_fold(self, A, options)
        return z[:, 0] if self.best.is_vector else z

    def top(self, A: Any, k: int, exclude_seen: bool = False, **options: Any) -> tuple[Indices, Floats]:
        """`best.top(A, k, exclude_seen)`."""
        return self.best.top(A, k, exclude_seen, **options)

    def table(self) -> "pd.DataFrame":
        """`best.table()`."""
        return self.best.table()


@dataclass(frozen=True, eq=False, repr=False)
class Stability(StabilityRecord, Outputs):
    """How often each coefficient was selected, over fits to random halves of the rows."""

    fit: Result

    def table(self, threshold: float = USUAL_THRESHOLD) -> "pd.DataFrame":
        """The entries that reach this frequency, as (feature, task, frequency), the most frequent first."""
        from bpiree_dist.reports.tables import frequency_table

        return frequency_table(self, check_number("threshold", threshold, at_least=0, at_most=1))

    def save_table(self, path: "PathLike", threshold: float = USUAL_THRESHOLD) -> None:
        """Write `table(threshold)` to a new .csv, .tsv or .parquet file."""
        from bpiree_dist.reports.tables import write_table

        write_table(self.table(threshold), path)


def load_result(path: "PathLike", *, memory: int | str | None = None) -> Any:
    """Read what `save` or `out=` wrote: a result, a path, a cross-validation or a stability selection.

    Raises InputError if the file is damaged or was written in a newer format.
    """
    from bpiree_dist.reports.loading import load

    return load(path, Result, Path, CrossValidation, Stability, memory)
