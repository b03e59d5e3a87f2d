"""The commands demo and reproduce."""

from typing import Annotated

from bpiree_dist.cli.flags import Flag, Json, Progress
from bpiree_dist.cli.terminal import say


def demo(
    *,
    out: Annotated[str, Flag("Each run makes a new subfolder here.", "FOLDER")] = "bpiree-demo",
    progress: Progress = True,
    json: Json = False,
) -> None:
    """Rebuild handwritten digits from a few others: write a store, solve from it, draw the outcome."""
    from bpiree_dist.cli.digits import run_demo
    from bpiree_dist.cli.summaries import print_summary

    print_summary(run_demo(out, progress), json)


def reproduce(
    *,
    out: Annotated[str, Flag("A new or empty folder for the tables and figures.", "FOLDER")] = "bpiree-paper",
    seeds: Annotated[int, Flag("How many random draws of each example.")] = 5,
    quick: Annotated[bool, Flag("Use shrunken problems, which take seconds.")] = False,
    progress: Progress = True,
    json: Json = False,
) -> None:
    """Run the paper's experiments, and write its tables and figures."""
    from bpiree_dist.cli.summaries import print_summary
    from bpiree_dist.paper.reproduce import reproduce

    files = reproduce(out, seeds, quick=quick, log=say if progress else None)
    print_summary({"files": [str(file) for file in files]}, json)
