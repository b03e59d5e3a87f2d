"""Run the paper's experiments on five seeds, and renew the tables in docs/paper.md.

python benchmarks/paper_tables.py [example1] [example2] [smoothing]      (by default all three)

The figures in docs/paper/ are drawn again too.
"""

import sys
from pathlib import Path

from bpiree_dist.paper.experiments import EXPERIMENTS
from bpiree_dist.paper.report import table
from bpiree_dist.paper.reproduce import run_experiment

DOCS = Path(__file__).resolve().parents[1] / "docs"


def rewrite(key, text):
    page = DOCS / "paper.md"
    before, marker, rest = page.read_text(encoding="utf-8").partition(f"<!-- {key} -->")
    page.write_text(f"{before}{marker}\n\n{text}\n{rest[rest.index('<!-- end -->') :]}", encoding="utf-8")


def main(keys):
    if set(keys) - set(EXPERIMENTS):
        sys.exit(__doc__)
    for key in keys or EXPERIMENTS:
        experiment = EXPERIMENTS[key]
        records = run_experiment(experiment, seeds=5, figures=DOCS / "paper")
        rewrite(key, text := table(experiment, records))
        print(f"\n{experiment.title}\n\n{text}")


if __name__ == "__main__":
    main(sys.argv[1:])
