"""Hashes labelled batches into a corpus, which remembers their files and lines for errors."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fastcrf.core.spans import TokenSpan
from fastcrf.features.building import Builder
from fastcrf.features.encoded import EncodedCorpus
from fastcrf.features.extractors.base import FeatureExtractor, layout_of
from fastcrf.features.extractors.token_table import Table
from fastcrf.features.labels import Label
from fastcrf.io.data.batch import Batch, Origin, locating_errors
from fastcrf.jit.threads import thread_count

# A label column with more distinct values is refused: it probably holds words.
MAX_FILE_LABELS = 2000


class FileCorpus(NamedTuple):
    """An encoded corpus, and where its sequences stand in the files that it was read from."""

    corpus: EncodedCorpus
    weights: list[float] | None  # per sequence
    origins: list[Origin]
    documents: list[int]  # per sequence, a number for its text; empty if none was split
    annotated: list[list[TokenSpan]] | None  # per sequence, if that is wanted and all are texts

    def locating_errors(self) -> contextlib.AbstractContextManager[None]:
        """Turn an error about a sequence and token into one about the file and line."""
        return locating_errors(lambda: self.origins, 0, ValueError)


def non_empty(batches: Iterable[Batch]) -> Iterator[Batch]:
    return (batch for batch in batches if len(batch.lines))


def add_batches(builder: Builder, batches: Iterable[Batch]) -> Iterator[Batch]:
    """Add labelled batches to a builder, yielding each when it is in."""
    layout, seen = layout_of(builder.encoder.extractor), set[Label]()
    for batch in non_empty(batches):
        X, labels = batch.X, batch.gold()
        if (X.width if isinstance(X, Table) else None) != (layout and layout.n_inputs):
            raise batch.error("the columns here differ from those of the first training file")
        new = [number for number, label in enumerate(labels.classes) if label not in seen]
        if len(seen) + len(new) > MAX_FILE_LABELS:
            too_many = new[MAX_FILE_LABELS - len(seen)]
            raise batch.error(
                f"the label column has over {MAX_FILE_LABELS:,} distinct values, such as "
                f"{labels.classes[too_many]!r}; if those are words, choose another with "
                "--label-column",
                int((labels.ids == too_many).argmax()),
            )
        seen.update(labels.classes)
        with batch.locating_errors(builder.encoder.n_read):
            builder.add(X, labels)
        yield batch


def read_corpus(
    batches: Iterable[Batch],
    extractor: FeatureExtractor | None,
    n_features: int | None,
    n_jobs: int | None,
    is_scored: bool = False,
) -> FileCorpus:
    builder, weights = Builder(n_features, extractor, thread_count(n_jobs)), []
    origins, is_continued, annotated = [], list[bool](), list[list[TokenSpan]]()
    for batch in add_batches(builder, batches):
        weights += batch.sample_weight or [1.0] * (len(batch.starts) - 1)
        origins.append(batch.origin)
        is_continued += (
            [raw.is_continued for raw in batch.texts]
            if batch.texts
            else [False] * (len(batch.starts) - 1)
        )
        annotated += [raw.token_spans() for raw in batch.texts or ()] if is_scored else ()
    documents = np.cumsum(np.logical_not(is_continued)).tolist() if any(is_continued) else []
    is_whole = len(annotated) == len(weights)
    return FileCorpus(
        builder.corpus(), weights, origins, documents, annotated if is_whole else None
    )
