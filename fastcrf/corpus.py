"""Sequences hashed into CSR arrays."""

import functools
from collections.abc import Iterator, Sequence
from itertools import starmap
from pathlib import Path
from typing import Any

import numpy as np

from fastcrf.building import Builder, in_pieces, make_columns, write_shards
from fastcrf.features.labels import Label, Labels, encode_labels, number_labels
from fastcrf.features.recipe import Recipe
from fastcrf.features.recipes import recipe_from_spec
from fastcrf.features.shards import Schema, Shard
from fastcrf.features.vocabulary import Columns, FoldedColumns, Vocabulary
from fastcrf.io import corpus_folder
from fastcrf.io.atomic import StrPath
from fastcrf.kernels.arrays import Array, split_runs, starts_of
from fastcrf.kernels.threads import thread_count
from fastcrf.kernels.tokens import Tokens, concatenated, renumbered, take_sequences
from fastcrf.recipe_choice import choose_recipe

_PICKLE_VERSION = 1


class Corpus:
    """Sequences whose features are hashed once, for use by many fits and predictions.

    Make one with `Corpus.build` or `Corpus.open`, and pass it wherever X goes. Indexing with a
    slice, an array of indices or a mask gives the corpus of those sequences, in memory, so
    scikit-learn's splitters can cut it.
    """

    def __init__(self, shards: Sequence[Shard], schema: Schema, folder: Path | None = None) -> None:
        self._shards, self._schema, self._folder = shards, schema, folder

    @classmethod
    def build(
        cls,
        X: Any,
        y: Any = None,
        path: StrPath | None = None,
        *,
        n_features: int | None = None,
        features: Any = None,
        template: Any = None,
    ) -> "Corpus":
        """Hash sequences of token features.

        Parameters
        ----------
        X : iterable of sequences
            Each is a list with a dict or list of features per token, or a (tokens, features)
            NumPy or SciPy matrix.
        y : iterable of sequences, optional
            A string or integer label per token; None or a set of labels where it is not known.
        path : str or path, optional
            A folder to write the corpus to. X and y are then read once, side by side, and only a
            shard at a time is in memory. A corpus that is there is replaced when this one is whole.
        n_features : int, optional
            Fold the hashes into this many columns, and keep no names. By default each attribute
            has a column of its own.
        features : "text", optional
        template : str or path, optional
            As for `CRF`: X then holds raw tokens.

        Returns
        -------
        Corpus
        """
        recipe, n_threads = choose_recipe(features, template), thread_count(None)
        if path is None:
            return as_corpus(X, y, n_features, recipe, n_threads)
        builder = Builder(n_features, recipe, n_threads)
        write_shards(path, builder, starmap(builder.add, in_pieces(X, y)))
        return cls.open(path)

    @classmethod
    def open(cls, path: StrPath) -> "Corpus":
        """Open a corpus on disk. Its shards are checked, and then mapped rather than loaded.

        Raises
        ------
        ValueError
            Naming the shard, if the corpus is half-written, damaged, or from a newer release.
        """
        return cls(*corpus_folder.read(path), Path(path).absolute())

    @property
    def shape(self) -> tuple[int]:
        """The number of sequences, as a 1-tuple."""
        return (len(self),)

    @property
    def y(self) -> list[list[Label]] | None:
        """The labels, as a list per sequence, or None."""
        return None if self._labels is None else split_runs(self._labels.per_token(), self._starts)

    @functools.cached_property
    def _starts(self) -> Array:
        """Where each sequence starts, in tokens."""
        return starts_of(np.concatenate([np.diff(s.tokens.sequence_starts) for s in self._shards]))

    @property
    def _labels(self) -> Labels | None:
        labels, ids = self._schema.labels, [s.labels for s in self._shards if s.labels is not None]
        return labels and labels._replace(ids=ids[0] if len(ids) == 1 else np.concatenate(ids))

    def _with_labels(self, labels: Labels) -> "Corpus":
        pieces = split_runs(labels.ids, starts_of([shard.n_tokens for shard in self._shards]))
        shards = [
            shard._replace(labels=ids) for shard, ids in zip(self._shards, pieces, strict=True)
        ]
        return Corpus(shards, self._schema._replace(labels=labels.without_ids()), self._folder)

    def _in_columns(self, columns: Columns) -> "Corpus":
        pairs = zip(tokens_in(self, columns), self._shards, strict=True)
        shards = [Shard(tokens, shard.labels) for tokens, shard in pairs]
        return Corpus(shards, self._schema._replace(columns=columns), self._folder)

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __repr__(self) -> str:
        return f"<Corpus of {describe(self)}>"

    def __getitem__(self, key: Any) -> "Corpus":
        # Columns and labels are numbered afresh, as if these sequences had been built alone.
        tokens, ids = self._gather(np.atleast_1d(np.arange(len(self))[key]))
        columns = self._schema.columns
        if isinstance(columns, Vocabulary):
            used = np.maximum(tokens.columns, ~tokens.columns)
            kept, places = _by_first_appearance(used, columns.size)
            tokens, columns = renumbered(tokens, places), columns.take(kept)
        return Corpus([Shard(tokens, ids)], self._schema._replace(columns=columns))._renumbered()

    def _renumbered(self) -> "Corpus":
        """Number the labels in order of appearance, dropping those that no token has."""
        if (labels := self._labels) is None:
            return self
        entries = labels.entries()
        kept, places = _by_first_appearance(labels.ids % len(entries), len(entries))
        fresh = number_labels([entries[k] for k in kept])
        return self._with_labels(fresh._replace(ids=fresh.ids[places[labels.ids]]))

    def _emptied(self, kept: Array) -> "Corpus":
        """Take the tokens out of all but some sequences. Every number keeps its meaning."""
        shards, bounds = [], starts_of([shard.n_sequences for shard in self._shards])
        for shard, own in zip(self._shards, split_runs(kept, bounds), strict=True):
            if not own.all():
                starts = starts_of(np.diff(shard.tokens.sequence_starts) * own)
                tokens, labels = _take(shard, np.flatnonzero(own))
                shard = Shard(tokens._replace(sequence_starts=starts), labels)
            shards.append(shard)
        return Corpus(shards, self._schema, self._folder)

    def _gather(self, picks: Array) -> Shard:
        bounds = starts_of([shard.n_sequences for shard in self._shards])
        homes = np.searchsorted(bounds, picks, side="right") - 1
        parts = [
            _take(shard, picks[homes == k] - bounds[k]) for k, shard in enumerate(self._shards)
        ]
        if len(parts) == 1:
            return parts[0]
        ids = self._schema.labels and np.concatenate([part.labels for part in parts])
        by_shard = Shard(concatenated([part.tokens for part in parts]), ids)
        return _take(by_shard, np.argsort(np.argsort(homes, kind="stable")))

    def __getstate__(self) -> dict[str, Any]:
        columns, labels, width, recipe = self._schema
        return {
            "version": _PICKLE_VERSION,
            "shards": [(tuple(shard.tokens), shard.labels) for shard in self._shards],
            "columns": tuple(columns.names) if isinstance(columns, Vocabulary) else columns.size,
            "labels": labels and (labels.classes, labels.sets),
            "input_width": width,
            "recipe": recipe and recipe.spec,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _PICKLE_VERSION:
            raise ValueError("this Corpus was pickled by a newer fastcrf; upgrade to read it")
        # Copies: joblib hands over read-only maps, for which Numba would compile anew.
        shards = [
            Shard(Tokens(*map(np.array, tokens)), None if ids is None else np.array(ids))
            for tokens, ids in state["shards"]
        ]
        columns, labels = state["columns"], state["labels"]
        schema = Schema(
            FoldedColumns(columns)
            if isinstance(columns, int)
            else Vocabulary(*map(np.array, columns)),
            labels and Labels(labels[0], np.zeros(0, np.int32), labels[1]),
            state["input_width"],
            recipe_from_spec(state["recipe"]),
        )
        Corpus.__init__(self, shards, schema)


def describe(corpus: Corpus) -> str:
    n_columns = corpus._schema.columns.size
    return f"{len(corpus):,} sequences, {corpus._starts[-1]:,} tokens, {n_columns:,} attributes"


def as_corpus(
    X: Any, y: Any, n_features: int | None, recipe: Recipe | None, n_threads: int
) -> Corpus:
    """Hash X unless it is a corpus already. Attach y if given, and fold if asked."""
    if not isinstance(X, Corpus):
        builder = Builder(n_features, recipe, n_threads)
        builder.add(X, y)
        return Corpus([builder.take()], builder.schema())
    if recipe is not None:
        check_recipe(X, recipe)
    if n_features is not None:
        X = X._in_columns(make_columns(n_features))
    return X if y is None else X._with_labels(encode_labels(y, X._starts))


def check_recipe(corpus: Corpus, recipe: Recipe | None) -> None:
    """Refuse a corpus whose attributes were made in another way."""
    own = corpus._schema.recipe
    if (own and own.definition) != (recipe and recipe.definition):
        raise ValueError(
            "the corpus was built with other features or another template than the model's; "
            "build it again with the same, or pass the sequences themselves"
        )


def tokens_in(corpus: Corpus, columns: Columns) -> Iterator[Tokens]:
    """Yield each shard's tokens in other columns. Attributes that those lack add nothing."""
    own, shards = corpus._schema.columns, (shard.tokens for shard in corpus._shards)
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
