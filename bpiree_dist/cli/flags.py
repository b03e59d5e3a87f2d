"""The flags that several commands share. Each field is the flag of the same name.

A flag that is not given is None or False, so the library's own default holds.
"""

from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, NamedTuple

SEARCHES = {"on": True, "off": False, "thorough": "thorough"}


class Flag(NamedTuple):
    help: str
    """{losses} and {penalties} stand for the names that are shipped."""
    metavar: str | None = None
    negatable: bool = False


class Argument(NamedTuple):
    help: str
    metavar: str


Json = Annotated[bool, Flag("Print the summary on stdout as JSON.")]
Progress = Annotated[bool, Flag("Show progress on stderr.", negatable=True)]
Memory = Annotated[str | None, Flag("Each process's budget, such as 2GB (half of what is free).", "SIZE")]
Offset = Annotated[str | None, Flag("Added to the predictions: a value for each row of A.", "FILE")]
Covariates = Annotated[str | None, Flag("Unpenalised columns beside A: numbers or categories.", "FILE")]


class Group:
    title: ClassVar[str]
    prefix: ClassVar[str] = ""

    def given(self) -> dict[str, Any]:
        defaults = vars(type(self)())
        return {name: value for name, value in vars(self).items() if value not in (defaults[name], [], ())}


@dataclass
class Penalty(Group):
    title = "Penalty and loss"
    penalty: Annotated[str, Flag("{penalties}; cv takes several, as lp,l1.", "NAME")] = "lp"
    p: Annotated[float | None, Flag("The exponent of lp, between 0 and 1 (0.5).")] = None
    eps: Annotated[float | None, Flag("The offset of lp (0) or of log (0.1).")] = None
    gamma: Annotated[float | None, Flag("Where mcp (3) or scad (3.7) flattens, in units of λ.")] = None
    l1_ratio: Annotated[float | None, Flag("The ℓ1 share of elastic-net (0.5).")] = None
    rows: Annotated[bool, Flag("Penalise each row's 2-norm, so that the tasks share their features.")] = False
    penalty_groups: Annotated[
        str | None, Flag("Penalise groups' norms: a size, or each column's label.", "N|FILE")
    ] = None
    group_weights: Annotated[str | None, Flag("One weight for each of those groups (√size).", "FILE")] = None
    loss: Annotated[str, Flag("{losses}.", "NAME")] = "squared"
    delta: Annotated[float | None, Flag("Where huber turns linear (1).")] = None
    scale: Annotated[float | None, Flag("The scale of cauchy (1).")] = None
    ties: Annotated[
        str | None, Flag("The rule of cox for tied events: efron or breslow (efron).", "NAME")
    ] = None


@dataclass
class Model(Group):
    title = "Model"
    intercept: Annotated[bool, Flag("Fit an unpenalised intercept.")] = False
    standardize: Annotated[bool, Flag("Penalise as if each column had unit variance.")] = False
    positive: Annotated[bool, Flag("Allow no negative coefficient.")] = False
    bounds: Annotated[
        str | None, Flag("As 0,1 or 0,inf; or a file of two columns, a row for each of A's.", "LOW,HIGH|FILE")
    ] = None
    allowed: Annotated[
        str | None,
        Flag("1 where a coefficient may be nonzero: a row a column of A, a column a task.", "FILE"),
    ] = None
    exclude: Annotated[str | None, Flag("self: no task may use its own column of A.", "self")] = None
    sum_to: Annotated[float | None, Flag("What each task's coefficients must add up to.")] = None
    l2: Annotated[float | None, Flag("Add this times half the sum of the squared coefficients.")] = None
    sample_weight: Annotated[str | None, Flag("One weight for each row of A.", "FILE")] = None
    offset: Offset = None
    penalty_factor: Annotated[
        str | None, Flag("One factor for each column; 0 is unpenalised, and inf keeps it out.", "FILE")
    ] = None
    x0: Annotated[str | None, Flag("Start from a saved result or a matrix of coefficients.", "FILE")] = None
    match: Annotated[str | None, Flag("Pair the rows of A and B: auto, names or position.", "HOW")] = None
    drop_missing: Annotated[
        str | None,
        Flag("Leave out the rows that lack a value; per-task, only where it is lacking.", "[per-task]"),
    ] = None
    covariates: Covariates = None
    covariate_name: Annotated[list[str] | None, Flag("Use only this one of them; repeatable.", "NAME")] = None


