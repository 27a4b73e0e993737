"""From raw text to spans whose bounds are characters."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from fastcrf.features.extractors.base import PatternExtractor
from fastcrf.features.extractors.tokeniser import token_bounds
from fastcrf.lattice.weights import Weights
from fastcrf.results import Span

_BATCH_TOKENS = 1 << 16

Bounds = Sequence[tuple[int, int]]  # of each token, in characters


def check_takes_words(weights: Weights) -> None:
    extractor = weights.extractor
    if not isinstance(extractor, PatternExtractor):
        raise ValueError(
            "this model does not make its own features, so it cannot take raw text; "
            "train one with features='text' or a template"
        )
    if (width := extractor.layout.n_inputs or weights.input_width or 1) > 1:
        raise ValueError(
            f"this model reads {width} columns, and raw text has only words; "
            "train one on the words alone (see --columns)"
        )


def in_characters(spans: Iterable[Span], bounds: Bounds) -> list[Span]:
    return [Span(bounds[start][0], bounds[end - 1][1], *rest) for start, end, *rest in spans]


def extract_spans(
    texts: Any, weights: Weights, predict_spans: Callable[[Any], list[list[Span]]]
) -> list[list[Span]]:
    check_takes_words(weights)
    if isinstance(texts, (str, bytes, Mapping)) or not isinstance(texts, Iterable):
        raise TypeError(f"texts is a {type(texts).__name__}, not a list of strings; pass [text]")
    found: list[list[Span]] = []
    words, bounds, n_tokens = list[list[str]](), list[Bounds](), 0
    for number, text in enumerate(texts):
        if not isinstance(text, str):
            raise TypeError(
                f"text {number} is a {type(text).__name__}, not a string; "
                "predict_spans takes lists of tokens"
            )
        bounds.append(list(token_bounds(text)))
        words.append([text[start:end] for start, end in bounds[-1]])
        n_tokens += len(bounds[-1])
        if n_tokens >= _BATCH_TOKENS:
            found += map(in_characters, predict_spans(words), bounds)
            words, bounds, n_tokens = [], [], 0
    return found + list(map(in_characters, predict_spans(words), bounds))
