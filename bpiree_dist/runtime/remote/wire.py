"""What passes between the coordinator and a worker."""

import pickle
from dataclasses import dataclass
from typing import Any

import numpy as np
from distributed.protocol import to_serialize
from distributed.protocol.pickle import dumps

OPERATION = "bpiree"
"""The name of our handler on each worker."""

DONE, FAILED, LOST = "done", "failed", "lost"
"""How a call ended: with a value, with an exception, or on a worker that no longer has the run."""

_SMALL_BYTES = 1 << 16


@dataclass(frozen=True)
class Parcel:
    """An object pickled once, however many workers get it. Large arrays are referred to, not copied."""

    frames: list[Any]
    nbytes: int

    @classmethod
    def pack(cls, value: Any) -> "Parcel":
        buffers: list[pickle.PickleBuffer] = []
        parts = [dumps(value, buffer_callback=buffers.append), *(buffer.raw() for buffer in buffers)]
        frames = [bytes(part) if len(part) < _SMALL_BYTES else to_serialize(part) for part in parts]
        return cls(frames, sum(map(len, parts)))


def unpack(frames: list[Any]) -> Any:
    # Frames lie at any offset of the message; BLAS and compiled loops need aligned arrays.
    return pickle.loads(frames[0], buffers=[np.frombuffer(frame, np.uint8).copy() for frame in frames[1:]])


@dataclass(frozen=True)
class Terms:
    """How much of a worker a run may use."""

    memory: int | None
    """None lets the worker take a safe share of what it has."""
    threads: int | None
    neighbours: int
    """The workers on its host, itself included."""


@dataclass
class Traffic:
    """The coordinator's count of one run's messages, without Dask's framing."""

    maps: int = 0
    jobs: int = 0
    setup_bytes: int = 0
    bytes_sent: int = 0
    bytes_received: int = 0
