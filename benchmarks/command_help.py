"""How long `bpiree --help` takes, as a multiple of importing NumPy."""

import statistics
import subprocess
import sys
from pathlib import Path

from common import median_seconds, target


def seconds(*command):
    return median_seconds(lambda: subprocess.run(command, check=True, capture_output=True), 1, warm_up=False)


def ratio(*arguments):
    """The two commands take turns, so that a slow moment hits both."""
    bpiree = Path(sys.executable).with_name("bpiree")
    ratios = [seconds(bpiree, *arguments) / seconds(sys.executable, "-c", "import numpy") for _ in range(11)]
    return statistics.median(ratios)


if __name__ == "__main__":
    met = target("bpiree --help ÷ import numpy", ratio("--help"), at_most=3)
    print(f"       bpiree solve --help, which lays out all its flags: {ratio('solve', '--help'):.3g}")
    sys.exit(not met)
