"""Write a store: claim the destination, put down blocks in any order, and mark it complete last."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import NoReturn

import numpy as np
import xxhash

from bpiree_dist.data.matrices.blocks import Block, GenotypeBlock
from bpiree_dist.data.source import SampleIds, Source
from bpiree_dist.data.stores import journal, layout
from bpiree_dist.data.stores.chunks import Chunk, Damage, fetch
from bpiree_dist.data.stores.files import PARTIAL, Files, LocalFiles
from bpiree_dist.data.stores.gaps import Gaps
from bpiree_dist.data.stores.journal import Record
from bpiree_dist.data.stores.layout import Manifest
from bpiree_dist.errors import InputError
from bpiree_dist.model.arrays import Array
from bpiree_dist.model.system import locked_folder

_TO_RESUME = ("shape", "sparse", "dtype", "compression", "impute", "block_columns", "source")


def _refuse(files: Files, difference: str) -> NoReturn:
    raise InputError(
        f"{files.location} already exists: it is an unfinished conversion with {difference}. "
        "Run that conversion again to resume it, or remove it, or choose another destination"
    )


def unfinished_at(files: Files) -> Manifest | None:
    """Refuse a destination that holds anything but an unfinished conversion, and return that."""
    try:
        if set(files.names()) <= {layout.ROOT + PARTIAL}:
            return None
        manifest = layout.read_manifest(files)
    except InputError:
        manifest = None
    except OSError as error:
        if not (isinstance(error, NotADirectoryError) and os.path.lexists(files.location)):
            raise InputError(f"cannot write to {files.location}: {error}") from error
        manifest = None
    if manifest is None or (manifest.complete and not (manifest.source and journal.FOLDER in files.names())):
        raise InputError(f"{files.location} already exists; remove it or choose another destination")
    return manifest


@contextlib.contextmanager
def open_writer(files: Files, manifest: Manifest) -> Iterator[Writer]:
    """Begin or resume. Bad data leaves nothing behind; any other failure leaves the work to be resumed."""
    with contextlib.ExitStack() as exits:
        is_new_folder = isinstance(files, LocalFiles) and not os.path.lexists(files.location)
        try:
            if isinstance(files, LocalFiles):
                exits.enter_context(_locked(files.location))
            if (earlier := unfinished_at(files)) is None:
                manifest.write(files)
        except OSError as error:
            raise InputError(f"cannot write to {files.location}: {error}") from error
        for name in _TO_RESUME if earlier else ():
            if (theirs := getattr(earlier, name)) != (ours := getattr(manifest, name)):
                other = "another source, or this one before it changed"
                _refuse(files, other if name == "source" else f"{name} {theirs}, not {ours}")
        writer = Writer(files, earlier or manifest)
        try:
            yield writer
        except InputError:
            if not writer.resumed and not writer.manifest.complete:
                for name in (journal.FOLDER, "A", layout.ROOT):
                    files.remove(name)
                if is_new_folder:
                    with contextlib.suppress(OSError):
                        os.rmdir(files.location)
            raise


@contextlib.contextmanager
def _locked(folder: str) -> Iterator[None]:
    os.makedirs(folder, exist_ok=True)
    with contextlib.ExitStack() as exits:
        try:
            exits.enter_context(locked_folder(folder))
        except BlockingIOError:
            raise InputError(f"another conversion is writing {folder} just now") from None
        yield


class Writer:
    """`put` may be called from several threads."""

    def __init__(self, files: Files, manifest: Manifest) -> None:
        self.files, self.manifest = files, manifest
        found = {index: journal.read_record(files, index) for index in journal.finished_blocks(files)}
        self.records = {
            index: record for index, record in found.items() if record and self._is_whole(index, record)
        }
        self.resumed = frozenset(self.records)

    def _is_whole(self, index: int, record: Record) -> bool:
        if not isinstance(self.files, LocalFiles):
            return True  # an object store acknowledges only what it has kept
        try:
            for part, size, digest in zip(
                self.manifest.parts, record.chunk_sizes, record.chunk_checksums, strict=True
            ):
                fetch(self.files, Chunk(part.key.format(index), int(size), int(digest)), None)
        except OSError, Damage:
            return False
        return True

    def put(self, index: int, start: int, block: Block, chunks: list[Array], gaps: Gaps) -> None:
        """Write a block whose chunks hold these flat arrays. One that is already there is only compared."""
        height, width = self.manifest.height, block.shape[1]
        offsets = (
            block.values.indptr.astype(np.int64) if self.manifest.sparse else height * np.arange(width + 1)
        )
        column_sums = np.stack([layout.column_checksums(chunk, offsets) for chunk in chunks])
        if earlier := self.records.get(index):
            if earlier.edges[0] != start or not np.array_equal(earlier.column_checksums, column_sums):
                _refuse(self.files, f"other values in block {index}")
            return
        mean, spread = block.moments(None)
        sizes, sums = [], []
        for part, chunk in zip(self.manifest.parts, chunks, strict=True):
            data = chunk if len(chunk) else np.zeros(1, chunk.dtype)  # Zarr has no empty chunks
            if self.manifest.compression:
                data = np.frombuffer(layout.codec(self.manifest.compression).encode(data), np.uint8)
            sizes.append([data.nbytes])
            sums.append([layout.checksum(data.data)])
            self.files.write(part.key.format(index), data.data)
        counts = np.diff(offsets) if self.manifest.sparse else np.empty(0, np.int64)
        record = Record(
            edges=np.array([start, start + width]),
            mean=mean,
            spread=spread,
            counts=block.gaps if isinstance(block, GenotypeBlock) else counts,
            column_checksums=column_sums,
            chunk_sizes=np.array(sizes).ravel(),
            chunk_checksums=np.array(sums, np.uint64).ravel(),
            imputed=np.array(gaps.imputed),
            fill_values=gaps.fill_values,
            listed_gaps=gaps.listed,
        )
        journal.write_record(self.files, index, record)
        self.records[index] = record

    def finish(self, source: Source, n_blocks: int) -> None:
        records = [self.records[index] for index in range(n_blocks)]
        entries = {
            name: layout.write_table(self.files, name, values)
            for name, values in self._tables(source, records)
        }
        values = [entries[name]["checksum"] for name in ("column_checksums", "indptr") if name in entries]
        manifest = replace(
            self.manifest,
            complete=True,
            fingerprint=xxhash.xxh3_128_hexdigest(
                f"{self.manifest.shape} {self.manifest.dtype} {values}".encode()
            ),
            imputed=sum(int(record.imputed) for record in records),
            notes=list(map(str, source.notes)),
            tables=entries,
        )
        for key, document in layout.zarr_documents(manifest, [int(r.counts.sum()) for r in records]).items():
            self.files.write(key, layout.as_json(document))
        manifest.write(self.files)
        self.files.remove(journal.FOLDER)

    def _tables(self, source: Source, records: list[Record]) -> Iterator[tuple[str, Array]]:
        yield "edges", np.array([0] + [record.edges[1] for record in records], np.int64)
        for name in ("mean", "spread", "column_checksums"):
            yield name, np.concatenate([getattr(record, name) for record in records], axis=-1)
        for name in ("chunk_sizes", "chunk_checksums"):
            yield name, np.stack([getattr(record, name) for record in records], axis=1)
        if self.manifest.sparse:
            yield "indptr", np.cumsum(np.concatenate([[0], *(record.counts for record in records)]))
        if self.manifest.is_packed:
            yield "missing_calls", np.concatenate([record.counts for record in records])
        elif any(record.imputed for record in records):
            fills = [r.fill_values if r.imputed else np.full(len(r.mean), np.nan) for r in records]
            yield "fill_values", np.concatenate(fills)
            if (listed := np.concatenate([record.listed_gaps for record in records], axis=1)).size:
                yield "listed_gaps", listed
        if source.alleles is not None:
            yield "alleles", source.alleles
        if isinstance(source.row_names, SampleIds):
            yield "sample_ids", np.array([source.row_names.individuals, source.row_names.families], object)
        names = {"column_names": source.column_names, "row_names": source.row_names}
        if source.targets is not None:
            yield "targets", np.asarray(source.targets.values).reshape(source.shape[0], -1)
            names["target_names"] = source.targets.names
        for name, texts in names.items():
            if texts is not None:
                yield name, np.array(list(map(str, texts)), dtype=object)
