"""A corpus on disk: a folder of shards, and a manifest that is written last.

The format is described in docs/file-formats.md.
"""

import contextlib
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.atomic import StrPath, atomic_file, refuse_url
from fastcrf.core.concurrency import map_on_threads
from fastcrf.core.memory_maps import MappedFile, map_file
from fastcrf.core.text_files import SHARD_NAME
from fastcrf.core.tokens import DenseBlock, Tokens
from fastcrf.features.buffer import MAX_VALUE
from fastcrf.features.building import Builder, shards_of
from fastcrf.features.encoded import EncodedCorpus, Schema, Shard
from fastcrf.features.extractors.factory import extractor_from_spec
from fastcrf.features.input_columns import checked_columns
from fastcrf.features.labels import Labels
from fastcrf.io.stored import container
from fastcrf.io.stored.parts import checked_classes, columns_from, columns_parts, require
from fastcrf.jit.threads import thread_count

MANIFEST = container.Format("fastcrf corpus manifest", b"fastcrfC", 1)
SHARD = container.Format("fastcrf corpus shard", b"fastcrfS", 2)

_MANIFEST_NAME = "manifest"
_CORPUS_FILE = re.compile(rf"{_MANIFEST_NAME}|{SHARD_NAME.pattern}|\.[0-9a-f]+\.part")
_SYSTEM_FILE = re.compile(r"\..*|Thumbs\.db|desktop\.ini")  # made by file browsers and NFS
_TYPES = {"sequence_starts": "<i8", "token_starts": "<i8", "columns": "<i4", "values": "<f8"}


def write_shard(stream: BinaryIO, shard: Shard) -> str:
    """Write a shard, and return its digest."""
    arrays, version = {name: getattr(shard.tokens, name) for name in _TYPES}, 1
    if (block := shard.tokens.dense) is not None:
        arrays, version = arrays | {"dense_columns": block.columns, "dense": block.values}, 2
    arrays |= {} if shard.labels is None else {"labels": shard.labels}
    return container.write(stream, SHARD, container.Contents(version, {}, arrays))


class Writer:
    """Writes shards under new names, so that an old corpus stays whole until `finish`."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._tag = folder, uuid.uuid4().hex[:8]
        self.digests: dict[str, str] = {}
        self.finished = False

    def _next_path(self) -> Path:
        return self.folder / f"shard-{len(self.digests):05}-{self._tag}"

    def add(self, shard: Shard) -> None:
        path = self._next_path()
        with atomic_file(path) as stream:
            self.digests[path.name] = write_shard(stream, shard)

    def adopt(self, written: Path, digest: str) -> None:
        """Add a shard that another process wrote in the folder."""
        self.digests[written.replace(self._next_path()).name] = digest

    def finish(self, schema: Schema) -> None:
        header, arrays = columns_parts(schema.columns)
        arrays |= schema.extractor.arrays if schema.extractor else {}
        header |= {
            "classes": schema.labels and schema.labels.classes,
            "sets": schema.labels and schema.labels.sets,
            "input_width": schema.input_width,
            "recipe": schema.extractor and schema.extractor.spec,
            "shards": self.digests,
        }
        if schema.input_columns is not None:
            header["input_columns"] = schema.input_columns
        with atomic_file(self.folder / _MANIFEST_NAME) as stream:
            container.write(stream, MANIFEST, container.Contents(MANIFEST.version, header, arrays))
        self.finished = True


def draft_path(folder: Path) -> Path:
    """Return a fresh name for a file that `writing` removes when it ends."""
    return folder / f".{uuid.uuid4().hex}.part"


@contextlib.contextmanager
def writing(path: StrPath) -> Iterator[Writer]:
    """Write a corpus, replacing one that is there. After an error, leave things as they were."""
    refuse_url(path)
    folder, is_new = Path(path), not os.path.lexists(path)
    folder.mkdir(exist_ok=True)
    before = os.listdir(folder)
    for name in before:
        if not (_CORPUS_FILE.fullmatch(name) or _SYSTEM_FILE.fullmatch(name)):
            raise ValueError(
                f"{folder} holds {name!r}, which is no part of a corpus; choose a new folder"
            )
    writer = Writer(folder)
    try:
        yield writer
    finally:
        kept = {_MANIFEST_NAME, *(writer.digests if writer.finished else before)}
        for name in filter(_CORPUS_FILE.fullmatch, set(os.listdir(folder)) - kept):
            # Windows removes no shard that is still mapped. The next build tries again.
            with contextlib.suppress(PermissionError):
                (folder / name).unlink(missing_ok=True)
        if is_new and not writer.finished:
            with contextlib.suppress(OSError):  # if other files remain, keep the first error
                folder.rmdir()


def write(path: StrPath, builder: Builder, additions: Iterable[Any]) -> None:
    """Write a corpus while `additions` is run through; each of its steps adds to the builder."""
    with writing(path) as writer:
        for shard in shards_of(builder, additions):
            writer.add(shard)
            del shard  # free its memory before the next one is made
        writer.finish(builder.schema())


def read(path: StrPath, is_fresh: bool = False) -> EncodedCorpus:
    """Map a corpus's shards, having checked each in full unless the caller has just written it."""
    refuse_url(path)
    folder = Path(path)
    if _MANIFEST_NAME not in (names := os.listdir(folder)):
        last = max(filter(SHARD_NAME.fullmatch, names), default=None)
        state = f"was left half-written after {last}" if last else "is not a corpus"
        raise ValueError(f"{folder} {state}: it has no manifest; build it again")
    source = folder / _MANIFEST_NAME
    _, header, arrays = container.decode(MANIFEST, source.read_bytes(), str(source))
    with _reporting_damage(source):
        labels = None
        if header["classes"] is not None:
            classes, sets = checked_classes(header["classes"]), tuple(map(tuple, header["sets"]))
            require(all(k in range(len(classes)) for ids in sets for k in ids), "a set of labels")
            labels = Labels(classes, np.zeros(0, np.int32), sets)
        require(isinstance(header["input_width"], int | None), "input_width")
        digests = dict(header["shards"])
        require(digests and all(map(SHARD_NAME.fullmatch, digests)), "a shard's name")
        extractor = extractor_from_spec(header["recipe"], arrays)
        columns, titles = columns_from(header, arrays), checked_columns(header.get("input_columns"))
        schema = Schema(columns, labels, header["input_width"], extractor, titles)

    def shard(name: str) -> Shard:
        _, mapped = map_shard(folder / name, digests[name], is_fresh)
        if not is_fresh:
            with _reporting_damage(folder / name):
                _check_indices(mapped, schema)
        return shard_of(mapped, schema.labels is not None)

    shards = list(map_on_threads(shard, digests, thread_count(None)))  # hashing releases the GIL
    return EncodedCorpus(shards, schema, folder.absolute())


