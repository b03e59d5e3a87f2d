"""A conversion that version 0.1.0 left unfinished resumes. Its records ended with the number of gaps."""

import numpy as np
import pytest
from helpers.stores import Interrupted, Tiles, example

import bpiree_dist as bp
from bpiree_dist.data.stores import journal
from bpiree_dist.data.stores.files import LocalFiles


def test_blocks_without_gaps_are_kept_and_the_others_written_again(tmp_path):
    values, options, files = (
        example()[0].copy(),
        {"block_columns": 4, "impute": "mean"},
        LocalFiles(str(tmp_path)),
    )
    values[2, 5] = np.nan
    with pytest.raises(Interrupted):
        bp.convert(Tiles(values, stop_after=3), tmp_path, **options)
    for index in journal.finished_blocks(files):
        journal.write_record(files, index, journal.read_record(files, index)[:8])
    kept = (tmp_path / "A/c/0/0").stat().st_mtime_ns
    store, columns = bp.convert(Tiles(values), tmp_path, **options), np.arange(values.shape[1])
    assert (tmp_path / "A/c/0/0").stat().st_mtime_ns == kept
    np.testing.assert_array_equal(store.with_gaps(store.columns(columns), columns).values, values)
