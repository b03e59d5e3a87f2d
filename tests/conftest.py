from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import bpiree_dist as bp

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data that lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are absent")
    return folder


def pytest_sessionstart(session):
    """Fill Numba's cache once, before parallel test processes and Dask workers would each compile."""
    if not hasattr(session.config, "workerinput"):
        A = np.arange(12.0).reshape(4, 3) % 5
        bp.solve(A, A[:, 0], penalty=bp.Lp(0.5), lam=0.1)
