"""Writes a corpus folder with the workers of a Dask cluster.

Each task encodes a range of the data to shards, with labels numbered in its own order. The client
takes the ranges in turn and numbers their labels as one process would have. A second task per
shard rewrites it if its numbers differ, and flushes it. Columns are folded, so they agree already.
"""

import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.atomic import StrPath
from fastcrf.core.errors import (
    with_context,
)
from fastcrf.core.extras import import_extra
from fastcrf.distributed.heap import reusing_memory
from fastcrf.distributed.worker_pool import WorkerPool, mismatch, release
from fastcrf.features.building import Builder, in_pieces, shards_of
from fastcrf.features.encoded import Schema, Shard
from fastcrf.features.extractors.base import FeatureExtractor, layout_of
from fastcrf.features.extractors.factory import extractor_from_spec
from fastcrf.features.extractors.file_layout import FileLayout
from fastcrf.features.input_columns import InputColumns, united
from fastcrf.features.labels import LabelNumbering, Labels
from fastcrf.io.stored import container, corpus_folder

# Adds a range of the data to a builder, yielding after each piece of it.
Feed = Callable[[Builder], Iterable[Any]]


@dataclass(frozen=True)
class EncodedRange:
    """What a task has written."""

    worker: str
    digests: dict[Path, str]
    labels: Labels | None
    input_width: int | None
    layout: FileLayout | None  # the extractor's, with what these tokens show of the tokeniser
    input_columns: InputColumns | None
    findings: Any = None  # whatever else the task tells the client


@dataclass(frozen=True)
class EncodingJob:
    """What every task is told."""

    # A file in the corpus's folder, there for as long as shards are wanted. It holds the
    # extractor's tables, which are too large to send with every task.
    marker: Path
    n_features: int
    extractor_spec: Any
    release: str

    @reusing_memory()
    def encode(self, feed: Feed) -> EncodedRange:
        self._check()
        tables = container.decode(corpus_folder.MANIFEST, self.marker.read_bytes(), "the tables")
        extractor = extractor_from_spec(self.extractor_spec, tables.arrays)
        builder, digests = Builder(self.n_features, extractor, 1), {}
        for shard in shards_of(builder, feed(builder)):
            if shard.n_sequences:
                path = corpus_folder.draft_path(self.marker.parent)
                digests[path] = self._write(path, shard)
            del shard  # before the next one is made
        schema = builder.schema()
        worker = import_extra("distributed", "dask").get_worker().address
        layout = layout_of(schema.extractor)
        return EncodedRange(
            worker, digests, schema.labels, schema.input_width, layout, schema.input_columns
        )

    def finish(self, source: Path, digest: str, new_ids: Array | None, target: Path) -> str:
        """Move a shard, with other numbers for its labels, and flush it. Return its digest."""
        self._check()
        if not target.exists():  # as it does if a worker was lost after running this task
            if new_ids is None:
                source.replace(target)
            else:
                shard = corpus_folder.shard_of(corpus_folder.map_shard(source, digest)[1], True)
                self._write(target, shard._replace(labels=new_ids[shard.labels]))
                del shard
        with contextlib.suppress(OSError):  # the client removes what is left
            source.unlink()
        import_extra("distributed", "dask").secede()  # the next task need not wait for the disk
        with open(target, "r+b") as stream:
            os.fsync(stream.fileno())
        return digest if new_ids is None else corpus_folder.stored_digest(target)

    def _check(self) -> None:
        if release() != self.release:
            raise mismatch("a worker", release(), self.release)
        if not self.marker.exists():
            raise ValueError(
                f"a worker does not see {self.marker.parent}; to encode on a cluster, choose a "
                "folder that has the same path on the client and on every worker"
            )

    def _write(self, path: Path, shard: Shard) -> str:
        """Write a shard whole or not at all, without waiting for the disk."""
        draft = corpus_folder.draft_path(path.parent)
        try:
            with open(draft, "xb") as stream:
                digest = corpus_folder.write_shard(stream, shard)
            draft.replace(path)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path.parent)) from None
        finally:
            draft.unlink(missing_ok=True)
        if not self.marker.exists():  # Dask cannot stop a task that runs
            path.unlink(missing_ok=True)
            raise RuntimeError("the corpus is no longer wanted")
        return digest


