"""Sequences hashed into CSR arrays."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from fastcrf.features.encoder import Encoder
from fastcrf.features.labels import Label, Labels, encode_labels
from fastcrf.features.recipe import Recipe
from fastcrf.features.recipes import recipe_from_spec
from fastcrf.features.vocabulary import MAX_FEATURES, Columns, FoldedColumns, Vocabulary
from fastcrf.kernels.arrays import Array, split_runs
from fastcrf.kernels.threads import thread_count
from fastcrf.kernels.tokens import Tokens, renumbered, take_sequences

_PICKLE_VERSION = 1


class Corpus:
    """Sequences whose features are hashed once, for use by many fits and predictions.

    Make one with `Corpus.build`, and pass it wherever X goes. Indexing with a slice, an array of
    indices or a mask gives the corpus of those sequences, so scikit-learn's splitters can cut it.
    """

    def __init__(
        self,
        tokens: Tokens,
        columns: Columns,
        labels: Labels | None,
        matrix_width: int | None,
        recipe: Recipe | None,
    ) -> None:
        self._tokens = tokens
        self._columns = columns
        self._labels = labels
        self._matrix_width = matrix_width
        self._recipe = recipe

    def _with(self, **parts: Any) -> "Corpus":
        """Return a corpus with some of the constructor's arguments replaced."""
        return Corpus(**{name[1:]: part for name, part in vars(self).items()} | parts)

    @classmethod
    def build(cls, X: Any, y: Any = None, *, n_features: int | None = None) -> "Corpus":
        """Hash sequences of token features.

        Parameters
        ----------
        X : iterable of sequences
            Each is a list with a dict or list of features per token, or a (tokens, features)
            NumPy or SciPy matrix.
        y : iterable of sequences, optional
            A string or integer label per token.
        n_features : int, optional
            Fold the hashes into this many columns, and keep no names. By default each attribute
            has a column of its own.

        Returns
        -------
        Corpus
        """
        return as_corpus(X, y, n_features, None, thread_count(None))

    @property
    def shape(self) -> tuple[int]:
        """The number of sequences, as a 1-tuple."""
        return (len(self),)

    @property
    def y(self) -> list[list[Label]] | None:
        """The labels, as a list per sequence, or None."""
        if self._labels is None:
            return None
        flat = np.array(self._labels.classes, object)[self._labels.ids].tolist()
        return split_runs(flat, self._tokens.sequence_starts)

    def __len__(self) -> int:
        return len(self._tokens.sequence_starts) - 1

    def __repr__(self) -> str:
        n_tokens = len(self._tokens.token_starts) - 1
        return f"<Corpus of {len(self)} sequences, {n_tokens} tokens, {self._columns.size} columns>"

    def __getitem__(self, key: Any) -> "Corpus":
        # Columns and labels are numbered afresh, as if these sequences had been built alone.
        picks = np.atleast_1d(np.arange(len(self))[key])
        tokens, picked_tokens = take_sequences(self._tokens, picks)
        columns, labels = self._columns, self._labels
        if isinstance(columns, Vocabulary):
            used = np.maximum(tokens.columns, ~tokens.columns)
            kept, new_numbers = _by_first_appearance(used, columns.size)
            tokens, columns = renumbered(tokens, new_numbers), columns.take(kept)
        if labels is not None:
            ids = labels.ids[picked_tokens]
            kept, new_numbers = _by_first_appearance(ids, len(labels.classes))
            labels = Labels(tuple(labels.classes[k] for k in kept), new_numbers[ids])
        return self._with(tokens=tokens, columns=columns, labels=labels)

    def __getstate__(self) -> dict[str, Any]:
        columns = self._columns
        return {
            "version": _PICKLE_VERSION,
            "tokens": tuple(self._tokens),
            "columns": tuple(columns.names) if isinstance(columns, Vocabulary) else columns.size,
            "labels": self._labels and tuple(self._labels),
            "matrix_width": self._matrix_width,
            "recipe": self._recipe and self._recipe.spec,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _PICKLE_VERSION:
            raise ValueError("this Corpus was pickled by a newer fastcrf; upgrade to read it")
        columns, labels = state["columns"], state["labels"]
        # Copies: joblib hands over read-only maps, for which Numba would compile anew.
        self._tokens = Tokens(*map(np.array, state["tokens"]))
        self._labels = labels and Labels(labels[0], np.array(labels[1]))
        self._matrix_width = state["matrix_width"]
        self._recipe = recipe_from_spec(state["recipe"])
        folded = isinstance(columns, int)
        self._columns = FoldedColumns(columns) if folded else Vocabulary(*map(np.array, columns))


def as_corpus(
    X: Any, y: Any, n_features: int | None, recipe: Recipe | None, n_threads: int
) -> Corpus:
    """Hash X unless it is a corpus already. Attach y if given, and fold if asked."""
    if n_features is not None and not (
        isinstance(n_features, numbers.Integral) and 1 <= int(n_features) <= MAX_FEATURES
    ):
        raise ValueError(f"n_features must be an integer from 1 to 2**28, not {n_features!r}")
    columns: Columns = Vocabulary() if n_features is None else FoldedColumns(int(n_features))
    if isinstance(X, Corpus):
        if recipe is not None:
            check_recipe(X, recipe)
        tokens, labels, width, recipe = X._tokens, X._labels, X._matrix_width, X._recipe
        if n_features is None:
            columns = X._columns
        else:
            tokens = tokens_in(X, columns)
    else:
        encoder = Encoder()
        batches = (recipe or encoder).batches(X)
        tokens = _join(batch.tokens(columns.add(batch.names(), n_threads)) for batch in batches)
        labels, width = None, encoder.matrix_width
    if y is not None:
        labels = encode_labels(y, tokens.sequence_starts)
    return Corpus(tokens, columns, labels, width, recipe)


def check_recipe(corpus: Corpus, recipe: Recipe | None) -> None:
    """Refuse a corpus whose attributes were made in another way."""
    if (corpus._recipe and corpus._recipe.spec) != (recipe and recipe.spec):
        raise ValueError(
            "the corpus was built with other features or another template than the model's; "
            "build it again with the same"
        )


def tokens_in(corpus: Corpus, columns: Columns) -> Tokens:
    """Return a corpus's tokens in other columns. Attributes that those lack add nothing."""
    own, tokens = corpus._columns, corpus._tokens
    if own is columns:
        return tokens
    if isinstance(own, Vocabulary):
        return renumbered(tokens, columns.find(own.hashes))
    if not isinstance(columns, FoldedColumns) or columns.size != own.size:
        raise ValueError(
            f"the corpus was folded with n_features={own.size}, and the model is not; "
            "build the corpus with the model's n_features, or without any"
        )
    return tokens


def _by_first_appearance(ids: Array, n_ids: int) -> tuple[Array, Array]:
    """Return the distinct ids in order of appearance, and each id's place in that order."""
    first = np.full(n_ids, len(ids))
    np.minimum.at(first, ids, np.arange(len(ids)))
    kept = np.argsort(first)[: np.count_nonzero(first < len(ids))]
    places = np.zeros(n_ids, np.int32)
    places[kept] = np.arange(len(kept))
    return kept, places


def _join(batches: Iterable[Tokens]) -> Tokens:
    """Concatenate batches, keeping values only if some are neither 0 nor 1."""
    # A bytearray grows by realloc, which does not hold the old and the new copy at once.
    sequence_starts, token_starts = bytearray(8), bytearray(8)
    columns, values = bytearray(), bytearray()
    for batch in batches:
        n_tokens, n_entries = len(token_starts) // 8 - 1, len(columns) // 4
        zero = batch.values == 0
        if values or not np.all(zero | (batch.values == 1)):
            values += np.ones(n_entries - len(values) // 8).data
            values += batch.values.data
        columns += (batch.columns ^ -zero.astype(np.int32)).data
        sequence_starts += (batch.sequence_starts[1:] + n_tokens).data
        token_starts += (batch.token_starts[1:] + n_entries).data
    return Tokens(
        np.frombuffer(sequence_starts, np.int64),
        np.frombuffer(token_starts, np.int64),
        np.frombuffer(columns, np.int32),
        np.frombuffer(values, np.float64),
    )
