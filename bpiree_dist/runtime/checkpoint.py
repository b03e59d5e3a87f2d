"""Save a run's state at intervals and when it is told to end, and give it back to the same run."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from bpiree_dist.errors import CheckpointError
from bpiree_dist.model.arrays import Array
from bpiree_dist.model.system import lock
from bpiree_dist.runtime.checkpoint_file import Saved, read_checkpoint, write_checkpoint
from bpiree_dist.runtime.identity import Identity, differences
from bpiree_dist.runtime.notices import log
from bpiree_dist.runtime.signals import orderly_exit, signals_postponed

_SNAPSHOT_SHARE = 0.01  # of a run's time, the most that goes to snapshots that may never be written


class Checkpoint:
    """A folder that one run at a time holds.

    A run's state is whole only between sweeps, and a sweep can outlast the half minute that a batch
    system allows after SIGTERM. So a recent snapshot is kept at hand, and written as the signal arrives.
    """

    def __init__(self, path: str | os.PathLike[str], identity: Identity, every_seconds: float) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "://" in os.fspath(path):
            raise CheckpointError(f"checkpoint must be the path of a folder on a file system, not {path!r}")
        self._folder = Path(path).expanduser().absolute()
        self._file = self._folder / "checkpoint.npz"
        self._identity, self._every_seconds = identity, every_seconds
        self._found: Saved | None = None
        self._unwritten: tuple[Mapping[str, Array], int, Sequence[Sequence[Any]], int] | None = None
        self._next_snapshot = self._next_write = self._last_offer = 0.0

    def __enter__(self) -> Checkpoint:
        with ExitStack() as exits:
            self._lock(exits)
            if self._file.exists():
                identity, self._found = read_checkpoint(self._file)
                if changes := differences(identity, self._identity):
                    raise CheckpointError(
                        f"the checkpoint in {self._folder} belongs to another run: {'; '.join(changes)}. "
                        "Give another folder, or delete this one to start again"
                    )
            exits.enter_context(orderly_exit(self._write))
            exits.callback(self._write)  # an error, such as the loss of all workers, keeps the work too
            self._exits = exits.pop_all()
        self._last_offer = time.monotonic()
        self._next_write = self._last_offer + self._every_seconds
        return self

    def __exit__(self, *error: object) -> None:
        self._exits.close()

    def load(self) -> Saved | None:
        found, self._found = self._found, None
        if found:
            log.info("Resuming from the checkpoint in %s", self._folder)
        return found

    def offer(
        self, snapshot: Callable[[], Mapping[str, Array]], bytes_read: int, history: Sequence[Sequence[Any]]
    ) -> None:
        """Call whenever the state is whole. `history` may grow afterwards, but not otherwise change."""
        now = time.monotonic()
        is_due = now + (now - self._last_offer) >= self._next_write  # the next sweep would end too late
        if is_due or now >= self._next_snapshot:
            self._unwritten = snapshot(), bytes_read, history, len(history)
            self._next_snapshot = now + (time.monotonic() - now) / _SNAPSHOT_SHARE
        if is_due:
            self._write()
        self._last_offer = time.monotonic()

    def save(self, snapshot: Mapping[str, Array], bytes_read: int, history: Sequence[Sequence[Any]]) -> None:
        self._unwritten = snapshot, bytes_read, history, len(history)
        self._write()

    def _write(self) -> None:
        """A failure to write does not end a run that may yet finish."""
        with signals_postponed():
            if self._unwritten is None:
                return
            snapshot, bytes_read, history, sweeps = self._unwritten
            try:
                write_checkpoint(self._file, self._identity, Saved(snapshot, bytes_read, history[:sweeps]))
                self._unwritten = None
            except OSError as error:
                text = "Could not write the checkpoint in %s (%s); any earlier one is intact"
                log.warning(text, self._folder, error.strerror or error)
            self._next_write = time.monotonic() + self._every_seconds

    def _lock(self, exits: ExitStack) -> None:
        """The operating system holds the lock for the process, so it ends with the process."""
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            file = exits.enter_context(open(self._folder / "checkpoint.lock", "wb"))  # noqa: SIM115
            if not lock(file.fileno()):
                log.warning("%s cannot be locked, so see that no other run uses it meanwhile", self._folder)
        except BlockingIOError:
            raise CheckpointError(f"another run is using the checkpoint in {self._folder}") from None
        except FileExistsError:
            raise CheckpointError(f"checkpoint must be a folder, but {self._folder} is a file") from None
        except OSError as error:
            raise CheckpointError(f"cannot keep a checkpoint in {self._folder}: {error}") from error
