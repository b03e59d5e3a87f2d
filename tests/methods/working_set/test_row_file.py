"""The file of Gram rows gives back what it was given, and does without a disk."""

import numpy as np

from bpiree_dist.methods.working_set import row_file


def test_it_gives_back_the_rows_that_it_has():
    rows = np.random.default_rng(0).standard_normal((5, 5))
    file = row_file.RowFile(5)
    for column in (3, 0, 3, 4):
        file.write(column, rows[column])
    found = np.zeros((5, 5))
    assert [file.read(column, found[column]) for column in range(5)] == [True, False, False, True, True]
    assert np.array_equal(found[[0, 3, 4]], rows[[0, 3, 4]])


def test_without_a_folder_it_holds_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(row_file, "disk_folder", lambda: tmp_path / "absent")
    file = row_file.RowFile(5)
    file.write(0, np.ones(5))
    assert not file.read(0, np.empty(5))
