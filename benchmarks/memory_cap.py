"""Commands with many tasks, each under a cap of its budget plus 200 MB.

The cap is kept as a batch system keeps it: the command is killed once its resident peak, mapped files
included, passes it. A command that refuses its budget runs again with the one that it names. Linux only.
"""

import argparse
import re
import subprocess
import sys
import time
from contextlib import suppress

import numpy as np
import scipy.sparse as sp
from common import peak_memory, scratch

import bpiree_dist as bp
from bpiree_dist.model.memory import resolve_memory

LIBRARIES = 200e6
CASES = {
    "path": "path small.zarr many.npy --penalty l1 --n-lams 100 --lam-min-ratio 0.05 --out path",
    "long path": "path small.zarr few.npy --penalty l1 --n-lams 1000 --lam-min-ratio 0.05 --out long",
    "cv": "cv small.zarr few.npy --penalty l1 --intercept --n-lams 100 --lam-min-ratio 0.05 --out cv",
    "Rows": "solve tall.zarr joint.npy --penalty lp --p 0.5 --rows --lam-ratio 0.1 --out rows",
    "predict": "predict fit new.zarr --out predictions.npy",
}


def write_problems(folder, scale):
    random = np.random.default_rng(0)

    def responses(A, tasks, among):
        X = sp.random_array((among, int(tasks * scale)), density=10 / among, rng=random)
        return A[:, :among] @ X + 0.05 * random.standard_normal((len(A), X.shape[1]))

    shapes = {"small": (100, 200), "tall": (5000, 1000), "new": (20_000, 200)}
    matrices = {name: random.standard_normal(shape) for name, shape in shapes.items()}
    for name, A in matrices.items():
        bp.convert(A, folder / f"{name}.zarr", progress=False)
    np.save(folder / "many.npy", many := responses(matrices["small"], 20_000, 200))
    np.save(folder / "few.npy", many[:, : many.shape[1] // 10])
    np.save(folder / "joint.npy", responses(matrices["tall"], 2000, 20))
    bp.solve(matrices["small"], many, penalty=bp.L1(), lam_ratio=0.05, out=folder / "fit", progress=False)


def under_cap(folder, command, memory):
    """The exit code, or None if the cap was passed; the peak; the messages."""
    words = [sys.executable, "-m", "bpiree_dist", *command.split(), "--memory", memory]
    cap, peak = resolve_memory(memory) + LIBRARIES, 0
    with open(folder / "messages", "w+") as messages:
        with subprocess.Popen(words, cwd=folder, stdout=subprocess.DEVNULL, stderr=messages) as process:
            while process.poll() is None:
                with suppress(IndexError):  # it has just ended
                    peak = peak_memory(process.pid)
                if peak > cap:
                    process.kill()
                time.sleep(0.01)
        messages.seek(0)
        return None if peak > cap else process.returncode, peak, messages.read()


def report(folder, name, memory):
    began = time.perf_counter()
    code, peak, messages = under_cap(folder, CASES[name], memory)
    if code and (enough := re.search(r"(\S+B) would do", messages)):
        print(f"{name}: refused {memory}, and named {enough[1]}")
        return report(folder, name, enough[1])
    verdict = {0: "done", None: "KILLED at the cap"}.get(code, f"FAILED: {messages}")
    seconds = time.perf_counter() - began
    print(f"{name}: budget {memory}, peak {peak / 1e6:.0f} MB, {seconds:.0f} s, {verdict}", flush=True)
    return code == 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--memory", default="100MB")
    parser.add_argument("--scale", type=float, default=1.0, help="of the numbers of tasks")
    arguments = parser.parse_args()
    with scratch(9e9 * arguments.scale) as folder:
        write_problems(folder, arguments.scale)
        passed = [report(folder, name, arguments.memory) for name in arguments.cases]
    sys.exit(not all(passed))
