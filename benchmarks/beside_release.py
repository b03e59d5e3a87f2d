"""Run the jobs of docs/performance.md here and in another install, turn by turn, and compare them.

    python benchmarks/beside_release.py OTHER_PYTHON --data FOLDER --cache FOLDER [PART ...] [--only TEXT]

Each side is a process of its own, which builds the same problems and waits while the other runs. Ratios are
ours over the other's. Memory is the most that a call adds to its process. It needs Linux.
"""

import argparse
import json
import statistics
import subprocess
import sys
import time
import warnings
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from common import peak_memory
from peers import cases, nonconvex
from peers.convex import Job
from peers.jobs import MODELS, genotypes
from peers.run import Run, rounded

import bpiree_dist as bp

# A part gives a function for each case, which builds it and returns the call to time.


def small(run):
    """The 99 cases beside skglm."""
    loaders = cases.every(run)

    @lru_cache(1)
    def load(label):
        return cases.Data(label, *loaders[label]())

    def build(label, name, share):
        data = load(label)
        key = ["λ", label, name, share]
        lam = run.remember(key, lambda: rounded(nonconvex.ours(data, name, lam_ratio=share).lam))
        return partial(nonconvex.ours, data, name, lam=lam)

    return {
        f"{label}, {name} at {share}": partial(build, label, name, share)
        for label in loaders
        for name, shares in nonconvex.SHARES.items()
        for share in shares
    }


def stored(run, name, A):
    return run.file(f"{name}.zarr", partial(bp.convert, A, progress=False))