def write(
    path: StrPath,
    n_features: int | None,
    extractor: FeatureExtractor | None,
    worker_pool: WorkerPool,
    submit: Callable[[EncodingJob], list[Any]],
    blame: Callable[[int], str] | None = None,
) -> list[Any]:
    """Write a corpus, and return each range's findings.

    `submit` returns the futures of the ranges, in the order of the data. `blame` names one by
    its number, for errors that do not say where they are.
    """
    if n_features is None:
        raise ValueError(
            "encoding on a cluster needs n_features (--n-features), such as 1048576: "
            "workers cannot share a list of names"
        )
    empty = Builder(n_features, extractor, 1)
    with corpus_folder.writing(path) as writer, contextlib.ExitStack() as stack:
        marker = corpus_folder.draft_path(writer.folder.absolute())
        tables = container.Contents(1, {}, dict(extractor.arrays) if extractor else {})
        marker.write_bytes(container.encode(corpus_folder.MANIFEST, tables))
        stack.callback(marker.unlink, missing_ok=True)
        job = EncodingJob(marker, n_features, extractor and extractor.spec, release())
        tasks = _Tasks(worker_pool, job)
        stack.callback(tasks.cancel)
        for number, future in enumerate(tasks.started(submit)):
            try:
                tasks.take(future)
            except (TypeError, ValueError) as error:
                if blame is None or future.status == "pending":
                    raise
                raise with_context(error, blame(number)) from error
        for written, digest in tasks.shards():
            writer.adopt(written, digest)
        empty.add([], [])
        if not writer.digests:
            writer.add(empty.take())
        labels = tasks.numbering.labels(np.zeros(0, np.int32))
        if extractor and tasks.layout:
            extractor = extractor.with_layout(tasks.layout)
        writer.finish(
            Schema(empty.columns, labels, tasks.input_width, extractor, tasks.input_columns)
        )
    return tasks.findings


class _Tasks:
    """Gathers the ranges in order, and gives their labels one numbering."""

    def __init__(self, worker_pool: WorkerPool, job: EncodingJob) -> None:
        self.numbering = LabelNumbering()
        self.input_width: int | None = None
        self.input_columns: InputColumns | None = None
        self.layout: FileLayout | None = None  # of the first range with tokens
        self.findings: list[Any] = []
        self._worker_pool, self._job = worker_pool, job
        self._futures: list[Any] = []
        self._digests: dict[Path, Any] = {}  # of the shards in order: its future

    def started(self, submit: Callable[[EncodingJob], list[Any]]) -> list[Any]:
        self._futures = submit(self._job)
        # This checks the workers' release, which would otherwise show only as an import error.
        self._worker_pool.usable()
        return self._futures.copy()

    def take(self, future: Any) -> None:
        encoded = self._worker_pool.result(future)
        self.findings.append(encoded.findings)
        if encoded.layout and encoded.digests:
            first = self.layout or encoded.layout
            self.layout = first._replace(
                longest=max(first.longest or 0, encoded.layout.longest or 0)
            )
        widths = {self.input_width, encoded.input_width} - {None}
        if len(widths) > 1:
            raise ValueError(
                f"the tokens have {encoded.input_width} columns, and those before had "
                f"{self.input_width}; give every token the same inputs"
            )
        self.input_width = next(iter(widths), None)
        self.input_columns = united(self.input_columns, encoded.input_columns)
        if encoded.labels is None:
            return
        # In the order of `Labels.entries`, so that a negative id finds its place too.
        local_ids = np.r_[: len(encoded.labels.classes), -1 - len(encoded.labels.sets) : 0]
        new_ids = self.numbering.merge(encoded.labels._replace(ids=local_ids))
        changed = None if np.array_equal(new_ids, local_ids) else new_ids
        for source, digest in encoded.digests.items():
            target = corpus_folder.draft_path(source.parent)
            finish = functools.partial(self._job.finish, source, digest, changed, target)
            # Soon, and where it was written: it is still in that machine's cache.
            self._digests[target] = self._worker_pool.client.submit(
                finish, workers=[encoded.worker], allow_other_workers=True, priority=1, pure=False
            )
            self._futures.append(self._digests[target])

    def shards(self) -> Iterator[tuple[Path, str]]:
        return ((path, self._worker_pool.result(future)) for path, future in self._digests.items())

    def cancel(self) -> None:
        for future in self._futures:
            future.release()


def write_bag(
    path: StrPath, bag: Any, n_features: int | None, extractor: FeatureExtractor | None, client: Any
) -> None:
    """Write a corpus from a Dask bag of (x, y) pairs."""
    if not isinstance(bag, import_extra("dask.bag", "dask").Bag):
        raise TypeError(
            f"with a client, X must be a Dask bag of (x, y) pairs, not {type(bag).__name__}; "
            "see dask.bag.from_sequence"
        )

    def submit(job: EncodingJob) -> list[Any]:  # mapped, so that a partition is never held whole
        return client.compute(bag.map_partitions(_encode_partition, job).to_delayed())

    write(path, n_features, extractor, WorkerPool(client), submit, "partition {} of the bag".format)


def _encode_partition(pairs: Iterable[Any], job: EncodingJob) -> EncodedRange:
    return job.encode(functools.partial(_add_pairs, pairs))


def _add_pairs(pairs: Iterable[Any], builder: Builder) -> Iterator[None]:
    for_x, for_y = itertools.tee(itertools.starmap(_checked, enumerate(pairs)))
    return itertools.starmap(builder.add, in_pieces((x for x, _ in for_x), (y for _, y in for_y)))


def _checked(number: int, pair: Any) -> Any:
    if not isinstance(pair, (tuple, list)) or len(pair) != 2:
        raise TypeError(f"item {number} is no (x, y) pair; pair each sequence with its labels")
    return pair
