import io
import sys
import threading

import numpy as np
import pytest
from helpers.farm import wait_until

import bpiree_dist as bp
from bpiree_dist.model.result import Sweep, TasksDone
from bpiree_dist.reports import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


def shown(monkeypatch, stream, setting, sweeps=3):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", stream)
    with progress.open_progress(setting, 2_000_000) as display:
        for count in range(1, sweeps + 1):
            display.update(Sweep("scan", count, float(count), count / 2, 0.25, 1 / count, 7 * count))
    return stream.getvalue()


def test_a_log_gets_few_plain_lines_and_always_the_last(monkeypatch):
    lines = shown(monkeypatch, io.StringIO(), True, sweeps=1000).splitlines()
    assert len(lines) < 20 and all(line.isprintable() for line in lines)
    assert lines[-1].endswith("scan  passes=1000.0  nonzeros=7000  objective=0.001  lam=0.25  read=4MB/s")


def test_a_terminal_gets_a_live_line_and_its_cursor_back(monkeypatch):
    text = shown(monkeypatch, Terminal(), True)
    assert "nonzeros=" in text and text.rindex("\x1b[?25h") > text.rindex("\x1b[?25l")


@pytest.mark.parametrize(
    ("stream", "setting", "delay", "visible"),
    [
        (Terminal, None, 1e6, False),
        (Terminal, None, 0, True),
        (Terminal, False, 0, False),
        (io.StringIO, None, 0, False),
    ],
)
def test_by_default_only_long_runs_on_a_terminal_show(stream, setting, delay, visible, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", delay)
    assert bool(shown(monkeypatch, stream(), setting)) == visible


def test_a_log_moves_during_a_sweep_and_its_thread_ends_with_the_run(monkeypatch):
    monkeypatch.setattr(progress, "_BEAT", 0.001)
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    with progress.open_progress(True, 10) as display:
        display.update(Sweep("scan", 1, 1.0, 0.5, 0.25, 1.0, 7))
        (thread,) = [thread for thread in threading.enumerate() if thread.name == "bpiree-progress"]
        wait_until(lambda: "this sweep=1s" in log.getvalue())
    assert not thread.is_alive()


@pytest.mark.parametrize(
    ("steps", "wanted"),
    [
        ([(0, 5)], "done=0/900  passes"),
        ([(0, 5), (100, 15), (100, 20)], "done=100/900  left=0:01:15  passes"),
        ([(600, 500), (700, 510)], "done=700/900  left=0:00:20  passes"),  # resumed
        ([(0, 0), (900, 90), (0, 91), (300, 93)], "done=300/900  left=0:00:04  passes"),  # a longer grid
    ],
)
def test_batches_show_the_tasks_done_and_the_time_left(steps, wanted, monkeypatch):
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    with progress.open_progress(True, 10) as display:
        for done, seconds in steps:
            display.update(Sweep("scan", 1, 1.0, seconds, 0.25, 1.0, 7), TasksDone(done, 900))
    assert wanted in log.getvalue().splitlines()[-1]


@pytest.mark.parametrize("tasks", [3, 300])
def test_a_run_counts_its_tasks_only_if_it_has_several_batches(tasks, capsys):
    bp.solve(np.eye(50), np.ones((50, tasks)), penalty=bp.L1(), lam=0.5, memory="500kB", progress=True)
    assert (f"done={tasks}/{tasks}" in capsys.readouterr().err) == (tasks == 300)