def polygenic(run):
    def build(function, loss="squared", **options):
        G = np.asarray(genotypes(run))
        name = "lasso path" if loss == "squared" else "logistic path"
        job = Job(name, G, cases.outcome(loss, G, G.shape[1] // 50), loss, intercept=True)
        lams = job.with_grid(run, 50, 0.08 if loss == "squared" else 0.2).lams
        grid = {"lam": lams[-1]} if function is bp.solve else {} if "n_lams" in options else {"lams": lams}
        return partial(function, stored(run, "genotypes", G), job.B, **job.options | grid | options)

    like_support = {"n_lams": 50, "lam_min_ratio": 0.008, "max_nonzeros": 3500}
    return {
        "lasso path": partial(build, bp.solve_path),
        "logistic path": partial(build, bp.solve_path, "logistic"),
        "ℓ0.5 path": partial(build, bp.solve_path, penalty=bp.Lp(0.5), **like_support),
        "5-fold cross-validation": partial(build, bp.cross_validate, folds=5),
        "path on one thread": partial(build, bp.solve_path, threads=1),
        "path in 200 MB": partial(build, bp.solve_path, memory="200MB"),
        "last λ alone, in 300 MB": partial(build, bp.solve, memory="300MB"),
    }


def patches(run):
    def build(side, atoms, tasks, penalty, lam):
        return partial(bp.solve, *cases.patches(side, atoms, tasks), penalty=penalty, lam=lam)

    def wide():
        A, B = cases.gaussian(1000, 20_000, 20, tasks=200)
        return partial(bp.solve, A, B, penalty=bp.Lp(0.5), lam_ratio=0.02)

    return {
        "64 × 256, 50,000 tasks, lasso": partial(build, 8, 256, 50_000, bp.L1(), 0.15),
        "64 × 256, 50,000 tasks, ℓ0.5": partial(build, 8, 256, 50_000, bp.Lp(0.5), 0.03),
        "256 × 1,024, 10,000 tasks, lasso": partial(build, 16, 1024, 10_000, bp.L1(), 0.15),
        "1,000 × 20,000, 200 tasks, ℓ0.5": wide,
    }


def tall(run):
    @lru_cache(1)
    def load():
        A, _ = cases.gaussian(200_000, 500, 1, rho=0.5)
        rng = np.random.default_rng(0)
        b = 12 * cases.score(rng, A, np.arange(200)) + 7 * rng.standard_normal(len(A))
        return Job("in memory", A, b).with_grid(run, 100, 0.001)

    def build(is_stored, **options):
        job = load()
        A = stored(run, "tall", job.A) if is_stored else job.A
        return partial(bp.solve_path, A, job.B, lams=job.lams, **job.options | options)

    return {
        "in memory": partial(build, False),
        "from a store": partial(build, True),
        "from a store, in 300 MB": partial(build, True, memory="300MB"),
    }


def models(run):
    wide = lru_cache(1)(lambda: cases.gaussian(2000, 50_000, 1)[0])

    def build(label, kind):
        A, causal = (np.asarray(genotypes(run)), 1000) if label == "genotypes" else (wide(), 100)
        job = Job(f"{label}, {kind}", A, cases.outcome(kind, A, causal), **MODELS[kind]).with_grid(
            run, 30, 0.25
        )
        given = stored(run, "genotypes", A) if label == "genotypes" else A
        return partial(bp.solve_path, given, job.B, lams=job.lams, **job.options)

    labels = "2,000 × 50,000", "genotypes"
    return {f"{label}, {kind}": partial(build, label, kind) for label in labels for kind in MODELS}


def paths(run):
    def build(name, make):
        job = Job(name, *make()[:2]).with_grid(run, 100, 0.05)
        return partial(bp.solve_path, job.A, job.B, lams=job.lams, **job.options)

    kept = {
        name: make for name, make in cases.every(run).items() if name != "colon" and "logistic" not in name
    }
    return {f"{name}, a lasso path": partial(build, name, make) for name, make in kept.items()}


def sources(run):
    def build(count, tasks, penalty, seed):
        A = cases.lead_field(run)
        B, _ = cases.planted(A, count, seed, tasks)
        return partial(bp.solve, A, B, penalty=bp.Rows(penalty) if tasks > 1 else penalty, lam_ratio=0.02)

    return {
        f"{count} sources, {tasks} tasks, seed {seed}": partial(build, count, tasks, bp.Lp(0.5), seed)
        for tasks, seeds in ((100, 2), (1, 8))
        for count in (4, 8)
        for seed in range(seeds if run.data else 0)
    }


def minima(run):
    """We get A in a form that needs a working set, and the other install takes it whole."""

    def build(label, make, share, form):
        A, B = make()
        solve = partial(bp.solve, penalty=bp.Lp(0.5) if B.ndim == 1 else bp.Rows(bp.Lp(0.5)))
        lam = run.remember(["λ", label], lambda: rounded(solve(A, B, lam_ratio=1).lam * share))
        if run.is_other:
            pool_size = A.shape[1] if A.size > 1 << 20 else None
            return partial(solve, A, B, lam=lam, method=bp.WorkingSet(pool_size=pool_size))
        A = A if form == "as it is" else cases.padded(A)
        if form == "from a store":
            A = stored(run, label.replace(" ", "-"), A)
        return partial(solve, A, B, lam=lam, memory="4MB" if form == "padded, in 4 MB" else None)

    def brain(seed):
        A = cases.lead_field(run)
        return A, cases.planted(A, 6, seed, 20)[0]

    def regression(load):
        A, b, *_ = load()
        return A, (b - b.mean()) / b.std()

    problems = {
        f"correlated, seed {seed}": (partial(cases.few_rows, 10_400, seed), 0.01) for seed in range(10)
    }
    problems |= {
        f"lead field, seed {seed}": (partial(brain, seed), 0.02) for seed in range(8 * bool(run.data))
    }
    problems |= {
        f"public, {name} at {share}": (partial(regression, load), share)
        for name, load in cases.public(run).items()
        for share in (0.1, 0.05, 0.02, 0.01)
    }
    wide = {
        f"200,000 columns, seed {seed}": (partial(cases.few_rows, 200_000, seed), 0.01) for seed in range(6)
    }
    forms = [(form, problems) for form in ("as it is", "padded, in memory", "padded, in 4 MB")]
    forms += [(form, wide) for form in ("as it is", "from a store")]
    return {
        f"{form}, {label}": partial(build, label, *problem, form)
        for form, own in forms
        for label, problem in own.items()
    }


PARTS = {part.__name__: part for part in (small, minima, polygenic, patches, tall, models, paths, sources)}


def serve(run):
    """Answer each line, a part and a case, with the figures of one call."""
    warnings.simplefilter("ignore")
    builders = lru_cache(1)(lambda part: PARTS[part](run))
    build = lru_cache(1)(lambda part, case: builders(part)[case]())
    for line in sys.stdin:
        call = build(*json.loads(line))
        Path("/proc/self/clear_refs").write_text("5")
        idle = peak_memory()
        began, cpu = time.perf_counter(), time.process_time()
        answer = call()
        figures = {"seconds": time.perf_counter() - began, "cpu": time.process_time() - cpu}
        points = [answer] if isinstance(answer, bp.Result) else list(getattr(answer, "path", answer))
        figures |= {
            "MB": (peak_memory() - idle) / 1e6,
            "passes": answer.passes,
            "converged": answer.converged,
        }
        print(json.dumps(figures | {"F": [point.objective for point in points]}), flush=True)


def compare(sides, part, case, patience):
    """Median figures of each side. The first turn only warms up."""
    turns = [[], []]
    while len(turns[0]) < 2 or (len(turns[0]) < 10 and sum(t["seconds"] for t in turns[0][1:]) < patience):
        for side, own in zip(sides, turns, strict=True):
            print(json.dumps([part, case]), file=side.stdin, flush=True)
            own.append(json.loads(side.stdout.readline()))
    timed = [own[1:] for own in turns]
    return [
        own[-1] | {name: statistics.median(t[name] for t in own) for name in ("seconds", "cpu")}
        for own in timed
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", help="the other install's Python")
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--only", action="append", default=[], metavar="TEXT")
    parser.add_argument("--data", type=Path, metavar="FOLDER")
    parser.add_argument("--cache", type=Path, metavar="FOLDER", required=True)
    parser.add_argument("--patience", type=float, default=0.3, help="seconds after which no turn is added")
    parser.add_argument("--serve", choices=["other", "ours"], help=argparse.SUPPRESS)
    given = parser.parse_intermixed_args()
    run = Run(given.cache, given.data, given.only)
    if given.serve:
        run.is_other = given.serve == "other"
        return serve(run)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    pythons = {"other": given.other, "ours": sys.executable}
    sides = [
        subprocess.Popen([python, *sys.argv, "--serve", side], **pipes) for side, python in pythons.items()
    ]
    for part in given.parts or PARTS:
        ratios = []
        for case in filter(run.wants, PARTS[part](run)):
            theirs, ours = compare(sides, part, case, given.patience)
            level = np.exp(np.mean([np.log(a / b) for a, b in zip(ours["F"], theirs["F"], strict=False)]))
            ratios.append((ours["seconds"] / theirs["seconds"], level))
            both = ", ".join(
                f"{name} {ours[name]:.3g} / {theirs[name]:.3g}" for name in ("seconds", "cpu", "passes", "MB")
            )
            state = "" if ours["converged"] or not theirs["converged"] else ", NOT CONVERGED"
            print(f"{case}: time {ratios[-1][0]:.2f}, F {level:.4f}; {both}{state}", flush=True)
        if ratios:
            print(
                "{}: time {:.2f}, F {:.4f} in geometric mean".format(
                    part, *np.exp(np.log(ratios).mean(axis=0))
                )
            )
    for side in sides:
        side.communicate()


if __name__ == "__main__":
    main()
