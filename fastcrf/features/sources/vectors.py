"""Word vectors, as the nearest few classes that k-means finds among them.

Classes do as well as the numbers themselves, and keep the features sparse and the model small.
"""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, int64_range
from fastcrf.core.concurrency import no_fork
from fastcrf.core.progress import Progress
from fastcrf.features.extractors.patterns import Pattern
from fastcrf.features.extractors.token_table import Distinct, Table, names_of, spans_of
from fastcrf.features.sources.base import FeatureSource
from fastcrf.features.sources.rows import in_utf8_or, is_path
from fastcrf.features.sources.vector_files import VectorBatch, file_batches, mapping_batches
from fastcrf.features.sources.word_index import keys_of, rows_of_forms, sorted_keys
from fastcrf.kernels.text.expansion import ABSENT

MOST_WORDS = 500_000  # published files have the most frequent words first
_SAMPLE_NUMBERS = 30_000_000  # the classes are found among the first words, up to so many numbers
_N_CLASSES, _N_NEAREST = (64, 256, 1024), 3
_WORDS_PER_CLASS = 4  # at least, so a small vocabulary gets fewer classes
_N_VIEWS = len(_N_CLASSES) * _N_NEAREST
_ROWS_AT_ONCE = 4096


class Vectors(FeatureSource):
    """The arrays are the words' sorted `keys`, and their `classes` as nine uint16 each."""

    kind, least_coverage = "vectors", 0.05

    def __init__(self, settings: dict[str, Any], arrays: dict[str, Array]) -> None:
        super().__init__(settings, arrays)
        self._keys = self._array("keys", np.int64)
        packed = self._array("classes", np.uint8, 2 * _N_VIEWS * len(self._keys))
        self._classes = packed.view("<u2").reshape(-1, _N_VIEWS)
        self._require(len(self._keys) and self._classes.max() < max(_N_CLASSES))
        text, starts = names_of([*(b"%d" % number for number in range(max(_N_CLASSES))), b"?"])
        self._text, self._spans = text.tobytes(), spans_of(starts)

    @classmethod
    def read(cls, source: Any, encoding: str | None, progress: Progress) -> "Vectors":
        if not is_path(source):
            return cls._of(mapping_batches(source), "vectors", progress)
        return in_utf8_or(
            encoding,
            lambda chosen: cls._of(file_batches(source, chosen, encoding), str(source), progress),
        )

    @classmethod
    def _of(cls, batches: Iterator[VectorBatch], name: str, progress: Progress) -> "Vectors":
        """Find the classes among the first words. Later vectors are classified as they come."""
        batches, sample, n_numbers = _usable(batches, name, progress), [], 0
        while n_numbers < _SAMPLE_NUMBERS and (batch := next(batches, None)):
            sample.append(batch)
            n_numbers += batch.vectors.size
        if not sample:
            raise ValueError(f"{name} holds no vectors, or only zeros")
        centres = _centres(np.concatenate([batch.vectors for batch in sample]), name, progress)
        keys, classes = [], []
        for words, vectors in itertools.chain(sample, batches):
            keys.append(keys_of(words))
            classes.append(np.hstack([_nearest(vectors, level) for level in centres]))
        kept, firsts = sorted_keys(np.concatenate(keys))
        progress.finish(f"{name}: kept {len(kept):,} words")
        packed = np.concatenate(classes)[firsts].view(np.uint8).ravel()
        return cls({}, {"keys": kept, "classes": packed})

    def describe(self) -> str:
        return f"{len(self._keys):,} words kept"

    def patterns(self) -> list[Pattern]:
        """A word has its nearest classes under one name, and its neighbours their very nearest."""
        return [
            self._pattern(f"vector{n_classes}", level * _N_NEAREST + rank, offset)
            for level, n_classes in enumerate(_N_CLASSES)
            for rank, offset in (*((rank, 0) for rank in range(_N_NEAREST)), (0, -1), (0, 1))
        ]

    def views(self, table: Table, words: Distinct) -> tuple[bytes, Array]:
        rows = self._rows(words[0])
        spans = self._spans[self._classes[rows]]
        spans[rows < 0] = 0, ABSENT
        spans[rows < 0, 0] = self._spans[-1]
        return self._text, spans.take(words[1], axis=0)

    def covers(self, table: Table, words: Distinct) -> Array:
        return (self._rows(words[0]) >= 0)[words[1]]

    def _rows(self, words: list[str]) -> Array:
        """Return the row of each word, or else of its lower or title case, or else -1."""
        rows = rows_of_forms(self._keys, words)
        return rows[int64_range(len(rows)), np.argmax(rows >= 0, axis=1)]


def _usable(batches: Iterator[VectorBatch], name: str, progress: Progress) -> Iterator[VectorBatch]:
    """Scale vectors to unit length, drop those that are all 0, and stop after `MOST_WORDS`."""
    n_words = 0
    for words, vectors in batches:
        lengths = np.linalg.norm(vectors.astype(np.float64), axis=1)
        nonzero = np.flatnonzero(lengths)
        if len(kept := nonzero[: MOST_WORDS - n_words]):
            scaled = (vectors[kept] / lengths[kept, np.newaxis]).astype(np.float32)
            yield VectorBatch([words[k] for k in kept.tolist()], scaled)
        if len(kept) < len(nonzero):
            warnings.warn(
                f"{name}: only the first {MOST_WORDS:,} words are kept; "
                "put the most frequent ones first, if they are not",
                stacklevel=1,
            )
            return
        n_words += len(kept)
        progress.show(f"{name}: read {n_words:,} words")


def _centres(vectors: Array, name: str, progress: Progress) -> list[Array]:
    """Mini-batch k-means gives the same classes on any number of threads, unlike the plain one."""
    from sklearn.cluster import MiniBatchKMeans  # late: tagging does not need scikit-learn

    found = []
    for most in _N_CLASSES:
        n_classes = max(1, min(most, len(vectors) // _WORDS_PER_CLASS))
        progress.show(f"{name}: finding {n_classes:,} classes among {len(vectors):,} words")
        search = MiniBatchKMeans(
            n_classes,
            n_init=1,
            max_iter=5,
            batch_size=_ROWS_AT_ONCE,
            max_no_improvement=None,
            compute_labels=False,
            random_state=0,
        )
        found.append(search.fit(vectors).cluster_centers_)
    return found


def _nearest(vectors: Array, centres: Array) -> Array:
    """Return each vector's nearest centres, the nearest first."""
    # |v - c|^2 = |v|^2 - 2 (v.c - |c|^2 / 2), so the nearest has the largest bracket.
    with no_fork:
        closeness = vectors @ centres.T - np.square(centres).sum(axis=1) / 2
    nearest = np.empty((len(vectors), _N_NEAREST), "<u2")
    for rank in range(_N_NEAREST):
        nearest[:, rank] = closeness.argmax(axis=1)
        closeness[int64_range(len(vectors)), nearest[:, rank]] = -np.inf
    return nearest
