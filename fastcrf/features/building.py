"""Gathers a corpus from pieces of X and y."""

import numbers
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.concurrency import Task
from fastcrf.core.tokens import DenseBlock, Tokens, as_entries
from fastcrf.features.buffer import BlockColumns, NameBuffer
from fastcrf.features.encoded import EncodedCorpus, Schema, Shard, unwrapped
from fastcrf.features.encoder import Encoder, check_collection, spare_buffer
from fastcrf.features.extractors.agreement import TokenSample
from fastcrf.features.extractors.base import FeatureExtractor, layout_of
from fastcrf.features.extractors.token_table import names_of
from fastcrf.features.labels import LabelNumbering, Labels, encode_labels
from fastcrf.features.vocabulary import MAX_FEATURES, Columns, FoldedColumns, Vocabulary
from fastcrf.kernels.csr import mark_zeros

SHARD_BYTES = 96 << 20
_PIECE_TOKENS = 1 << 16
_LEAST_BESIDE = 1 << 14  # names that are worth a thread
_LEAST_FILLED = 1 / 8  # of a block's cells. With fewer, entries take less time and memory
_NO_COLUMNS = np.zeros(0, np.int32)


def make_columns(n_features: Any) -> Columns:
    if n_features is None:
        return Vocabulary()
    if not (isinstance(n_features, numbers.Integral) and 1 <= int(n_features) <= MAX_FEATURES):
        raise ValueError(f"n_features must be an integer from 1 to 2**28, not {n_features!r}")
    return FoldedColumns(int(n_features))


