"""A corpus as plain data: shards of arrays, and the schema that gives their numbers a meaning."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, split_runs, starts_of
from fastcrf.core.tokens import Tokens, concatenated, renumbered, take_sequences
from fastcrf.features.extractors.base import FeatureExtractor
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
    input_width: int | None
    extractor: FeatureExtractor | None


@dataclass(frozen=True, eq=False)
class EncodedCorpus:
    """What training and prediction read. `Corpus` is its public face."""

    shards: Sequence[Shard]
    schema: Schema
    folder: Path | None = None  # if it is on disk

    def __len__(self) -> int:
        return len(self.starts) - 1

    @functools.cached_property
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
        own = self.schema.extractor
        if (own and own.definition) != (extractor and extractor.definition):
            raise ValueError(
                "the corpus was built with other features or another template than the model's; "
                "build it again with the same, or pass the sequences themselves"
            )

    def tokens_in(self, columns: Columns) -> Iterator[Tokens]:
        """Yield each shard's tokens in other columns. Attributes that those lack add nothing."""
        own, shards = self.schema.columns, (shard.tokens for shard in self.shards)
        if isinstance(own, Vocabulary):
            found = None if own is columns else columns.find(own.hashes)
            if found is None or np.array_equal(found, np.arange(own.size)):
                return shards
            return (renumbered(tokens, found) for tokens in shards)
        if not isinstance(columns, FoldedColumns) or columns.size != own.size:
            raise ValueError(
                f"the corpus was folded with n_features={own.size}, and the model is not; "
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
        """Take the tokens out of all but some sequences. Every number keeps its meaning."""
        shards, bounds = [], starts_of([shard.n_sequences for shard in self.shards])
        for shard, own in zip(self.shards, split_runs(kept, bounds), strict=True):
            if not own.all():
                starts = starts_of(np.diff(shard.tokens.sequence_starts) * own)
                tokens, labels = _take(shard, np.flatnonzero(own))
                shard = Shard(tokens._replace(sequence_starts=starts), labels)
            shards.append(shard)
        return replace(self, shards=shards)

    def take(self, picks: Array) -> "EncodedCorpus":
        """Return some sequences in memory, numbered as if they had been encoded alone."""
        (tokens, ids), columns = self._gather(picks), self.schema.columns
        if isinstance(columns, Vocabulary):
            used = np.maximum(tokens.columns, ~tokens.columns)
            kept, places = _by_first_appearance(used, columns.size)
            tokens, columns = renumbered(tokens, places), columns.take(kept)
        return EncodedCorpus(
            [Shard(tokens, ids)], self.schema._replace(columns=columns)
        ).renumbered()

    def _gather(self, picks: Array) -> Shard:
        bounds = starts_of([shard.n_sequences for shard in self.shards])
        homes = np.searchsorted(bounds, picks, side="right") - 1
        parts = [_take(shard, picks[homes == k] - bounds[k]) for k, shard in enumerate(self.shards)]
        if len(parts) == 1:
            return parts[0]
        ids = self.schema.labels and np.concatenate([part.labels for part in parts])
        by_shard = Shard(concatenated([part.tokens for part in parts]), ids)
        return _take(by_shard, np.argsort(np.argsort(homes, kind="stable")))


class CorpusFace:
    """The base of the public `Corpus`, by which the layers below it know one."""

    def __init__(self, encoded: EncodedCorpus) -> None:
        self._encoded = encoded


def unwrapped(X: Any) -> Any:
    """Return the record behind a `Corpus`, and any other X as it is."""
    return X._encoded if isinstance(X, CorpusFace) else X  # noqa: SLF001


def _take(shard: Shard, picks: Array) -> Shard:
    tokens, picked_tokens = take_sequences(shard.tokens, picks)
    return Shard(tokens, None if shard.labels is None else shard.labels[picked_tokens])


def _by_first_appearance(ids: Array, n_ids: int) -> tuple[Array, Array]:
    """Return the distinct ids in order of appearance, and each id's place in that order."""
    first = np.full(n_ids, len(ids))
    np.minimum.at(first, ids, np.arange(len(ids)))
    kept = np.argsort(first)[: np.count_nonzero(first < len(ids))]
    places = np.zeros(n_ids, np.int32)
    places[kept] = np.arange(len(kept))
    return kept, places
