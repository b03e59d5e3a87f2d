"""No address is taken as a pattern."""

import uuid

import fsspec
import numpy as np
import pytest

import bpiree_dist as bp

GOOD = np.arange(24.0).reshape(3, 8)
BAD = np.where(GOOD == 23, np.inf, GOOD)


@pytest.mark.parametrize("name", ["run[1]", "run?", "r*", "**", "run[!2]", "run{1}", "run#1"])
@pytest.mark.parametrize("scheme", ["", "memory://", "local://"])
def test_a_store_beside_a_pattern_that_matches_it_is_left_alone(scheme, name, tmp_path):
    folder = f"{scheme}{uuid.uuid4().hex if scheme == 'memory://' else tmp_path}"
    system, root = fsspec.core.url_to_fs(folder)
    bp.convert(-GOOD, f"{folder}/run1")
    before = system.find(root)
    with pytest.raises(bp.InputError, match="infinite"):
        bp.convert(BAD, f"{folder}/{name}", block_columns=2)
    assert system.find(root) == before
    store = bp.convert(GOOD, f"{folder}/{name}", block_columns=2)
    assert (store.for_run(0).columns(np.arange(8)).values == GOOD).all()
    assert not system.exists(f"{root}/{name}/unfinished")
    bp.verify(f"{folder}/run1")


def test_a_chain_of_urls_with_a_pattern_is_refused(tmp_path):
    with pytest.raises(bp.InputError, match="chain of URLs"):
        bp.open_matrix(f"tar://A::file://{tmp_path}/run[1].tar")
