"""The coordinator's cost of one scan with 2 to 16 workers, and the size of cluster at which it is the limit.

The jobs do next to nothing, one on each worker. The scheduler lives in the coordinator's process, as under
`cluster=`, and the workers talk over TLS. The cost is CPU time, since the workers outnumber the cores.
"""

import argparse
import time

import numpy as np

import bpiree_dist as bp
from bpiree_dist.data.matrices.adapters import as_matrix
from bpiree_dist.model.problem import Problem
from bpiree_dist.runtime.choice import open_runtime
from bpiree_dist.runtime.launch.cluster import start_cluster
from bpiree_dist.runtime.launch.settings import Settings

RESIDUALS = np.random.default_rng(0).standard_normal((500, 1_000))  # 4 MB
SCANS = 20


def scan(workspace, residuals, job):
    return residuals[: max(1, len(residuals) // 10)] + job


def measure(workers):
    """Seconds of CPU, and on the clock, for each kind of round."""
    problem = Problem(as_matrix(np.eye(2)), bp.Squared(), bp.L1())
    jobs, homes, found = range(workers), (np.arange(workers) + 0.5) / workers, {}
    with start_cluster(Settings("local", jobs=workers)) as connection:
        connection.client.wait_for_workers(workers)
        with open_runtime(problem, 10**9, None, connection.client, None) as runtime:
            while runtime.slots < workers:
                time.sleep(0.1)
            rounds = {
                "reduce, 4 MB out and 0.4 MB a reply": lambda: runtime.reduce(
                    scan, RESIDUALS, jobs, np.maximum, homes
                ),
                "map, the same": lambda: runtime.map(scan, RESIDUALS, jobs, homes),
                "map, 8 kB each way, by actors": lambda: runtime.map(scan, RESIDUALS[:1], jobs, homes),
            }
            for name, once in rounds.items():
                for _ in range(12):
                    once()
                cpu, clock = time.process_time(), time.perf_counter()
                for _ in range(SCANS):
                    once()
                found[name] = (time.process_time() - cpu) / SCANS, (time.perf_counter() - clock) / SCANS
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workers", nargs="*", type=int, default=[2, 4, 8, 16])
    counts = parser.parse_args().workers
    measured = [measure(count) for count in counts]
    for name in measured[0]:
        cpu, clock = np.transpose([found[name] for found in measured])
        each, fixed = np.polyfit(counts, cpu, 1)
        print(f"{name}, on {counts} workers")
        print(f"  CPU {np.round(1e3 * cpu, 1)} ms, clock {np.round(1e3 * clock, 1)} ms")
        print(f"  {1e3 * fixed:.1f} ms + {1e3 * each:.2f} ms a worker")
        # A scan takes work/W + fixed + each·W. The limit is where the coordinator has half of that.
        for work in (1, 10, 100):
            limit = (np.sqrt(fixed**2 + 4 * each * work) - fixed) / (2 * each)
            print(f"  a scan of {work} s on one core: the limit is {limit:.0f} workers")
