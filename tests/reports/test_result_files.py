import json
import os
import signal
import subprocess
import sys
import zipfile
from dataclasses import fields, is_dataclass, replace

import numpy as np
import pytest
import scipy.sparse as sp
from helpers.front import made_cv, made_path, made_result, sparse_values

import bpiree_dist as bp
from bpiree_dist.model.sheets import Sheet, x_at_each
from bpiree_dist.model.spill import Spill
from bpiree_dist.reports.files import ResultWriter

OUTCOMES = {
    "vector": made_result([0, 1.5, 0, -2], feature_names=["a", "ß", "=c", "d\n"], lam_max=3.0),
    "tasks": made_result(sparse_values((9, 4)), task_names=list("wxyz"), classes=np.array(["no", "yes"])),
    "empty": made_result(np.zeros(3), history=[], optimality=np.inf, status=bp.Status.STOPPED),
    "path": made_path(),
    "cv": made_cv(),
}


def assert_same(found, wanted):
    assert type(found) is type(wanted)
    if is_dataclass(wanted):
        for field in fields(wanted):
            assert_same(getattr(found, field.name), getattr(wanted, field.name))
    elif isinstance(wanted, list):
        for pair in zip(found, wanted, strict=True):
            assert_same(*pair)
    elif sp.issparse(wanted):
        np.testing.assert_array_equal(found.toarray(), wanted.toarray(), strict=True)
    else:
        np.testing.assert_equal(found, wanted)


@pytest.mark.parametrize("name", OUTCOMES)
def test_every_field_comes_back(name, tmp_path):
    OUTCOMES[name].save(tmp_path / "r")
    loaded = bp.load_result(tmp_path / "r")
    assert_same(loaded, OUTCOMES[name])
    assert os.listdir(tmp_path) == ["r"]
    assert repr(loaded).startswith(f"<{type(loaded).__name__}") and len(repr(loaded)) < 140


def test_labels_held_as_objects_need_no_pickle(tmp_path):
    made_result([1.0], classes=np.array(["a", "b"], dtype=object)).save(tmp_path / "r")
    assert bp.load_result(tmp_path / "r").classes.tolist() == ["a", "b"]


def test_a_flipped_bit_or_a_cut_never_changes_the_answer_silently(tmp_path):
    result, file = OUTCOMES["vector"], tmp_path / "r"
    result.save(file)
    whole, refused = file.read_bytes(), 0
    for position in range(0, len(whole), 3):
        damaged = bytearray(whole)
        damaged[position] ^= 1 << position % 8
        file.write_bytes(damaged)
        try:
            assert_same(bp.load_result(file), result)
        except bp.InputError:
            refused += 1
    assert refused > len(whole) / 6
    for length in (0, 10, len(whole) // 2, len(whole) - 1):
        file.write_bytes(whole[:length])
        with pytest.raises(bp.InputError, match="damaged"):
            bp.load_result(file)


def test_other_files_are_named_for_what_they_are(tmp_path):
    np.savez(tmp_path / "arrays.npz", a=1)
    with zipfile.ZipFile(tmp_path / "future", "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": "bpiree-result", "format_version": 4}))
    causes = {"arrays.npz": "not a saved result", "future": "version 4.*upgrade", "absent": "No such file"}
    for name, cause in causes.items():
        with pytest.raises(bp.InputError, match=cause):
            bp.load_result(tmp_path / name)


def sheet_of(x):
    return Sheet.create(np.diff(x.indptr)[None], x.indices, x.data)


@pytest.mark.parametrize("appended", [[], [0], [0, 1, 2], [2], [1, 1]])
def test_streamed_columns_end_up_in_their_places(appended, tmp_path):
    result, spill = OUTCOMES["tasks"], Spill(room=0)
    sheets = [sheet_of(result.x_sparse[:, a:b]).kept(spill) for a, b in [(0, 1), (1, 3), (3, 4)]]
    with ResultWriter(tmp_path / "r") as writer:
        for index in appended:
            writer.append(sheets[index])
            assert next(tmp_path.iterdir()).stat().st_size > 0
        assert not (tmp_path / "r").exists()
        writer.finish(replace(result, x_sparse=x_at_each(sheets, 1, 9)[0]))
    assert_same(bp.load_result(tmp_path / "r"), result)


def test_an_existing_path_is_refused_on_entry(tmp_path):
    (tmp_path / "r").write_text("mine")
    (tmp_path / "link").symlink_to(tmp_path / "nowhere")
    for name in ("r", "link", "."):
        with pytest.raises(bp.InputError, match="already exists"):
            ResultWriter(tmp_path / name).__enter__()
    with pytest.raises(bp.InputError, match="does not exist"):
        OUTCOMES["vector"].save(tmp_path / "absent" / "r")
    assert (tmp_path / "r").read_text() == "mine"


def test_a_file_that_appears_meanwhile_is_kept_and_so_is_the_result(tmp_path):
    with pytest.raises(bp.InputError, match="appeared") as caught, ResultWriter(tmp_path / "r") as writer:
        (tmp_path / "r").write_text("mine")
        writer.finish(OUTCOMES["vector"])
    assert (tmp_path / "r").read_text() == "mine"
    assert_same(bp.load_result(str(caught.value).rpartition(" is in ")[2]), OUTCOMES["vector"])


def test_a_failed_run_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), ResultWriter(tmp_path / "r") as writer:
        writer.append(sheet_of(OUTCOMES["tasks"].x_sparse))
        raise KeyboardInterrupt
    assert not os.listdir(tmp_path)


def test_a_live_writer_blocks_the_path_and_a_killed_one_does_not(tmp_path):
    script = (
        "import sys; from bpiree_dist.reports.files import ResultWriter\n"
        "with ResultWriter('r[1]'): print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, **pipes) as other:
        other.stdout.readline()
        with pytest.raises(bp.InputError, match="another run"):
            OUTCOMES["vector"].save(tmp_path / "r[1]")
        other.send_signal(signal.SIGKILL)
    assert len(os.listdir(tmp_path)) == 1
    OUTCOMES["vector"].save(tmp_path / "r[1]")
    assert os.listdir(tmp_path) == ["r[1]"]
