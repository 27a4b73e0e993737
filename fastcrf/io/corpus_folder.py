"""A corpus on disk: a folder of shards, and a manifest that is written last.

The format is described in docs/file-formats.md.
"""

import contextlib
import mmap
import os
import re
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.atomic import StrPath, atomic_file
from fastcrf.core.tokens import Tokens
from fastcrf.features.buffer import MAX_VALUE
from fastcrf.features.building import Builder, shards_of
from fastcrf.features.encoded import EncodedCorpus, Schema, Shard
from fastcrf.features.labels import Labels
from fastcrf.features.recipes.factory import recipe_from_spec
from fastcrf.io import container
from fastcrf.io.parts import checked_classes, columns_from, columns_parts, require

MANIFEST = container.Format("fastcrf corpus manifest", b"fastcrfC", 1)
SHARD = container.Format("fastcrf corpus shard", b"fastcrfS", 1)

_MANIFEST_NAME = "manifest"
_SHARD_NAME = re.compile(r"shard-\d+-[0-9a-f]+")
_OWN_FILE = re.compile(rf"{_MANIFEST_NAME}|{_SHARD_NAME.pattern}|\.[0-9a-f]+\.part")
_TYPES = {"sequence_starts": "<i8", "token_starts": "<i8", "columns": "<i4", "values": "<f8"}


class Writer:
    """Until `finish`, a corpus that is already in the folder stays whole."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._tag = folder, uuid.uuid4().hex[:8]
        self.digests: dict[str, str] = {}
        self.finished = False

    def add(self, shard: Shard) -> None:
        name, arrays = f"shard-{len(self.digests):05}-{self._tag}", shard.tokens._asdict()
        if shard.labels is not None:
            arrays["labels"] = shard.labels
        self.digests[name] = self._write(name, SHARD, {}, arrays)

    def finish(self, schema: Schema) -> None:
        header, arrays = columns_parts(schema.columns)
        header |= {
            "classes": schema.labels and schema.labels.classes,
            "sets": schema.labels and schema.labels.sets,
            "input_width": schema.input_width,
            "recipe": schema.recipe and schema.recipe.spec,
            "shards": self.digests,
        }
        self._write(_MANIFEST_NAME, MANIFEST, header, arrays)
        self.finished = True

    def _write(
        self, name: str, kind: container.Format, header: dict[str, Any], arrays: dict[str, Array]
    ) -> str:
        with atomic_file(self._folder / name) as stream:
            return container.write(stream, kind, container.Contents(kind.version, header, arrays))


@contextlib.contextmanager
def writing(path: StrPath) -> Iterator[Writer]:
    """Write a corpus, replacing one that is there. After an error, leave things as they were."""
    folder, is_new = Path(path), not os.path.lexists(path)
    folder.mkdir(exist_ok=True)
    before = os.listdir(folder)
    if strangers := [name for name in before if not _OWN_FILE.fullmatch(name)]:
        raise ValueError(
            f"{folder} holds {strangers[0]!r}, which is no part of a corpus; choose a new folder"
        )
    writer = Writer(folder)
    try:
        yield writer
    finally:
        for name in set(before) - {_MANIFEST_NAME} if writer.finished else writer.digests:
            (folder / name).unlink(missing_ok=True)
        if is_new and not writer.finished:
            folder.rmdir()


def write(path: StrPath, builder: Builder, additions: Iterable[Any]) -> None:
    """Write a corpus while `additions` is run through; each of its steps adds to the builder."""
    with writing(path) as writer:
        for shard in shards_of(builder, additions):
            writer.add(shard)
            del shard  # before the next one is made
        writer.finish(builder.schema())


def read(path: StrPath) -> EncodedCorpus:
    """Map a corpus's shards, having checked each in full."""
    folder = Path(path)
    if _MANIFEST_NAME not in (names := os.listdir(folder)):
        last = max(filter(_SHARD_NAME.fullmatch, names), default=None)
        state = f"was left half-written after {last}" if last else "is not a corpus"
        raise ValueError(f"{folder} {state}: it has no manifest; build it again")
    source = folder / _MANIFEST_NAME
    _, header, arrays = container.decode(MANIFEST, source.read_bytes(), str(source))
    with _blaming(source):
        labels = None
        if header["classes"] is not None:
            classes, sets = checked_classes(header["classes"]), tuple(map(tuple, header["sets"]))
            require(all(k in range(len(classes)) for ids in sets for k in ids), "a set of labels")
            labels = Labels(classes, np.zeros(0, np.int32), sets)
        require(isinstance(header["input_width"], int | None), "input_width")
        digests = dict(header["shards"])
        require(digests and all(map(_SHARD_NAME.fullmatch, digests)), "a shard's name")
        recipe = recipe_from_spec(header["recipe"])
        schema = Schema(columns_from(header, arrays), labels, header["input_width"], recipe)
    shards = [_read_shard(folder / name, digest, schema) for name, digest in digests.items()]
    return EncodedCorpus(shards, schema, folder.absolute())


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, KeyError) as error:
        raise ValueError(f"{path} is damaged: {error}; build the corpus again") from None


def _read_shard(path: Path, digest: str, schema: Schema) -> Shard:
    if not path.is_file() or path.stat().st_size == 0:
        raise ValueError(f"{path} is missing or empty; build or copy the corpus again")
    with open(path, "rb") as stream:  # a private map is writable, as the kernels' types expect
        data = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_COPY)
    arrays = container.decode(SHARD, data, str(path)).arrays
    with _blaming(path):
        if data[-len(digest) // 2 :].hex() != digest:
            raise ValueError("it is not the shard that the manifest lists")
        require(
            all(arrays[k].dtype == t and arrays[k].ndim == 1 for k, t in _TYPES.items()), "a type"
        )
        tokens = Tokens(*(arrays[name] for name in Tokens._fields))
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
        if schema.labels is None:
            return Shard(tokens, None)
        ids, (classes, _, sets) = arrays["labels"], schema.labels
        require(ids.dtype == "<i4" and ids.shape == (n_tokens,), "the number of labels")
        require(_within(ids, -1 - len(sets), len(classes) - 1), "a label")
        return Shard(tokens, ids)


def _within(array: Array, low: float, high: float) -> bool:
    return len(array) == 0 or bool(low <= array.min() and array.max() <= high)
