"""How long `bpiree --help` takes, as a multiple of importing NumPy."""

import statistics
import subprocess
import sys
from pathlib import Path

from common import median_seconds, target


def seconds(*command):
    return median_seconds(lambda: subprocess.run(command, check=True, capture_output=True), 1, warm_up=False)


def main():
    bpiree = str(Path(sys.executable).with_name("bpiree"))
    met = True
    for arguments in (["--help"], ["solve", "--help"]):
        ratios = [
            seconds(bpiree, *arguments) / seconds(sys.executable, "-c", "import numpy") for _ in range(11)
        ]
        met &= target(f"bpiree {' '.join(arguments)} ÷ import numpy", statistics.median(ratios), at_most=3)
    return met


if __name__ == "__main__":
    sys.exit(not main())
