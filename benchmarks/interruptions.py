"""How soon a command saves and ends on a signal, how often it shows progress, and what a kill would cost.

Each job runs once undisturbed, and then with SIGINT and SIGTERM in turn, at even shares of that time. The
last of these is resumed to its end, and must reach the same F. A kill costs `checkpoint_every` or one sweep.

The jobs named in LOOPS instead spend their time in one of the core's loops, within this process. A timer
sends signals all through a run on one thread, which shows the longest that any Ctrl-C would have waited.
Then Ctrl-C ends a run on all threads.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from functools import cache, partial

import numpy as np
from common import scratch
from peers import cases, twins

import bpiree_dist as bp

genotypes = cache(lambda: cases.genotypes(20_000, 50_000))


def polygenic(loss):
    return genotypes(), cases.outcome(loss, genotypes(), 1000)


def sources():
    A = cases.gaussian(300, 8000, 1, rho=0.99)[0]
    return A, cases.planted(A, 8, 0, tasks=100)[0]


PATH = "path --penalty l1 --intercept --n-lams 50 --lam-min-ratio"
JOBS = {
    "polygenic": (lambda: polygenic("squared"), f"{PATH} 0.08"),
    "300MB": (lambda: polygenic("squared"), "solve --penalty l1 --intercept --lam-ratio 0.08 --memory 300MB"),
    "logistic": (lambda: polygenic("logistic"), f"{PATH} 0.2 --loss logistic"),
    "patches": (lambda: cases.patches(8, 256, 50_000), "solve --lam 0.03"),
    "dictionary": (lambda: cases.patches(16, 1024, 10_000), "solve --penalty l1 --lam 0.15"),
    "tall": (lambda: cases.gaussian(200_000, 500, 200, rho=0.5), "path --penalty l1"),
    "sources": (sources, "solve --rows --lam-ratio 0.02 --search thorough"),
}


def long_scan():
    A = genotypes()
    B = np.random.default_rng(0).standard_normal((len(A), 300))
    return partial(bp.solve, A, B, penalty=bp.L1(), lam_ratio=0.95, intercept=True)


def large_gram():
    A, b = cases.gaussian(20_000, 4000, 3000)
    return partial(bp.solve, A, b, penalty=bp.L1(), lam_ratio=0.02)


def long_search():
    method = bp.WorkingSet(search="thorough")
    return partial(bp.solve, *sources(), penalty=bp.Rows(bp.Lp(0.5)), lam_ratio=0.02, method=method)


def many_jumps():
    A, b = twins.documents(20_000, 2**18)
    return partial(bp.solve, A, b, loss="logistic", penalty=bp.Lp(0.5), lam_ratio=0.02, intercept=True)


def jumps_of_groups():
    A = cases.genotypes(20_000, 5000)
    b = cases.outcome("groups", A, 100) > 0
    penalty = bp.Groups(bp.Lp(0.5), 50)
    return partial(bp.solve, A, b, loss="logistic", penalty=penalty, lam_ratio=0.2, intercept=True)


LOOPS = {
    "scan": long_scan,
    "gram": large_gram,
    "search": long_search,
    "jumps": many_jumps,
    "groups": jumps_of_groups,
}


def start(folder, command):
    """Returns once the first line of progress has come."""
    words = [*command.split(), "A.zarr", "B.npy", "--checkpoint", "run", "--out", "result", "--progress"]
    process = subprocess.Popen(
        [sys.executable, "-m", "bpiree_dist", *words],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # background jobs ignore it
    )
    messages = b""
    for line in process.stderr:
        if line.startswith(b"["):
            return process
        messages += line
    sys.exit(messages.decode())


def finish(folder, command):
    """The last fit, and the time of each line of progress."""
    with start(folder, command) as process:
        moments = [time.monotonic(), *(time.monotonic() for _ in process.stderr)]
    outcome = bp.load_result(folder / "result")
    (folder / "result").unlink()
    return outcome[-1] if command.startswith("path") else outcome, moments


def interrupt(folder, command, number, delay):
    """Seconds from the signal to the process's end, or None if the fit was done first."""
    shutil.rmtree(folder / "run")
    (folder / "result").unlink(missing_ok=True)
    with start(folder, command) as process:
        time.sleep(delay)
        sent = time.monotonic()
        process.send_signal(number)
        messages = process.communicate()[1].decode()
    seconds = time.monotonic() - sent
    if (folder / "result").exists():
        return None
    assert process.returncode == 128 + number and "Traceback" not in messages, messages
    return seconds


def report(folder, name, count):
    build, command = JOBS[name]
    A, B = build()
    bp.convert(A, folder / "A.zarr", progress=False)
    np.save(folder / "B.npy", B)
    whole, moments = finish(folder, command)
    ends = np.array([sweep.seconds for sweep in whole.history])
    waits = []
    for k in range(1, count + 1):
        delay = ends[-1] * k / (count + 1)
        waits.append(interrupt(folder, command, (signal.SIGTERM, signal.SIGINT)[k % 2], delay))
    (folder / "result").unlink(missing_ok=True)
    saved = (folder / "run" / "checkpoint.npz").exists()
    assert np.isclose(finish(folder, command)[0].objective, whole.objective, rtol=1e-9)
    print(
        f"{name}: {ends[-1]:.1f} s, longest sweep {np.diff(ends, prepend=0).max():.1f} s, "
        f"longest silence {np.diff(moments).max():.1f} s, "
        f"gone after {', '.join(f'{wait:.2f}' for wait in waits if wait)} s, "
        f"{'resumed' if saved else 'NOTHING SAVED, so run again'} to the same F",
        flush=True,
    )


@contextmanager
def timer(handler, delay, interval=0.0):
    previous = signal.signal(signal.SIGALRM, handler)
    signal.setitimer(signal.ITIMER_REAL, delay, interval)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)


def report_loop(name):
    fit = LOOPS[name]()
    heeded = [time.monotonic()]
    with timer(lambda *_: heeded.append(time.monotonic()), 0.01, 0.01):
        fit(threads=1)
    heeded.append(time.monotonic())
    seconds = heeded[-1] - heeded[0]
    delay = 0.5 * seconds / os.cpu_count()
    sent = time.monotonic() + delay
    with suppress(KeyboardInterrupt), timer(signal.default_int_handler, delay):
        fit()
    print(
        f"{name}: {seconds:.1f} s, deaf for at most {np.diff(heeded).max():.2f} s, "
        f"ended {time.monotonic() - sent:.2f} s after Ctrl-C",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=[*JOBS, *LOOPS])
    parser.add_argument("--signals", type=int, default=4, help="for each job")
    arguments = parser.parse_args()
    for name in arguments.jobs:
        if name in LOOPS:
            report_loop(name)
            continue
        with scratch(2e9) as folder:
            report(folder, name, arguments.signals)
