"""A corpus as plain data: shards of arrays, and the schema that gives their numbers a meaning."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, int64_range, split_runs, starts_of
from fastcrf.core.concurrency import cached_attribute
from fastcrf.core.tokens import Tokens, concatenated, renumbered, take_sequences, used_columns
from fastcrf.features.extractors.base import FeatureExtractor
from fastcrf.features.input_columns import InputColumns
from fastcrf.features.labels import Labels, number_labels
from fastcrf.features.vocabulary import Columns, FoldedColumns, Vocabulary


class Shard(NamedTuple):
    tokens: Tokens
    labels: Array | None  # `Labels.ids`

    @property
    def n_sequences(self) -> int:
        return len(self.tokens.sequence_starts) - 1

    @property
    def n_tokens(self) -> int:
        return len(self.tokens.token_starts) - 1


class Schema(NamedTuple):
    columns: Columns
    labels: Labels | None  # without ids
    input_width: int | None  # the number of columns in X's matrices or raw tokens, if it is fixed
    extractor: FeatureExtractor | None
    input_columns: InputColumns | None = None  # of X's DataFrames


@dataclass(frozen=True, eq=False)
class EncodedCorpus:
    """What training and prediction read. The public `Corpus` wraps it."""

    shards: Sequence[Shard]
    schema: Schema
    folder: Path | None = None  # if it is on disk

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_attribute
    def starts(self) -> Array:
        """Where each sequence starts, in tokens."""
        return starts_of(np.concatenate([np.diff(s.tokens.sequence_starts) for s in self.shards]))

    @property
    def labels(self) -> Labels | None:
        labels, ids = self.schema.labels, [s.labels for s in self.shards if s.labels is not None]
        return labels and labels._replace(ids=ids[0] if len(ids) == 1 else np.concatenate(ids))

    def describe(self) -> str:
        n_columns = self.schema.columns.size
        return f"{len(self):,} sequences, {self.starts[-1]:,} tokens, {n_columns:,} attributes"

    def check_extractor(self, extractor: FeatureExtractor | None) -> None:
        """Refuse a model whose attributes are made in another way."""
        built_with = self.schema.extractor
        if (built_with and built_with.definition) != (extractor and extractor.definition):
            raise ValueError(
                "the corpus was built with other features or another template than the model's; "
                "build it again with the same, or pass the sequences themselves"
            )

    def tokens_in(self, columns: Columns) -> Iterator[Tokens]:
        """Yield each shard's tokens, renumbered to `columns`. Attributes not in those become -1."""
        current, shards = self.schema.columns, (shard.tokens for shard in self.shards)
        if isinstance(current, Vocabulary):
            found = None if current is columns else columns.find(current.hashes)
            if found is None or np.array_equal(found, int64_range(current.size)):
                return shards
            return (renumbered(tokens, found) for tokens in shards)
        if not isinstance(columns, FoldedColumns) or columns.size != current.size:
            raise ValueError(
                f"the corpus was folded with n_features={current.size}, and the model is not; "
                "build the corpus with the model's n_features, or without any"
            )
        return shards

    def in_columns(self, columns: Columns) -> "EncodedCorpus":
        pairs = zip(self.tokens_in(columns), self.shards, strict=True)
        shards = [Shard(tokens, shard.labels) for tokens, shard in pairs]
        return replace(self, shards=shards, schema=self.schema._replace(columns=columns))

    def with_labels(self, labels: Labels) -> "EncodedCorpus":
        pieces = split_runs(labels.ids, starts_of([shard.n_tokens for shard in self.shards]))
        shards = [
            shard._replace(labels=ids) for shard, ids in zip(self.shards, pieces, strict=True)
        ]
        return replace(
            self, shards=shards, schema=self.schema._replace(labels=labels.without_ids())
        )

    def renumbered(self) -> "EncodedCorpus":
        """Number the labels in order of appearance, dropping those that no token has."""
        if (labels := self.labels) is None:
            return self
        entries = labels.entries()
        kept, places = _by_first_appearance(labels.ids % len(entries), len(entries))
        fresh = number_labels([entries[k] for k in kept])
        return self.with_labels(fresh._replace(ids=fresh.ids[places[labels.ids]]))

    def emptied(self, kept: Array) -> "EncodedCorpus":
        """Remove the tokens of each sequence for which `kept` is false.

        The sequence stays, with length 0, so sequences, columns and labels keep their numbers.
        """
        shards, bounds = [], starts_of([shard.n_sequences for shard in self.shards])
        for shard, is_kept in zip(self.shards, split_runs(kept, bounds), strict=True):
            if not is_kept.all():
                starts = starts_of(np.diff(shard.tokens.sequence_starts) * is_kept)
                tokens, labels = _take(shard, np.flatnonzero(is_kept))
                shard = Shard(tokens._replace(sequence_starts=starts), labels)
            shards.append(shard)
        return replace(self, shards=shards)

    def take(self, picks: Array) -> "EncodedCorpus":
        """Return some sequences in memory, numbered as if they had been encoded alone."""
        (tokens, ids), columns = self._gather(picks), self.schema.columns
        if isinstance(columns, Vocabulary):
            kept, places = _by_first_appearance(used_columns(tokens), columns.size)
            tokens, columns = renumbered(tokens, places), columns.take(kept)
        return EncodedCorpus(
            [Shard(tokens, ids)], self.schema._replace(columns=columns)
        ).renumbered()

    def _gather(self, picks: Array) -> Shard:
        """Copy the picked sequences out of all shards into one, in the order of `picks`."""
        bounds = starts_of([shard.n_sequences for shard in self.shards])
        shard_ids = np.searchsorted(bounds, picks, side="right") - 1
        parts = [
            _take(shard, picks[shard_ids == k] - bounds[k]) for k, shard in enumerate(self.shards)
        ]
        if len(parts) == 1:
            return parts[0]
        ids = self.schema.labels and np.concatenate([part.labels for part in parts])
        by_shard = Shard(concatenated([part.tokens for part in parts]), ids)
        return _take(by_shard, np.argsort(np.argsort(shard_ids, kind="stable")))


class CorpusBase:
    """The base class of the public `Corpus`, for lower layers that may not import that."""

    def __init__(self, encoded: EncodedCorpus) -> None:
        self._encoded = encoded


def unwrapped(X: Any) -> Any:
    """Return the record behind a `Corpus`, and any other X as it is."""
    return X._encoded if isinstance(X, CorpusBase) else X  # noqa: SLF001


def _take(shard: Shard, picks: Array) -> Shard:
    tokens, picked_tokens = take_sequences(shard.tokens, picks)
    return Shard(tokens, None if shard.labels is None else shard.labels[picked_tokens])


def _by_first_appearance(ids: Array, n_ids: int) -> tuple[Array, Array]:
    """Return the distinct ids in order of appearance, and each id's place in that order."""
    first = np.full(n_ids, len(ids))
    np.minimum.at(first, ids, int64_range(len(ids)))
    kept = np.argsort(first)[: np.count_nonzero(first < len(ids))]
    places = np.zeros(n_ids, np.int32)
    places[kept] = int64_range(len(kept))
    return kept, places
