"""Reads the labels of a semi-Markov model's training data as segments."""

from collections.abc import Sequence
from typing import Any

from fastcrf.core.arrays import Array, split_runs
from fastcrf.core.spans import SegmentLabels, are_span_labels, find_spans, parse_tag
from fastcrf.features.encoded import EncodedCorpus
from fastcrf.features.labels import Labels, place
from fastcrf.predict.known import as_segments_write_them


def longest_span(y: Sequence[Sequence[Any]], max_length: int | None) -> int:
    """Return `max_length` having checked it, or if that is None, the longest span's length."""
    longest = 1
    for s, labels in enumerate(y):
        for start, end, kind in find_spans(labels):
            longest = max(longest, end - start)
            if max_length is not None and longest > max_length:
                raise ValueError(
                    f"sequence {s}, token {start}: the {kind} span that starts here has {longest} "
                    f"tokens, more than max_length={max_length}; raise it, or pass None"
                )
    return max_length or longest


def segment_labels(labels: Labels, starts: Array, max_length: int | None) -> tuple[Labels, int]:
    """Return the labels as the model writes them, with all that it can, and the longest segment."""
    if labels.ids.min(initial=0) < 0:
        raise ValueError(
            f"{place(starts, int((labels.ids < 0).argmax()))}: SemiCRF needs every label"
        )
    odd = [label for label in labels.classes if parse_tag(label) is None or str(label)[2:] == "O"]
    if odd and (max_length != 1 or are_span_labels(labels.classes)):
        raise ValueError(f"SemiCRF needs labels such as B-PER, I-PER and O, not {odd[0]!r}")
    if not are_span_labels(labels.classes):
        return labels, 1
    max_length = longest_span(split_runs(labels.per_token(), starts), max_length)
    written = as_segments_write_them(labels, starts, labels.classes)
    return written._replace(
        classes=tuple(SegmentLabels(written.classes).all_labels(max_length))
    ), max_length


def with_segment_labels(corpus: EncodedCorpus, max_length: int | None) -> tuple[EncodedCorpus, int]:
    assert corpus.labels is not None
    labels, max_length = segment_labels(corpus.labels, corpus.starts, max_length)
    return corpus.with_labels(labels), max_length
