"""One run of the benchmark: which cases it wants, what it keeps for the next, and how it times a call."""

import hashlib
import json
import statistics
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

MATCHED = 1e-6  # objectives this close are the same minimum


class Run(ExitStack):
    def __init__(self, cache, data=None, only=(), ours_only=False, quick=False):
        super().__init__()
        self.cache, self.data, self.only = Path(cache).resolve(), data, only
        self.ours_only, self.quick = ours_only, quick
        self.folder = self.cache / ("quick" if quick else "full")
        (self.folder / "answers").mkdir(parents=True, exist_ok=True)
        self.is_other = False  # whether this process runs the install that ours is compared with
        self._measured_now = set()

    def wants(self, case):
        return all(text in case for text in self.only)

    def size(self, full, quick):
        return quick if self.quick else full

    def file(self, name, write):
        """A path in the cache. `write(path)` makes it, under another name until it is whole."""
        path = self.folder / name
        if not path.exists():
            write(partial := path.with_name(f"partial-{name}"))
            partial.rename(path)
        return path

    def recall(self, key):
        file = self._answer_file(key)
        return json.loads(file.read_text())["answer"] if file.exists() else None

    def keep(self, key, answer):
        self._answer_file(key).write_text(json.dumps({"key": key, "answer": answer}))
        self._measured_now.add(repr(key))
        return answer

    def remember(self, key, compute):
        """What does not change from run to run."""
        known = self.recall(key)
        return self.keep(key, compute()) if known is None else known

    def renew(self, key, measure):
        """What holds a peer's time, which counts only in the run that measured it."""
        if self.ours_only or repr(key) in self._measured_now:
            return self.remember(key, measure)
        return self.keep(key, measure())

    def _answer_file(self, key):
        return self.folder / "answers" / f"{hashlib.sha1(json.dumps(key).encode()).hexdigest()[:16]}.json"


def rounded(lams):
    """Four digits, so that rounding error in λ_max does not change a key of the cache."""
    return np.vectorize(lambda lam: float(f"{lam:.4g}"))(lams).tolist()


def timed(function, patience=1.0):
    """The median time of up to 9 calls, and the answer. No call starts after `patience` seconds."""
    times = []
    while len(times) < 9 and sum(times) < patience:
        began = time.perf_counter()
        answer = function()
        times.append(time.perf_counter() - began)
    return statistics.median_low(times), answer