@dataclass
class Method(Group):
    title = "Method"
    method: Annotated[str, Flag("working-set, bpiree, irl1, irl1e1, pire-au or pire-ps.", "NAME")] = (
        "working-set"
    )
    pool_size: Annotated[int | None, Flag("working-set: the least candidates that a scan keeps.")] = None
    search: Annotated[
        str | None, Flag("working-set: seek lower minima: on, off or thorough (on).", "HOW")
    ] = None
    no_search: Annotated[bool, Flag("The same as --search off.")] = False
    blocks: Annotated[str | None, Flag("A count, or a file of each column's block number.", "N|FILE")] = None
    schedule: Annotated[str | None, Flag("bpiree: cyclic, shuffled, random or greedy.", "NAME")] = None
    period: Annotated[int | None, Flag("bpiree: every block is stepped within this many steps.")] = None
    extrapolation: Annotated[str | None, Flag("bpiree: fista, theory or none.", "NAME")] = None
    method_gamma: Annotated[float | None, Flag("bpiree's γ; also --gamma, unless the penalty has one.")] = (
        None
    )
    method_delta: Annotated[float | None, Flag("bpiree's δ; also --delta, unless the loss has one.")] = None
    eps0: Annotated[float | None, Flag("The first smoothing of lp, under the paper's methods (1).")] = None
    mu: Annotated[float | None, Flag("How that smoothing shrinks (0.95).")] = None


@dataclass
class Run(Group):
    title = "Run"
    tol: Annotated[float | None, Flag("The stopping tolerance.")] = None
    max_sweeps: Annotated[int | None, Flag("Give up after this many sweeps.")] = None
    seed: Annotated[int | None, Flag("For random schedules, folds and resamples (0).")] = None
    memory: Memory = None
    threads: Annotated[int | None, Flag("Local threads (all usable cores).")] = None
    scheduler: Annotated[str | None, Flag("Use this Dask scheduler's workers.", "ADDRESS")] = None
    cluster: Annotated[
        str | None, Flag("Start the cluster in this YAML file, and stop it after.", "FILE")
    ] = None
    checkpoint: Annotated[str | None, Flag("Save the state here; the same command resumes.", "FOLDER")] = None
    checkpoint_every: Annotated[float | None, Flag("The time between checkpoints (60).", "SECONDS")] = None
    progress: Progress = True


@dataclass
class Grid(Group):
    title = "Values of λ"
    lams: Annotated[str | None, Flag("The values, as 0.1,0.05,0.01 or in a file.", "LIST|FILE")] = None
    n_lams: Annotated[int | None, Flag("Without --lams: how many, from λ_max down (100).")] = None
    lam_min_ratio: Annotated[float | None, Flag("Without --lams: the last, as a share of λ_max.")] = None
    max_nonzeros: Annotated[int | None, Flag("End before a task has more nonzeros.")] = None


@dataclass
class Outputs(Group):
    title = "Output (no file is overwritten)"
    out: Annotated[str | None, Flag("Save the whole outcome, for predict and load_result.", "FILE")] = None
    table: Annotated[str | None, Flag("Write the nonzeros as .csv, .tsv or .parquet.", "FILE")] = None
    plot: Annotated[str | None, Flag("Draw the outcome as .png, .svg or .pdf.", "FILE")] = None
    json: Json = False


@dataclass
class Reading(Group):
    format: Annotated[str | None, Flag("The format, where the file's name does not tell.", "NAME")] = None
    key: Annotated[str | None, Flag("Which array of a container.", "NAME")] = None
    transpose: Annotated[bool, Flag("The file's columns are the samples.")] = False
    target: Annotated[list[str] | None, Flag("A response column or key; repeatable.", "NAME")] = None
    ignore: Annotated[list[str] | None, Flag("A column to leave out; repeatable.", "NAME")] = None
    categorical: Annotated[
        list[str] | None, Flag("A column of categories, though they look like numbers; repeatable.", "NAME")
    ] = None
    header: Annotated[bool | None, Flag("Whether the first row holds names.", negatable=True)] = None
    row_names: Annotated[bool | None, Flag("Whether the first column holds names.", negatable=True)] = None
    id_column: Annotated[str | None, Flag("The column that identifies the rows.", "NAME")] = None
    delimiter: Annotated[str | None, Flag("One character, tab or space.", "TEXT")] = None
    decimal: Annotated[str | None, Flag("The decimal mark.", "TEXT")] = None
    thousands: Annotated[str | None, Flag("The mark between groups of digits.", "TEXT")] = None
    encoding: Annotated[str | None, Flag("Such as utf-8 or cp1252.", "NAME")] = None
    skip_lines: Annotated[int | None, Flag("The lines above the table.")] = None
    missing: Annotated[list[str] | None, Flag("Another mark of a gap; repeatable.", "TEXT")] = None
    n_columns: Annotated[int | None, Flag("LIBSVM: the number of features.")] = None
    zero_based: Annotated[bool | None, Flag("LIBSVM: whether indices start at 0.", negatable=True)] = None


@dataclass
class ReadingA(Reading):
    title = "Reading A (detected unless given)"
    impute: Annotated[str | None, Flag("mean: fill each gap with its column's mean.", "HOW")] = None
    dtype: Annotated[str | None, Flag("Hold the values as this type, such as float32 or int8.", "TYPE")] = (
        None
    )


@dataclass
class ReadingB(Reading):
    title, prefix = "Reading B (detected unless given)", "b_"


@dataclass
class Fitting:
    """All that solve, path, cv and stability have in common."""

    penalty: Penalty
    model: Model
    outputs: Outputs
    run: Run
    method: Method
    reading_a: ReadingA
    reading_b: ReadingB
