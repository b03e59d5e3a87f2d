"""Runs in adelie's own environment, and answers one JSON request a line."""

import json
import sys
from pathlib import Path

import adelie
import numpy as np
import scipy.sparse as sp
from run import timed


def load(file, threads):
    """Genotypes go into adelie's own format, once."""
    if np.load(file, mmap_mode="r").dtype != np.int8:
        return adelie.matrix.dense(np.load(file), n_threads=threads)
    converted = file.with_suffix(".snpdat")
    if not converted.exists():
        partial = file.with_suffix(".partial")
        adelie.io.snp_unphased(str(partial)).write(np.load(file), n_threads=threads)
        partial.rename(converted)
    calls = adelie.io.snp_unphased(str(converted))
    calls.read()
    return adelie.matrix.snp_unphased(calls, n_threads=threads)


def family(loss, B):
    if loss == "cox":
        return adelie.glm.cox(np.zeros(len(B)), B[:, 0].copy(), B[:, 1].copy())
    if loss == "multinomial":
        return adelie.glm.multinomial(np.eye(B.max() + 1)[B])
    return getattr(adelie.glm, {"squared": "gaussian", "logistic": "binomial"}.get(loss, loss))(B)


def answer(matrix, exchange, tol, threads, loss, intercept, group):
    A, (B, lams) = load(Path(matrix), threads), np.load(exchange).values()
    options = {"intercept": intercept, "early_exit": False, "progress_bar": False, "max_iters": 10**7}
    options |= {"groups": np.arange(0, A.shape[1], group), "tol": tol, "irls_tol": tol, "n_threads": threads}
    if loss == "multinomial":  # its loss is divided by the number of classes
        options["penalty"], lams = np.ones(A.shape[1]), lams / (B.max() + 1)
    seconds, state = timed(lambda: adelie.grpnet(A, family(loss, B), lmda_path=lams, **options))
    sp.save_npz(exchange, sp.csr_matrix(state.betas))
    return seconds, state.intercepts.tolist()


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(answer(**json.loads(line))), flush=True)
