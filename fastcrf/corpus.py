"""Sequences hashed into CSR arrays. Pickles refer to this module by name: do not move it."""

from itertools import starmap
from typing import Any

import numpy as np

from fastcrf.core.arrays import int64_range, split_runs
from fastcrf.core.atomic import StrPath
from fastcrf.core.tokens import DenseBlock, Tokens
from fastcrf.features.building import Builder, as_corpus, in_pieces
from fastcrf.features.encoded import CorpusBase, EncodedCorpus, Schema, Shard
from fastcrf.features.extractors.factory import choose_extractor, extractor_from_spec
from fastcrf.features.labels import Label, Labels
from fastcrf.features.sources.coverage import sampled_coverage
from fastcrf.features.vocabulary import FoldedColumns, Vocabulary
from fastcrf.io.stored import corpus_folder
from fastcrf.jit.threads import thread_count

_PICKLE_VERSION = 2


class Corpus(CorpusBase):
    """Sequences whose features are hashed once, for use by many fits and predictions.

    Make one with `Corpus.build` or `Corpus.open`, and pass it wherever X goes. Indexing with a
    slice, an array of indices or a mask gives the corpus of those sequences, in memory, so
    scikit-learn's splitters can cut it.
    """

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
        client: Any = None,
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
        features : "text" or TextFeatures, optional
        template : str or path, optional
            As for `CRF`: X then holds raw tokens.
        client : dask.distributed.Client, optional
            Encode on this cluster. X is then a Dask bag of ``(x, y)`` pairs, `n_features` is
            needed, and `path` must be a folder that every worker sees.

        Returns
        -------
        Corpus
        """
        extractor, n_threads = choose_extractor(features, template), thread_count(None)
        if client is not None:
            from fastcrf.distributed import corpus_writer  # late: it imports asyncio

            if y is not None or path is None:
                raise ValueError("with a client, give a path, and put the labels in the bag, not y")
            corpus_writer.write_bag(path, X, n_features, extractor, client)
        elif path is not None:
            builder = Builder(n_features, extractor, n_threads)
            corpus_folder.write(path, builder, starmap(builder.add, in_pieces(X, y)))
        if path is None:
            encoded = as_corpus(X, y, n_features, extractor, n_threads)
        else:
            encoded = corpus_folder.read(path, is_fresh=True)
        sampled_coverage(extractor, X).warn()
        return cls(encoded)

    @classmethod
    def open(cls, path: StrPath) -> "Corpus":
        """Open a corpus on disk. Its shards are checked, and then mapped rather than loaded.

        Raises
        ------
        ValueError
            Naming the shard, if the corpus is half-written, damaged, or from a newer release.
        """
        return cls(corpus_folder.read(path))

    @property
    def shape(self) -> tuple[int]:
        """The number of sequences, as a 1-tuple."""
        return (len(self),)

    @property
    def y(self) -> list[list[Label]] | None:
        """The labels, as a list per sequence, or None."""
        labels = self._encoded.labels
        return None if labels is None else split_runs(labels.per_token(), self._encoded.starts)

    def __len__(self) -> int:
        return len(self._encoded)

    def __repr__(self) -> str:
        return f"<Corpus of {self._encoded.describe()}>"

    def __getitem__(self, key: Any) -> "Corpus":
        return Corpus(self._encoded.take(np.atleast_1d(int64_range(len(self))[key])))

    def __getstate__(self) -> dict[str, Any]:
        (columns, labels, width, extractor, titles), shards = (
            self._encoded.schema,
            self._encoded.shards,
        )
        blocks = [shard.tokens.dense and tuple(shard.tokens.dense) for shard in shards]
        return {
            "version": _PICKLE_VERSION if any(blocks) else 1,
            "shards": [(shard.tokens[:4], shard.labels) for shard in shards],
            "blocks": blocks,
            "input_columns": titles,
            "columns": tuple(columns.names) if isinstance(columns, Vocabulary) else columns.size,
            "labels": labels and (labels.classes, labels.sets),
            "input_width": width,
            "recipe": extractor and extractor.spec,
            "tables": dict(extractor.arrays) if extractor else {},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > _PICKLE_VERSION:
            raise ValueError("this Corpus was pickled by a newer fastcrf; upgrade to read it")
        # Copies: joblib hands over read-only maps of temporary files.
        shards, blocks = [], state.get("blocks", [None] * len(state["shards"]))
        for (arrays, ids), block in zip(state["shards"], blocks, strict=True):
            tokens = Tokens._make((*arrays, block and DenseBlock(*block))).copy()
            shards.append(Shard(tokens, None if ids is None else np.array(ids)))
        columns, labels = state["columns"], state["labels"]
        tables = {name: np.array(array) for name, array in state.get("tables", {}).items()}
        schema = Schema(
            FoldedColumns(columns)
            if isinstance(columns, int)
            else Vocabulary(*map(np.array, columns)),
            labels and Labels(labels[0], np.zeros(0, np.int32), labels[1]),
            state["input_width"],
            extractor_from_spec(state["recipe"], tables),
            state.get("input_columns"),
        )
        self._encoded = EncodedCorpus(shards, schema)