class Builder:
    """Hashes sequences and keeps their arrays until they are taken."""

    def __init__(
        self,
        n_features: int | None,
        extractor: FeatureExtractor | None,
        n_threads: int,
        uses_block: bool = True,
    ) -> None:
        self.columns = make_columns(n_features)
        self.encoder = Encoder(extractor, uses_block=uses_block)
        self._numbering, self._sample = LabelNumbering(), TokenSample()
        self._n_threads, self._labelled, self._longest = n_threads, False, 0
        self._latest_block: tuple[tuple[bytes, ...], Array] = (), _NO_COLUMNS
        self._start_afresh()

    def _start_afresh(self) -> None:
        # A bytearray grows by realloc, which does not hold the old and the new copy at once.
        # The 8 bytes are the int64 0 that offsets start with.
        self._sequence_starts, self._token_starts = bytearray(8), bytearray(8)
        self._columns, self._values, self._labels = bytearray(), bytearray(), bytearray()
        # A shard's block has the columns of the first that is filled well enough.
        self._cells, self._block_columns = bytearray(), _NO_COLUMNS
        self._dtype: np.dtype[Any] = np.dtype(np.float32)

    @property
    def n_bytes(self) -> int:
        return len(self._token_starts) + len(self._columns) + len(self._values) + len(self._cells)

    def add(self, X: Any, y: Any) -> None:
        """Add sequences. y is None, lists of labels, or `Labels`."""
        first, first_index = len(self._sequence_starts) - 8, self.encoder.n_read
        if layout_of(self.encoder.extractor):
            check_collection(X, "X")
            X = self._sample.watching(X)
        for batch, found in self._looked_up(self.encoder.batches(X)):
            columns = self.columns.add(batch.names(), found)
            self._append(batch.tokens(columns, batch.block and self._columns_of(batch.block)))
        if y is not None:
            starts = np.frombuffer(self._sequence_starts[first:], np.int64)
            labels = (
                y if isinstance(y, Labels) else encode_labels(y, starts - starts[0], first_index)
            )
            self._labels += self._numbering.merge(labels).data
            self._labelled = True

    def _columns_of(self, block: BlockColumns) -> Array:
        if self._latest_block[0] != block.names:
            self._latest_block = block.names, self.columns.add(names_of(block.names))
        return self._latest_block[1]

    def _looked_up(self, batches: Iterator[NameBuffer]) -> Iterator[tuple[NameBuffer, Any]]:
        """Yield each batch with its `look_up`, made on another thread while the next is read."""
        task: Task[Any] | None = None
        with spare_buffer() as held:
            try:
                for batch in batches:
                    if task is not None:
                        yield held, task.result()
                    if self._n_threads > 1 and batch.n_entries >= _LEAST_BESIDE:
                        held.swap(batch)
                        task = Task(self.columns.look_up, held.names())
                    else:
                        task = None
                        yield batch, None
                if task is not None:
                    yield held, task.result()
            finally:
                if task is not None:
                    task.wait()

    def schema(self) -> Schema:
        labels = self._numbering.labels(np.zeros(0, np.int32)) if self._labelled else None
        extractor = self.encoder.extractor
        if extractor and extractor.layout:
            layout = extractor.layout._replace(longest=self._longest or None)
            extractor = extractor.with_layout(self._sample.recorded_in(layout))
        encoder = self.encoder
        return Schema(self.columns, labels, encoder.input_width, extractor, encoder.input_columns)

    def take(self) -> Shard:
        """Return what was added since the last call."""
        tokens = Tokens(
            np.frombuffer(self._sequence_starts, np.int64),
            np.frombuffer(self._token_starts, np.int64),
            np.frombuffer(self._columns, np.int32),
            np.frombuffer(self._values, np.float64),
        )
        if width := len(self._block_columns):
            cells = np.frombuffer(self._cells, self._dtype).reshape(-1, width)
            tokens = tokens._replace(dense=DenseBlock(self._block_columns, cells))
        ids = np.frombuffer(self._labels, np.int32) if self._labelled else None
        self._start_afresh()
        return Shard(tokens, ids)

    def corpus(self) -> EncodedCorpus:
        """Return all that was added."""
        return EncodedCorpus([self.take()], self.schema())

    def _append(self, batch: Tokens) -> None:
        """Append a batch. Values are stored only once one occurs that is neither 0 nor 1."""
        n_tokens, n_entries = len(self._token_starts) // 8 - 1, len(self._columns) // 4
        batch = self._with_cells_appended(batch, n_tokens)
        self._longest = int(np.diff(batch.sequence_starts).max(initial=self._longest))
        if mark_zeros(batch.columns, batch.values) or self._values:
            self._values += np.ones(n_entries - len(self._values) // 8).data
            self._values += batch.values.data
        self._columns += batch.columns.data
        self._sequence_starts += (batch.sequence_starts[1:] + n_tokens).data
        self._token_starts += (batch.token_starts[1:] + n_entries).data

    def _with_cells_appended(self, batch: Tokens, n_before: int) -> Tokens:
        """Append the batch's rows of the block. Return it with any other block as entries."""
        n_rows, dense = len(batch.token_starts) - 1, batch.dense
        if dense and not len(self._block_columns) and _is_filled(dense.values, n_before):
            self._block_columns, self._dtype = dense.columns, dense.values.dtype
            self._cells = bytearray(n_before * dense.values[0].nbytes)
        if dense is None or not np.array_equal(dense.columns, self._block_columns):
            self._cells += bytes(n_rows * len(self._block_columns) * self._dtype.itemsize)
            return as_entries(batch)
        if dense.values.itemsize > self._dtype.itemsize:
            wider = np.frombuffer(self._cells, self._dtype).astype(np.float64)
            self._cells, self._dtype = bytearray(wider.data), wider.dtype
        self._cells += dense.values.astype(self._dtype, copy=False).reshape(-1).data
        return batch


def _is_filled(cells: Array, n_empty_rows: int) -> bool:
    return np.count_nonzero(cells) > _LEAST_FILLED * (len(cells) + n_empty_rows) * cells.shape[1]


def in_pieces(X: Any, y: Any) -> Iterator[tuple[Any, Any]]:
    """Cut X and y into pieces, reading them side by side.

    Each piece of X is an iterator that fills the piece's list of labels as it goes, so the caller
    must exhaust it before looking at those labels.
    """
    check_collection(X, "X")
    check_collection(() if y is None else y, "y")
    sequences, labels, exhausted = iter(X), iter(() if y is None else y), object()

    def piece(first: Any, piece_labels: list[Any]) -> Iterator[Any]:
        size = 0
        for sequence in chain([first], sequences):
            yield sequence
            if (row := next(labels, exhausted)) is not exhausted:
                piece_labels.append(list(row) if isinstance(row, (list, Iterator)) else row)
            size += 1 + (len(sequence) if isinstance(sequence, (list, tuple, np.ndarray)) else 64)
            if size >= _PIECE_TOKENS:
                return

    for first in sequences:
        piece_labels: list[Any] = []
        yield piece(first, piece_labels), None if y is None else piece_labels
    yield [], None if y is None else labels  # surplus labels, for the caller to refuse


def as_corpus(
    X: Any,
    y: Any,
    n_features: int | None,
    extractor: FeatureExtractor | None,
    n_threads: int,
    uses_block: bool = True,
) -> EncodedCorpus:
    """Hash X unless it is a corpus already. Attach y, and hash into `n_features`, if given."""
    if not isinstance(corpus := unwrapped(X), EncodedCorpus):
        builder = Builder(n_features, extractor, n_threads, uses_block)
        builder.add(X, y)
        return builder.corpus()
    if not uses_block and any(shard.tokens.dense for shard in corpus.shards):
        corpus = replace(corpus, shards=[Shard(as_entries(t), ids) for t, ids in corpus.shards])
    if extractor is not None:
        corpus.check_extractor(extractor)
    if n_features is not None:
        corpus = corpus.in_columns(make_columns(n_features))
    return corpus if y is None else corpus.with_labels(encode_labels(y, corpus.starts))


def shards_of(builder: Builder, additions: Iterable[Any]) -> Iterator[Shard]:
    """Run through `additions`, each step of which adds to the builder, and yield the shards.

    A shard is taken whenever the builder holds SHARD_BYTES. There is always at least one.
    """
    is_first = True
    for _ in additions:
        if builder.n_bytes >= SHARD_BYTES:
            yield builder.take()
            is_first = False
    if (last := builder.take()).n_sequences or is_first:
        yield last
