"""Run bpiree-dist beside its peers, and write the tables and pictures of docs/performance.md.

Needs the `bench` extra. Name the parts to run, or none for all. --only, --ours-only and --quick leave the
docs alone.
"""

import argparse
import time
from contextlib import closing
from pathlib import Path

import out_of_core
import start_up
from common import scratch
from peers import choosing, jobs, minima, nonconvex, on_dask, report, sizes, tasks, twins
from peers.run import Run

PARTS = {
    "polygenic": (jobs.polygenic, report.every_row),
    "patches": (jobs.patches, report.every_row),
    "tall": (jobs.tall, report.every_row),
    "models": (jobs.models, report.every_row),
    "twins": (twins.measure, report.every_row),
    "constraints": (tasks.measure, report.every_row),
    "recommender": (tasks.large_recommender, report.every_row),
    "deconvolution": (choosing.deconvolution, report.every_row),
    "subsets": (choosing.best_subsets, report.every_row),
    "ebic": (choosing.selection, report.every_row),
    "turn": (choosing.default_cross_validation, report.every_row),
    "resamples": (choosing.resamples, report.every_row),
    "sizes": (sizes.measure, report.every_row),
    "sources": (minima.sources, report.sources),
    "spikes": (minima.spikes, report.reweighted),
    "sets": (minima.public_sets, report.reweighted),
    "recovery": (minima.recovery, report.recovery),
    "thorough": (minima.thorough, report.thorough),
    "points": (minima.path_points, report.every_row),
    "skglm": (nonconvex.single_task, report.single_task),
    "tasks": (nonconvex.many_tasks, report.every_row),
    "path": (jobs.paths, report.paths),
    "dask": (on_dask.lasso, report.every_row),
    "store": (out_of_core.measure, report.every_row),
    "start": (start_up.measure, report.every_row),
}
PICTURES = {"skglm": report.draw_beside_skglm, "recovery": report.draw_recovery}


def parse():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    add("--only", action="append", default=[], metavar="TEXT", help="cases whose names hold every such text")
    add("--data", type=Path, metavar="FOLDER", help="the public sets, as .npz files with A and B")
    add("--cache", type=Path, metavar="FOLDER", help="keeps generated data and the peers' answers (9 GB)")
    add("--ours-only", action="store_true", help="take the peers' times from the cache")
    add("--quick", action="store_true", help="small problems, to try the command")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    if arguments.data and not any(arguments.data.glob("*.npz")):
        parser.error(f"{arguments.data} holds no .npz file")
    return arguments


def run_part(run, name):
    measure, describe = PARTS[name]
    began, rows = time.perf_counter(), []
    for row in measure(run):
        print(report.line(row), flush=True)
        rows.append(row)
    renews_docs = not (run.only or run.ours_only or run.quick)
    if rows and describe is not report.every_row:
        print(f"\n{describe(rows)}\n")
    if rows and renews_docs:
        report.write_section(name, describe(rows))
        if name in PICTURES:
            PICTURES[name](rows)
    print(f"{name}: {len(rows)} cases in {time.perf_counter() - began:.0f} s", flush=True)


def main():
    given = parse()
    if not given.data:
        print("Without --data, the cases on public data are left out.")
    with (
        scratch() as folder,
        closing(Run(given.cache or folder, given.data, given.only, given.ours_only, given.quick)) as run,
    ):
        for name in given.parts or PARTS:
            run_part(run, name)


if __name__ == "__main__":
    main()
