"""How low the minima are: on coherent columns, on public data, in exact recovery and on small problems.

We get A with columns of zeros appended, so that no figure rests on a working set that holds all of it.
"""

from functools import partial
from itertools import product

import numpy as np

import bpiree_dist as bp
from peers import cases
from peers import minima_peers as others
from peers.minima_peers import PENALTIES, objective, row_norms
from peers.run import MATCHED, rounded, timed

EXACT = 1e-3  # the relative error of a recovery


def _penalty(name, B):
    return bp.Rows(PENALTIES[name].ours) if B.ndim == 2 else PENALTIES[name].ours


def level(A, B, name, share):
    top = bp.solve(A, B, penalty=_penalty(name, B), lam_ratio=1).lam
    return rounded(top * share ** PENALTIES[name].share_power)


def ours(run, A, B, name, lam, x0=None, **options):
    wide = _padded(run, A)
    if x0 is not None:
        options["x0"] = np.concatenate([x0, np.zeros((wide.shape[1] - len(x0), *x0.shape[1:]))])
    seconds, result = timed(lambda: bp.solve(wide, B, penalty=_penalty(name, B), lam=lam, **options), 0.01)
    X = result.x[: A.shape[1]]
    return seconds, X, objective(A, B, name, lam, X)


def _padded(run, A):
    return cases.padded(A, run.size(4_000_000, 0))


def _planted(run, counts, shares, seeds, tasks):
    """Yields a row's start, and the problem. Penalties other than ℓ0.5 get the first seed alone."""
    if (A := cases.lead_field(run)) is None:
        return
    A, warm = A[:, :: run.size(1, 20)].copy("F"), set()
    for name, count, share, seed in product(PENALTIES, counts, shares, range(run.size(seeds, 1))):
        if (name == "ℓ0.5" or not seed) and run.wants(
            case := f"{name}, {count} sources, at {share}, seed {seed}"
        ):
            B, truth = cases.planted(A, count, 10 * seed + shares.index(share), tasks)
            lam = level(A, B, name, share)
            from_truth = ours(run, A, B, name, lam, x0=truth)[2]
            if name not in warm:
                ours(run, A, B, name, lam)
                warm.add(name)
            seconds, X, value = ours(run, A, B, name, lam)
            row = {"case": case, "_penalty": name, "_F": value, "ours, s": seconds, "planted": count}
            yield row | {"found": _found(X, truth), "F ÷ the truth's": value / from_truth}, A, B, lam, truth


def _found(X, truth):
    return int(np.count_nonzero(row_norms(X) * row_norms(truth)))


def mne_answer(A, B, lam, truth):
    seconds, X = timed(lambda: others.irmxne(A, B, lam), 0.01)
    return {"seconds": seconds, "F": objective(A, B, "ℓ0.5", lam, X), "found": _found(X, truth)}


def sources(run):
    for row, A, B, lam, truth in _planted(run, (4, 6, 8), (0.05, 0.02, 0.01), seeds=2, tasks=100):
        if row["_penalty"] == "ℓ0.5":
            key, measure = ["MNE", row["case"], lam], partial(mne_answer, A, B, lam, truth)
            is_timed = row["case"].endswith("at 0.02, seed 0")  # MNE-Python takes minutes over them all
            others.irmxne(A[:, :5], B, lam)  # imports
            answer = run.renew(key, measure) if is_timed else run.remember(key, measure)
            row |= {"MNE found": answer["found"], "F ÷ MNE's": row["_F"] / answer["F"]}
            row |= {"times faster": answer["seconds"] / row["ours, s"] if is_timed else None}
        yield row


def beside_reweighted(run, row, A, b, lam):
    def descend():
        return objective(A, b, row["_penalty"], lam, others.reweighted_lasso(A, b, row["_penalty"], lam))

    return row | {"F ÷ reweighted": row["_F"] / run.remember(["reweighted lasso", row["case"], lam], descend)}


def spikes(run):
    for row, A, b, lam, _ in _planted(run, (4, 8), (0.05, 0.02, 0.005), seeds=4, tasks=1):
        yield beside_reweighted(run, row, A, b, lam)


def _regressions(run):
    """The public sets, with columns and response of norm 1. Classes count as numbers."""
    for label, load in cases.public(run).items():
        A, b, *_ = load()
        yield label, cases.with_unit_norms(A), (b - b.mean()) / np.linalg.norm(b - b.mean())


