import pytest
from runtime_farm import Farm


@pytest.fixture(scope="module")
def farm(tmp_path_factory):
    """Each test resizes it to what it needs."""
    with Farm(tmp_path_factory.mktemp("farm")) as farm:
        yield farm
