"""adelie's side of study.py, under a Python that has adelie. It holds all the calls, in its own format."""

import os
import sys
import time
from pathlib import Path

import adelie
import numpy as np
from cohort import open_lines, unpack
from common import peak_memory


def main(bed, exchange, tol):
    (y, covariates, lams), threads = np.load(exchange).values(), len(os.sched_getaffinity(0))
    lines, parts = open_lines(bed, len(y)), [adelie.matrix.dense(np.asfortranarray(covariates))]
    q, width = len(lines), 10**9 // len(y)  # its writer takes a dense array
    for start in range(0, q, width):
        calls = adelie.io.snp_unphased(file := str(Path(bed).with_suffix(".snpdat")))
        part = unpack(open_lines(bed, len(y))[start : start + width], len(y))
        calls.write(np.asfortranarray(part.T), n_threads=threads)
        calls.read()
        parts.append(adelie.matrix.snp_unphased(calls, n_threads=threads))
        os.remove(file)
    began = time.perf_counter()
    state = adelie.grpnet(
        adelie.matrix.concatenate(parts, axis=1, n_threads=threads),
        adelie.glm.gaussian(y),
        penalty=np.r_[np.zeros(covariates.shape[1]), np.ones(q)],
        lmda_path=lams / len(y),
        tol=float(tol),
        early_exit=False,
        progress_bar=False,
        n_threads=threads,
    )
    seconds = time.perf_counter() - began
    assert state.betas.shape[0] == len(lams)
    np.savez(exchange, state.betas[-1].toarray()[0, -q:], seconds, peak_memory())


if __name__ == "__main__":
    main(*sys.argv[1:])
