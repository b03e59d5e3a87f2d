"""Run bpiree-dist beside its peers, and write the tables and the picture of docs/performance.md.

Needs the `bench` extra. Name the parts to run (all by default, about 25 minutes). With --only, just the
cases whose names hold that text are run, and the docs are left alone.
"""

import argparse

import out_of_core
import start_up
from peers import lasso_path, nonconvex, on_dask, report

PARTS = {
    "skglm": (nonconvex.single_task, report.single_task),
    "tasks": (nonconvex.many_tasks, report.many_tasks),
    "path": (lasso_path.paths, report.paths),
    "dask": (on_dask.lasso, report.on_dask),
    "store": (lambda only: out_of_core.measure(), report.targets),
    "start": (lambda only: start_up.measure(), report.targets),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--only", default="")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    for name in arguments.parts or PARTS:
        measure, describe = PARTS[name]
        rows = []
        for row in measure(arguments.only):
            print(row, flush=True)
            rows.append(row)
        if rows:
            print(text := describe(rows), flush=True)
            if not arguments.only:
                report.write_section(name, text)
                if name == "skglm":
                    report.draw(rows)


if __name__ == "__main__":
    main()
