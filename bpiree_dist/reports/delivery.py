"""Write a run's outputs so that, with a checkpoint, the same run can be repeated until all of them exist.

Before a file takes its name, the checkpoint's folder gets a receipt for it. A file that matches a receipt is
this run's own, and is kept. Any other is refused, as it is without a checkpoint.
"""

import hashlib
import json
import logging
import os
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xxhash

from bpiree_dist.errors import InputError
from bpiree_dist.model.result import ResultRecord
from bpiree_dist.model.sheets import Sheet, parts_of, unassembled
from bpiree_dist.model.stability import StabilityRecord
from bpiree_dist.reports.destination import PathLike, Watched, check_destination, remove_abandoned_drafts
from bpiree_dist.reports.files import ResultWriter

logger = logging.getLogger("bpiree_dist")

_FORMAT_VERSION = 1
_FREE_ON_RESUMING = ("max_sweeps", "rule", "per_task")  # they change the outputs, but not the checkpoint


class Delivery:
    """Checks the paths at once, and claims `out` on entry. `keywords` are those of the function named."""

    def __init__(self, function: str, keywords: Mapping[str, Any], **paths: PathLike | None) -> None:
        folder = keywords.get("checkpoint")
        self._receipts = None
        if isinstance(folder, str | os.PathLike):  # the run itself refuses anything else
            self._receipts = Path(folder, "outputs.json").expanduser().absolute()
        self._request = " ".join([function, *(str(keywords.get(name)) for name in _FREE_ON_RESUMING)])
        self._missing: dict[str, PathLike] = {}
        self._present: list[tuple[PathLike, str]] = []
        self._answer = ""
        for role, path in paths.items():
            if path is not None:
                self._check(role, path)
        self._exits = ExitStack()
        self._writer: ResultWriter | None = None

    def __enter__(self) -> Delivery:
        if "out" in self._missing:
            self._writer = self._exits.enter_context(ResultWriter(self._missing["out"]))
        return self

    def __exit__(self, *error: Any) -> None:
        self._exits.__exit__(*error)

    @property
    def folder(self) -> Path | None:
        """Where `out` is being written, which therefore has room for an answer."""
        return Path(self._missing["out"]).expanduser().absolute().parent if self._writer else None

    def append(self, sheet: Sheet) -> None:
        """Write some finished tasks to `out`."""
        if self._writer:
            self._writer.append(sheet)

    def finish(self, outcome: Any) -> None:
        self._answer = _answer(outcome) if self._receipts and (self._missing or self._present) else ""
        for path, answer in self._present:
            if answer != self._answer:
                raise InputError(
                    f"{path} holds an earlier answer, and nothing is overwritten; remove it or choose "
                    "another path, and the checkpoint will give the new answer at once"
                )
            remove_abandoned_drafts(Path(path).expanduser())
            logger.info("Keeping %s, which this run wrote earlier", path)
        with self._exits:
            if self._writer:
                self._writer.finish(outcome)
        if "table" in self._missing:
            outcome.save_table(self._missing["table"])
        if "plot" in self._missing:
            outcome.plot(self._missing["plot"])

    def _check(self, role: str, path: PathLike) -> None:
        file, receipts = Path(path).expanduser(), self._read_receipts()
        with suppress(OSError):
            if receipts and file.is_file() and (answer := receipts.get(self._key(role, file))):
                self._present.append((path, answer))
                return
        check_destination(path)
        self._missing[role] = Watched(path, partial(self._record, role))

    def _key(self, role: str, file: Path) -> str:
        with open(file, "rb") as opened:
            content = hashlib.file_digest(opened, xxhash.xxh3_128).hexdigest()
        return f"{self._request} {role} {content}"

    def _read_receipts(self) -> dict[str, str]:
        with suppress(OSError, ValueError, LookupError, TypeError):  # without receipts, files are refused
            saved = json.loads(self._receipts.read_bytes()) if self._receipts else {}
            if saved["format_version"] == _FORMAT_VERSION:
                return dict(saved["answers"])
        return {}

    def _record(self, role: str, draft: Path) -> None:
        if self._receipts is None:
            return
        partial_receipts = self._receipts.with_suffix(".partial")
        try:
            answers = self._read_receipts() | {self._key(role, draft): self._answer}
            with open(partial_receipts, "w") as file:
                json.dump({"format_version": _FORMAT_VERSION, "answers": answers}, file)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial_receipts, self._receipts)
        except OSError as error:
            text = "Could not write %s (%s), so a repeated run will not know its own outputs"
            logger.warning(text, self._receipts, error.strerror)


def _answer(outcome: Any) -> str:
    """A digest of the fits, without the timings in which repeated runs differ."""
    points = outcome.fit if isinstance(outcome, StabilityRecord) else getattr(outcome, "path", outcome)
    fits = [points] if isinstance(points, ResultRecord) else list(points)
    names = [None if each is None else list(each) for each in (fits[0].feature_names, fits[0].task_names)]
    digest = xxhash.xxh3_128(ascii(names).encode())
    for fit in fits:
        x = unassembled(fit, "x_sparse")
        digest.update(f"{fit.status} {fit.lam:.6g} {fit.objective:.6g} {x.shape}".encode())
        counts = np.concatenate([[0], *(np.diff(part.indptr) for part in parts_of(x))])
        digest.update(counts.cumsum(dtype="i8").data)
        for name, dtype in (("indices", "i8"), ("data", "f8")):
            for part in parts_of(x):
                digest.update(getattr(part.sorted_indices(), name).astype(dtype).data)
    return digest.hexdigest()
