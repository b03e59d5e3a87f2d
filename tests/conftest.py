import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_terminal_summary(terminalreporter):
    """With SKIPPED_TESTS set, list what was skipped in that file, which `pytest @FILE` runs."""
    if file := os.environ.get("SKIPPED_TESTS"):
        skipped = sorted({report.nodeid for report in terminalreporter.stats.get("skipped", ())})
        Path(file).write_text("".join(f"{test}\n" for test in skipped), "utf-8")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of public data that lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data sets are absent")
    return folder
