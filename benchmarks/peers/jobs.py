"""The jobs that users bring: a polygenic trait, sparse coding, tall data, other models, and lasso paths."""

from functools import cache, partial

import numpy as np
from common import in_child, peak_memory

import bpiree_dist as bp
from peers import cases, convex_peers
from peers.convex import Job, race
from peers.run import timed

MODELS = {
    "cox": {"loss": "cox"},
    "poisson": {"loss": "poisson", "intercept": True},
    "multinomial": {"loss": "multinomial", "intercept": True},
    "groups": {"group": 5, "intercept": True},
}


def ours(function, A, B, sample, **options):
    """Figures and fit of one of our functions, after a warm-up on `sample`, a few columns like A's."""
    call = getattr(bp, function)
    model = {name: options[name] for name in ("loss", "penalty", "intercept") if name in options}
    level = {"lam_ratio": 0.1} if function == "solve" else {"n_lams": 4, "lam_min_ratio": 0.1}
    call(sample, B[:, :500] if B.ndim == 2 else B, **model, **level, progress=False)
    idle = peak_memory()
    seconds, answer = timed(lambda: call(A, B, **options, progress=False), patience=2)
    points = [answer] if function == "solve" else list(getattr(answer, "path", answer))
    figures = {"nonzeros": points[-1].x_sparse.nnz, "ours, s": seconds, "passes": answer.passes}
    figures |= {"_idle MB": idle // 10**6, "status": None if answer.converged else "not converged"}
    return figures, [(point.x_sparse, point.intercept) for point in points]


def in_memory(function, job, **options):
    figures, fit = ours(function, job.A, job.B, job.A[:, :100], **job.options | options)
    return figures | {"_idle MB": None}, fit


def from_store(run, name, function, job, **options):
    """In a new process, so that the peak is the fit's own."""
    store, sample = (
        run.file(f"{name}{suffix}.zarr", partial(bp.convert, columns, progress=False))
        for suffix, columns in (("", job.A), ("-sample", job.A[:, :100]))
    )
    (figures, fit), _, peak = in_child(ours, function, store, job.B, sample, **job.options | options)
    return figures | {"peak MB": peak // 10**6}, fit


def raced(run, job, peers, figures, fit):
    run.keep(["ours", job.name], figures["ours, s"])
    return {"case": job.name} | figures | race(run, job, peers, figures["ours, s"], fit)


def beside_our_lasso(run, case, job, figures):
    """The lasso's time is that of its latest run."""
    lasso = run.recall(["ours", job.name])
    return {"case": case} | figures | {"time ÷ our lasso's": lasso and figures["ours, s"] / lasso}


def genotypes(run):
    shape = run.size((20_000, 50_000), (600, 1000))
    return np.load(run.file("genotypes.npy", lambda path: np.save(path, cases.genotypes(*shape))), "r")


def polygenic_job(run, name):
    G = np.asarray(genotypes(run))
    loss, last = ("logistic", 0.2) if "logistic" in name else ("squared", 0.08)
    job = Job(name, G, cases.outcome(loss, G, G.shape[1] // 50), loss, intercept=True)
    return job.with_grid(run, 50, last), [convex_peers.adelie(run, job, "genotypes")]


def polygenic(run):
    stored = partial(from_store, run, "genotypes")
    for name in filter(run.wants, ("lasso path", "logistic path")):
        job, peers = polygenic_job(run, name)
        yield raced(run, job, peers, *stored("solve_path", job, lams=job.lams))
    job, _ = polygenic_job(run, "lasso path")
    like_support = {"n_lams": 50, "lam_min_ratio": 0.008, "max_nonzeros": len(job.B) * 7 // 40}
    variants = {
        "ℓ0.5 path": ("solve_path", {"penalty": bp.Lp(0.5), **like_support}),
        "5-fold cross-validation": ("cross_validate", {"lams": job.lams, "folds": 5}),
        "path on one thread": ("solve_path", {"lams": job.lams, "threads": 1}),
        "path in 200 MB": ("solve_path", {"lams": job.lams, "memory": "200MB"}),
        "last λ alone, in 300 MB": ("solve", {"lam": job.lams[-1], "memory": "300MB"}),
    }
    for case in filter(run.wants, variants):
        function, options = variants[case]
        yield beside_our_lasso(run, case, job, stored(function, job, **options)[0])


def patches_job(run, side, atoms, tasks):
    name = f"{side**2} × {atoms:,}, {tasks:,} tasks, lasso"
    job = Job(name, *cases.patches(side, atoms, run.size(tasks, tasks // 100)), lams=[0.15])
    return job, [convex_peers.spams(job)]


def code_patches(dictionary, signals):
    A, B = np.load(dictionary), np.load(signals)
    return ours("solve", A, B, A[:, :100], penalty=bp.L1(), lam=0.15)[0]


def patches(run):
    for side, atoms, tasks in ((8, 256, 50_000), (16, 1024, 10_000)):
        job, peers = patches_job(run, side, atoms, tasks)
        if run.wants(job.name):
            yield raced(run, job, peers, *in_memory("solve", job, lam=0.15))
        if side == 8 and run.wants(case := job.name.replace("lasso", "ℓ0.5")):
            figures, ((X, _),) = in_memory("solve", job, penalty=bp.Lp(0.5), lam=0.03)
            value = ((job.A @ X - job.B) ** 2).sum() / 2 + 0.03 * np.sqrt(abs(X.data)).sum()
            yield beside_our_lasso(run, case, job, figures) | {"_F": float(value)}
    if run.wants(case := "64 × 256, from 20,000 tasks to 200,000"):
        A, B = cases.patches(8, 256, run.size(200_000, 2000))
        files = [
            run.file(f"patches-{name}.npy", partial(np.save, arr=array))
            for name, array in (("atoms", A), ("few", B[:, : B.shape[1] // 10]), ("many", B))
        ]
        few, many = (in_child(code_patches, files[0], file) for file in files[1:])
        growth = many.peak_bytes - few.peak_bytes - 0.9 * B.nbytes
        yield {"case": case, "nonzeros": many.value["nonzeros"], "ours, s": many.value["ours, s"]} | {
            "time ÷ our lasso's": many.value["ours, s"] / few.value["ours, s"],
            "bytes an added nonzero": round(growth / (many.value["nonzeros"] - few.value["nonzeros"])),
        }


def tall_job(run):
    A, _ = cases.gaussian(*run.size((200_000, 500), (3000, 200)), 1, rho=0.5)
    rng = np.random.default_rng(0)
    b = 12 * cases.score(rng, A, np.arange(A.shape[1] * 2 // 5)) + 7 * rng.standard_normal(len(A))
    job = Job("in memory", A, b).with_grid(run, 100, 0.001)
    return job, [convex_peers.scikit_learn(job)]


def tall(run):
    job, peers = tall_job(run)
    stored = partial(from_store, run, "tall", "solve_path", job, lams=job.lams)
    ways = {
        job.name: partial(in_memory, "solve_path", job, lams=job.lams),
        "from a store": stored,
        "from a store, in 300 MB": partial(stored, memory="300MB"),
    }
    for case in filter(run.wants, ways):
        yield raced(run, job, peers, *ways[case]()) | {"case": case}


def model_jobs(run):
    """Yields the job, its peers and the name of its matrix."""
    wide = cache(lambda: cases.gaussian(*run.size((2000, 50_000), (200, 1000)), 1)[0])
    for label, matrix, load, share, last in (
        ("2,000 × 50,000", "wide", wide, 500, 0.25),
        ("genotypes", "genotypes", lambda: np.asarray(genotypes(run)), 50, 0.25),
    ):
        for kind, model in MODELS.items():
            if run.wants(name := f"{label}, {kind}"):
                A = load()
                job = Job(name, A, cases.outcome(kind, A, max(10, A.shape[1] // share)), **model)
                peers = [convex_peers.adelie(run, job.with_grid(run, 30, last), matrix)]
                yield (
                    job,
                    peers + [convex_peers.skglm(job)] * (kind != "multinomial" and matrix == "wide"),
                    matrix,
                )


def models(run):
    for job, peers, matrix in model_jobs(run):
        solve = partial(from_store, run, matrix) if matrix == "genotypes" else in_memory
        yield raced(run, job, peers, *solve("solve_path", job, lams=job.lams))


def path_jobs(run):
    for name, make in cases.every(run).items():
        if run.wants(name) and (data := cases.Data(name, *make())).loss == "squared" and "sparse" not in name:
            job = Job(name, data.A, data.b).with_grid(run, 100, 0.05)
            # adelie's threads pay only on large problems.
            counts = [convex_peers.CORES] if data.A.size > 1e7 else sorted({1, convex_peers.CORES})
            yield (
                job,
                [*(convex_peers.adelie(run, job, name, count) for count in counts), convex_peers.celer(job)],
            )


def paths(run):
    for job, peers in path_jobs(run):
        yield raced(run, job, peers, *in_memory("solve_path", job, lams=job.lams))
