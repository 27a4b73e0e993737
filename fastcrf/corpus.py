"""Sequences hashed into CSR arrays."""

from typing import Any

import numpy as np

from fastcrf.building import Builder, make_columns
from fastcrf.features.labels import Label, LabelNumbering, Labels, encode_labels
from fastcrf.features.recipe import Recipe
from fastcrf.features.recipes import recipe_from_spec
from fastcrf.features.vocabulary import Columns, FoldedColumns, Vocabulary
from fastcrf.kernels.arrays import Array, split_runs
from fastcrf.kernels.threads import thread_count
from fastcrf.kernels.tokens import Tokens, renumbered, take_sequences
from fastcrf.recipe_choice import choose_recipe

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
        input_width: int | None,
        recipe: Recipe | None,
    ) -> None:
        self._tokens = tokens
        self._columns = columns
        self._labels = labels
        self._input_width = input_width
        self._recipe = recipe

    def _with(self, **parts: Any) -> "Corpus":
        """Return a corpus with some of the constructor's arguments replaced."""
        return Corpus(**{name[1:]: part for name, part in vars(self).items()} | parts)

    @classmethod
    def build(
        cls,
        X: Any,
        y: Any = None,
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
            A string or integer label per token.
        n_features : int, optional
            Fold the hashes into this many columns, and keep no names. By default each attribute
            has a column of its own.
        features, template : optional
            As for `CRF`: X then holds raw tokens.

        Returns
        -------
        Corpus
        """
        return as_corpus(X, y, n_features, choose_recipe(features, template), thread_count(None))

    @property
    def shape(self) -> tuple[int]:
        """The number of sequences, as a 1-tuple."""
        return (len(self),)

    @property
    def y(self) -> list[list[Label]] | None:
        """The labels, as a list per sequence, or None."""
        if self._labels is None:
            return None
        return split_runs(self._labels.per_token(), self._tokens.sequence_starts)

    def __len__(self) -> int:
        return len(self._tokens.sequence_starts) - 1

    def __repr__(self) -> str:
        n_tokens = len(self._tokens.token_starts) - 1
        return f"<Corpus of {len(self):,} sequences, {n_tokens:,} tokens, {self._columns.size:,} attributes>"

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
            "input_width": self._input_width,
            "recipe": self._recipe and self._recipe.spec,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _PICKLE_VERSION:
            raise ValueError("this Corpus was pickled by a newer fastcrf; upgrade to read it")
        columns, labels = state["columns"], state["labels"]
        # Copies: joblib hands over read-only maps, for which Numba would compile anew.
        self._tokens = Tokens(*map(np.array, state["tokens"]))
        self._labels = labels and Labels(labels[0], np.array(labels[1]))
        self._input_width = state["input_width"]
        self._recipe = recipe_from_spec(state["recipe"])
        folded = isinstance(columns, int)
        self._columns = FoldedColumns(columns) if folded else Vocabulary(*map(np.array, columns))


def as_corpus(
    X: Any, y: Any, n_features: int | None, recipe: Recipe | None, n_threads: int
) -> Corpus:
    """Hash X unless it is a corpus already. Attach y if given, and fold if asked."""
    if not isinstance(X, Corpus):
        builder = Builder(n_features, recipe, n_threads)
        builder.add(X, y)
        return corpus_from(builder)
    if recipe is not None:
        check_recipe(X, recipe)
    if n_features is not None:
        columns = make_columns(n_features)
        X = X._with(tokens=tokens_in(X, columns), columns=columns)
    if y is not None:
        labels, numbering = encode_labels(y, X._tokens.sequence_starts), LabelNumbering()
        X = X._with(labels=numbering.labels(numbering.merge(labels)))
    return X


def corpus_from(builder: Builder) -> Corpus:
    tokens, labels = builder.take()
    return Corpus(tokens, builder.columns, labels, builder.encoder.width, builder.encoder.recipe)


def check_recipe(corpus: Corpus, recipe: Recipe | None) -> None:
    """Refuse a corpus whose attributes were made in another way."""
    if (corpus._recipe and corpus._recipe.definition) != (recipe and recipe.definition):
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
