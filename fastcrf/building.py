"""Gathers a corpus from pieces of X and y."""

import numbers
from typing import Any

import numpy as np

from fastcrf.features.encoder import Encoder
from fastcrf.features.labels import LabelNumbering, Labels, encode_labels
from fastcrf.features.recipe import Recipe
from fastcrf.features.vocabulary import MAX_FEATURES, Columns, FoldedColumns, Vocabulary
from fastcrf.kernels.tokens import Tokens


def make_columns(n_features: Any) -> Columns:
    if n_features is None:
        return Vocabulary()
    if not (isinstance(n_features, numbers.Integral) and 1 <= int(n_features) <= MAX_FEATURES):
        raise ValueError(f"n_features must be an integer from 1 to 2**28, not {n_features!r}")
    return FoldedColumns(int(n_features))


class Builder:
    """Hashes sequences and keeps their arrays until they are taken."""

    def __init__(self, n_features: int | None, recipe: Recipe | None, n_threads: int) -> None:
        self.columns, self.encoder = make_columns(n_features), Encoder(recipe)
        self.numbering = LabelNumbering()
        self._n_threads = n_threads
        self._start_afresh()

    def _start_afresh(self) -> None:
        # A bytearray grows by realloc, which does not hold the old and the new copy at once.
        self._sequence_starts, self._token_starts = bytearray(8), bytearray(8)
        self._columns, self._values, self._labels = bytearray(), bytearray(), bytearray()
        self._labelled = False

    @property
    def n_bytes(self) -> int:
        return len(self._token_starts) + len(self._columns) + len(self._values)

    def add(self, X: Any, y: Any) -> None:
        """Add sequences. y is None, lists of labels, or `Labels`."""
        first, first_index = len(self._sequence_starts) - 8, self.encoder.n_read
        for batch in self.encoder.batches(X):
            self._append(batch.tokens(self.columns.add(batch.names(), self._n_threads)))
        if y is not None:
            starts = np.frombuffer(self._sequence_starts[first:], np.int64)
            labels = (
                y if isinstance(y, Labels) else encode_labels(y, starts - starts[0], first_index)
            )
            self._labels += self.numbering.merge(labels).data
            self._labelled = True

    def take(self) -> tuple[Tokens, Labels | None]:
        """Return what was added since the last call."""
        tokens = Tokens(
            np.frombuffer(self._sequence_starts, np.int64),
            np.frombuffer(self._token_starts, np.int64),
            np.frombuffer(self._columns, np.int32),
            np.frombuffer(self._values, np.float64),
        )
        ids = np.frombuffer(self._labels, np.int32)
        labels = self.numbering.labels(ids) if self._labelled else None
        self._start_afresh()
        return tokens, labels

    def _append(self, batch: Tokens) -> None:
        """Append a batch, keeping values only from the first that is neither 0 nor 1."""
        n_tokens, n_entries = len(self._token_starts) // 8 - 1, len(self._columns) // 4
        zero = batch.values == 0
        if self._values or not np.all(zero | (batch.values == 1)):
            self._values += np.ones(n_entries - len(self._values) // 8).data
            self._values += batch.values.data
        self._columns += (batch.columns ^ -zero.astype(np.int32)).data
        self._sequence_starts += (batch.sequence_starts[1:] + n_tokens).data
        self._token_starts += (batch.token_starts[1:] + n_entries).data
