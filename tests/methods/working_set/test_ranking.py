"""The selection of candidates, against NumPy's sort."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bpiree_dist.kernels.ranking import LAST_INDEX, keep_largest, rank_key


@given(st.lists(st.sampled_from([0.0, 1e-30, 0.25, 0.5, 0.75, 3.0, 1e30]), min_size=1), st.data())
def test_the_largest_scores_are_kept_and_ties_go_to_the_lower_column(scores, data):
    wanted = data.draw(st.integers(1, len(scores)))
    keys = np.array([rank_key(0, score, column) for column, score in enumerate(scores)])
    keep_largest(keys, len(keys), wanted)
    expected = np.argsort(-np.maximum(scores, 1e-30), kind="stable")[:wanted]
    assert (LAST_INDEX - (keys[:wanted] & LAST_INDEX)).tolist() == sorted(expected)