@contextlib.contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(f"{path} is damaged: {error}; build the corpus again") from None


def map_shard(
    path: Path, digest: str, is_fresh: bool = False
) -> tuple[MappedFile, dict[str, Array]]:
    """Map a shard that has this checksum, and return its arrays too."""
    if not path.is_file() or path.stat().st_size == 0:
        raise ValueError(f"{path} is missing or empty; build or copy the corpus again")
    with open(path, "rb") as stream:
        mapped = map_file(stream, writes_through=False)
    arrays = container.decode(SHARD, mapped.bytes(), str(path), is_fresh).arrays
    with _reporting_damage(path):
        if container.digest_of(mapped.bytes()) != digest:
            raise ValueError("it is not the shard that the manifest lists")
    mapped.path, mapped.digest = str(path.absolute()), digest
    return mapped, arrays


def stored_digest(path: Path) -> str:
    """Return the digest that a file ends with, without checking it."""
    with open(path, "rb") as stream:
        return container.digest_of(map_file(stream, writes_through=False).bytes())


def shard_of(arrays: dict[str, Array], is_labelled: bool) -> Shard:
    block = DenseBlock(arrays["dense_columns"], arrays["dense"]) if "dense" in arrays else None
    tokens = Tokens._make((*(arrays[name] for name in _TYPES), block))
    return Shard(tokens, arrays["labels"] if is_labelled else None)


def _check_indices(arrays: dict[str, Array], schema: Schema) -> None:
    """Check the types and ranges of the arrays, because kernels index with them unchecked."""
    require(all(arrays[k].dtype == t and arrays[k].ndim == 1 for k, t in _TYPES.items()), "a type")
    tokens, ids = shard_of(arrays, schema.labels is not None)
    n_tokens, n_columns = len(tokens.token_starts) - 1, schema.columns.size
    for starts, total in (
        (tokens.sequence_starts, n_tokens),
        (tokens.token_starts, len(tokens.columns)),
    ):
        require(starts[:1].tolist() == [0] and starts[-1] == total, "an offset")
        require(np.all(starts[1:] >= starts[:-1]), "an offset")
    require(_within(tokens.columns, -n_columns, n_columns - 1), "a column")
    require(len(tokens.values) in (0, len(tokens.columns)), "the number of values")
    require(_within(tokens.values, -MAX_VALUE, MAX_VALUE), "a value")
    if tokens.dense is not None:
        columns, cells = tokens.dense
        require(columns.dtype == "<i4" and cells.dtype in ("<f4", "<f8"), "a type")
        require(columns.ndim == 1 and cells.shape == (n_tokens, len(columns) or -1), "a shape")
        require(_within(columns, 0, n_columns - 1), "a column")
        require(_within(cells, -MAX_VALUE, MAX_VALUE), "a value")
    if ids is not None and schema.labels is not None:
        classes, _, sets = schema.labels
        require(ids.dtype == "<i4" and ids.shape == (n_tokens,), "the number of labels")
        require(_within(ids, -1 - len(sets), len(classes) - 1), "a label")


def _within(array: Array, low: float, high: float) -> bool:
    return len(array) == 0 or (low <= array.min().item() and array.max().item() <= high)
