"""In a checkout, refuse compiled modules that are absent, or were made from other sources."""

import hashlib
import sys
from pathlib import Path

CORE = Path(__file__).resolve().parent
STAMP = f"built.{sys.implementation.cache_tag}.txt"


def digest_of_sources() -> str:
    digest = hashlib.sha256()
    for path in sorted(
        path for path in CORE.rglob("*") if path.suffix in (".pyx", ".pxd", ".pxi", ".c", ".h")
    ):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def check() -> None:
    """An installed copy has no sources, and nothing to check."""
    if not (CORE / "_build.py").is_file():
        return
    stamp = CORE / STAMP
    if not stamp.is_file() or stamp.read_text() != digest_of_sources():
        state = "is older than its sources" if stamp.is_file() else "has not been built for this Python"
        raise ImportError(
            f"the compiled core in {CORE} {state}: run `pip install .` in {CORE.parents[1]}, "
            "or the quicker `python bpiree_dist/core/_build.py`, which needs Cython"
        )