def public_sets(run):
    for (label, A, b), name, share in product(_regressions(run), PENALTIES, (0.1, 0.03, 0.01)):
        if run.wants(case := f"{label}, {name} at {share}"):
            seconds, x, value = ours(run, A, b, name, lam := level(A, b, name, share))
            row = {
                "case": case,
                "_penalty": name,
                "_F": value,
                "nonzeros": np.count_nonzero(x),
                "ours, s": seconds,
            }
            yield beside_reweighted(run, row, A, b, lam)


def _recoveries(recover, problems):
    errors = [np.linalg.norm(recover(A, A @ x) - x) / np.linalg.norm(x) for A, x in problems]
    return sum(bool(error < EXACT) for error in errors)


def recovery(run):
    def by_lp(A, b):
        return bp.solve(_padded(run, A), b, penalty=bp.Lp(0.5), lam_ratio=1e-6).x[: A.shape[1]]

    peers = {
        "reweighted least squares": others.reweighted_least_squares,
        "basis pursuit": others.basis_pursuit,
    }
    for n, density in product(run.size((60, 100, 140), (20, 30)), (0.25, 0.3, 0.35, 0.4, 0.45, 0.5, 0.55)):
        if run.wants(case := f"{n} rows, {(count := round(density * n))} nonzeros"):
            problems = [cases.noiseless(n, run.size(400, 80), count, seed) for seed in range(run.size(8, 2))]
            seconds, exact = timed(partial(_recoveries, by_lp, problems), 0.01)
            row = {
                "case": case,
                "_rows": n,
                "_density": density,
                "problems": len(problems),
                "ours, s": seconds,
            }
            yield (
                row
                | {"bpiree-dist": exact}
                | {
                    peer: run.remember([peer, case], partial(_recoveries, recover, problems))
                    for peer, recover in peers.items()
                }
            )


def small_problems(run):
    """Yields a name, A, b, λ and the lowest F."""
    for rho, share, seed in product((0.5, 0.95), (0.05, 0.02), range(run.size(25, 1))):
        if run.wants(case := f"ρ = {rho}, at {share}, seed {seed}"):
            A, b = cases.gaussian(25, 20, 8, rho, seed=seed)
            lam = level(A := cases.with_unit_norms(A), b, "ℓ0.5", share)
            yield (
                case,
                A,
                b,
                lam,
                run.remember(["exhaustive", case, lam], partial(others.exhaustive, A, b, lam)),
            )


def thorough(run):
    def compare(A, b, lam):
        seconds, _, default = ours(run, A, b, "ℓ0.5", lam)
        longer, _, value = ours(run, A, b, "ℓ0.5", lam, method=bp.WorkingSet(search="thorough"))
        return default, {
            "_F": value,
            "F ÷ the default's": value / default,
            "time ÷ the default's": longer / seconds,
        }

    for case, A, b, lam, lowest in small_problems(run):
        default, row = compare(A, b, lam)
        narrow = ours(run, A, b, "ℓ0.5", lam, method=bp.WorkingSet(pool_size=2))[2]
        plain = ours(run, A, b, "ℓ0.5", lam, method=bp.WorkingSet(search=False))[2]
        values = {"": row["_F"], "default ": default, "narrow ": narrow, "plain ": plain}
        yield {"case": case} | row | {f"{name}F ÷ lowest": value / lowest for name, value in values.items()}
    for label, A, b in _regressions(run):
        if run.wants(label):
            yield {"case": label} | compare(A, b, level(A, b, "ℓ0.5", 0.03))[1]


def path_points(run):
    problems = list(_regressions(run))
    if (A := cases.lead_field(run)) is not None:
        A = A[:, :: run.size(1, 20)].copy("F")
        problems += [
            (f"lead field, {t} task{'s' * (t > 1)}", A, cases.planted(A, 6, 0, t)[0]) for t in (1, 100)
        ]
    for label, A, B in problems:
        if run.wants(label):
            lams = [level(A, B, "ℓ0.5", 1) * share for share in np.geomspace(0.5, 0.01, run.size(12, 3))]
            follow = partial(bp.solve_path, _padded(run, A), B, penalty=_penalty("ℓ0.5", B), lams=lams)
            seconds, path = timed(follow, 0.01)
            alone = [ours(run, A, B, "ℓ0.5", lam) for lam in lams]
            values = [objective(A, B, "ℓ0.5", point.lam, point.x[: A.shape[1]]) for point in path]
            ratios = np.array(values) / [value for *_, value in alone]
            yield {
                "case": label,
                "points above `solve`": int((ratios > 1 + MATCHED).sum()),
                "points below": int((ratios < 1 - MATCHED).sum()),
                "highest F ÷ `solve`'s": ratios.max(),
                "time ÷ that of all the solves": seconds / sum(spent for spent, *_ in alone),
            }
