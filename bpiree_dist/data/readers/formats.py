"""The file formats: how each is recognised, which function reads it, and which options it takes."""

import os
import re
from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

from bpiree_dist.data.readers.files import open_bytes
from bpiree_dist.data.readers.options import ReadOptions, setting
from bpiree_dist.data.source import Source
from bpiree_dist.errors import InputError

TABLE_OPTIONS = ("row_names", "id_column", "categorical")
_TEXT_OPTIONS = ("header", "delimiter", "decimal", "thousands", "encoding", "skip_lines", "missing")


class Format(NamedTuple):
    module: str
    function: str
    options: tuple[str, ...] = ()
    """Those beyond `format`, `transpose`, `target` and `ignore`, which every reader takes."""
    extensions: tuple[str, ...] = ()

    def reader(self) -> Callable[[str, ReadOptions, bool], Source]:
        return getattr(import_module(f"bpiree_dist.data.readers.{self.module}"), self.function)


FORMATS = {
    "csv": Format("delimited.reader", "open_delimited", TABLE_OPTIONS + _TEXT_OPTIONS, ("tsv", "tab")),
    "parquet": Format("parquet", "open_parquet", TABLE_OPTIONS, ("pq",)),
    "npy": Format("numpy_files", "open_npy"),
    "npz": Format("numpy_files", "open_npz", ("key",)),
    "mat": Format("matlab", "open_mat", ("key",)),
    "hdf5": Format("groups", "open_hdf5", ("key",), ("h5", "hdf")),
    "h5ad": Format("groups", "open_hdf5", ("key",)),
    "libsvm": Format("libsvm", "open_libsvm", ("encoding", "n_columns", "zero_based"), ("svm", "svmlight")),
    "mtx": Format("matrix_market", "open_matrix_market", ("encoding",), ("mm",)),
    "plink": Format("plink", "open_plink", (), ("bed", "pgen")),
    "zarr": Format("groups", "open_zarr", ("key",)),
}
_ALIASES = {alias: name for name, entry in FORMATS.items() for alias in (name, *entry.extensions)}
_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\x03\x04": "npz",
    b"PAR1\x15": "parquet",
    b"MATLAB 5.0 MAT": "mat",
    b"MATLAB 7.3 MAT": "mat",
    b"\x89HDF\r\n": "hdf5",
    b"\x6c\x1b\x01": "plink",
}
_UNREAD = {
    "a spreadsheet; save the sheet as CSV": ("xlsx", "xlsm", "xls", "ods"),
    "a pickle, which is never loaded because it can run code; save it as .npy or Parquet": ("pkl", "pickle"),
    "an R data file; write it as CSV, Parquet or Matrix Market": ("rds", "rda", "rdata"),
    "not a format of genotypes that can be read; convert it with `plink2 --make-bed`": ("vcf", "bgen"),
}
_ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
_LIBSVM_LINE = re.compile(
    r"^[ \t]*[-+.,\w]+([ \t]+qid:\d+)?[ \t]+\d+:[-+.\deE]+([ \t]+\d+:|[ \t]*(#|\r?$))", re.M
)


def find_format(path: str, options: ReadOptions) -> str:
    """The option decides, then the file's first bytes, then its extension, then the look of its text."""
    is_url = "://" in path
    if not is_url and not os.path.exists(path):
        raise InputError(f"{path} does not exist")
    if not is_url and not os.path.isfile(path) and not os.path.isdir(path):
        raise InputError(f"{path} is a pipe or a device, which cannot be read twice; save it as a file first")
    if options.format is not None:
        if (name := _ALIASES.get(options.format.lower().lstrip("."))) is None:
            raise InputError(f"{setting('format', options.format)} is none of {', '.join(FORMATS)}")
        return name
    extension = re.sub(r"\.(gz|bz2|xz)$", "", os.path.basename(path).lower()).rpartition(".")[2]
    if is_url:
        if _ALIASES.get(extension, "zarr") != "zarr":
            raise InputError(f"only Zarr is read from a URL; download {path} first")
        return "zarr"
    if os.path.isdir(path):
        return _folder_format(path)
    for advice, extensions in _UNREAD.items():
        if extension in extensions:
            raise InputError(f"{path} is {advice}")
    with open_bytes(path) as file:
        start = file.read(1 << 14)
    if not start:
        raise InputError(f"{path} is empty")
    for signature, name in _SIGNATURES.items():
        if start.startswith(signature):
            return name
    text = start.replace(b"\0", b"").decode("ascii", errors="ignore").replace("\r", "\n")  # any encoding
    if text.lstrip().lower().startswith("%%matrixmarket"):
        return "mtx"
    if "." in os.path.basename(path) and extension in _ALIASES:
        return _ALIASES[extension]
    lines = [line for line in text.split("\n") if line.strip() and not line.startswith("#")][:20]
    return "libsvm" if 2 * sum(bool(_LIBSVM_LINE.match(line)) for line in lines) > len(lines) else "csv"


def _folder_format(path: str) -> str:
    names = [name.lower() for name in os.listdir(path)]
    if any(mark in names for mark in _ZARR_MARKS):
        return "zarr"
    if any(name.endswith(("matrix.mtx", "matrix.mtx.gz")) for name in names):
        return "mtx"
    if any(name.endswith((".parquet", ".pq")) or "=" in name for name in names):
        return "parquet"
    raise InputError(f"{path} is a folder, but not a Zarr store, a Parquet data set or a 10x matrix")
