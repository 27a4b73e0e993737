"""Reads the labels of a semi-Markov model's training data as segments."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, locate, split_runs
from fastcrf.core.errors import (
    SequenceValueError,
)
from fastcrf.core.spans import SegmentLabels, are_segment_labels, spans_in
from fastcrf.core.spelling import letter_spelling, spelling_of
from fastcrf.features.encoded import EncodedCorpus
from fastcrf.features.labels import Labels
from fastcrf.predict.known import as_segments_write_them


def longest_span(y: Sequence[Sequence[Any]], max_length: int | None) -> int:
    """Return `max_length` having checked it, or if that is None, the longest span's length."""
    longest = 1
    for s, spans in enumerate(spans_in(y)):
        for start, end, kind in spans:
            longest = max(longest, end - start)
            if max_length is not None and longest > max_length:
                raise SequenceValueError(
                    s,
                    start,
                    f"the {kind} span that starts here has {longest} "
                    f"tokens, more than max_length={max_length}; raise it, or pass None",
                )
    return max_length or longest


def segment_labels(labels: Labels, starts: Array, max_length: int | None) -> tuple[Labels, int]:
    """Return the labels as the model writes them, and the greatest length of a segment.

    The classes then include every label that the model can write, whether or not the data has it.
    """
    if labels.ids.min(initial=0) < 0:
        raise SequenceValueError(
            *locate(starts, int((labels.ids < 0).argmax())), "SemiCRF needs every label"
        )
    if max_length != 1 and spelling_of(labels.classes).n_layers > 1:
        raise ValueError("SemiCRF cannot learn nested spans, as in B-LOC|I-ORG; use CRF")
    marked = are_segment_labels(labels.classes, max_length)
    tags = map(letter_spelling(labels.classes).tag, labels.classes)
    is_bare = spelling_of(labels.classes).style == "bare"
    odd = [
        j
        for j, tag in enumerate(tags)
        if tag is None or tag.kind == "O" or (is_bare and tag.role in "IE")
    ]
    if odd and (max_length != 1 or marked):
        raise SequenceValueError(
            *locate(starts, int((labels.ids == odd[0]).argmax())),
            f"SemiCRF needs labels such as B-PER, I-PER and O, not {labels.classes[odd[0]]!r}; "
            "fastcrf.relabel converts other ways to write spans",
        )
    if not marked:
        return labels, 1
    max_length = longest_span(split_runs(labels.per_token(), starts), max_length)
    written = as_segments_write_them(labels, starts, labels.classes)
    classes = tuple(SegmentLabels(written.classes).all_labels(max_length))
    return written._replace(classes=classes), max_length


def with_segment_labels(corpus: EncodedCorpus, max_length: int | None) -> tuple[EncodedCorpus, int]:
    assert corpus.labels is not None
    labels, max_length = segment_labels(corpus.labels, corpus.starts, max_length)
    return corpus.with_labels(labels), max_length


def input_scheme(given: EncodedCorpus, written: EncodedCorpus) -> str | None:
    """Return "IOB1" or "IOE1" if most spans got their B or E only from `with_segment_labels`."""

    def count(labels: Labels | None, role: str) -> int:
        assert labels is not None
        tags = map(letter_spelling(labels.classes).tag, labels.classes)
        has_role = np.array([tag is not None and tag.role == role for tag in tags])
        return int(np.count_nonzero(has_role[labels.ids]))

    unmarked = [2 * count(given.labels, role) < count(written.labels, role) for role in "BE"]
    return "IOB1" if unmarked[0] else "IOE1" if unmarked[1] else None
