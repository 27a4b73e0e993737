"""From raw text to spans whose bounds are characters."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from itertools import pairwise
from typing import Any

from fastcrf.features.extractors.base import layout_of
from fastcrf.features.extractors.file_layout import FileLayout
from fastcrf.features.extractors.splitting import (
    Bounds,
    Split,
    check_split,
    cuts_in,
    located,
    split_for,
)
from fastcrf.features.extractors.tokeniser import token_bounds
from fastcrf.lattice.weights import Weights
from fastcrf.results import Span

_BATCH_TOKENS = 1 << 16


def _layout_for_words(weights: Weights) -> FileLayout:
    if (layout := layout_of(weights.extractor)) is None:
        raise ValueError(
            "this model does not make its own features, so it cannot take raw text; "
            "train one with features='text' or a template"
        )
    if (width := layout.n_inputs or weights.input_width or 1) > 1:
        raise ValueError(
            f"this model reads {width} columns, and raw text has only words; "
            "train one on the words alone (see --columns)"
        )
    return layout


def warn_of_other_tokens(layout: FileLayout, stacklevel: int = 1) -> None:
    """Warn if the model learnt from tokens that raw text will not be cut into."""
    if not layout.suits_raw_text:
        warnings.warn(
            f"only {layout.agreement:.0%} of the model's training tokens are cut as raw text is, "
            "so it may miss many spans; if they are words, train it with fastcrf train "
            "--retokenise, or else cut the text as they were, with extract(texts, tokeniser=...)",
            stacklevel=stacklevel + 1,
        )


def warn_of_long_text(layout: FileLayout, n_tokens: int, stacklevel: int = 1) -> bool:
    """Warn, and say so, if a text that is not split is far longer than any in training."""
    is_long = layout.longest is not None and n_tokens > 2 * layout.longest + 50
    if is_long:
        warnings.warn(
            f"a text has {n_tokens:,} tokens, and the longest in training had {layout.longest:,}, "
            'so spans may be missed or run across sentences; pass split="sentences" (--split '
            'sentences), "lines" or "paragraphs", or "none" to keep it whole',
            stacklevel=stacklevel + 1,
        )
    return is_long


def in_characters(spans: Iterable[Span], bounds: Bounds) -> list[Span]:
    return [Span(bounds[start][0], bounds[end - 1][1], *rest) for start, end, *rest in spans]


def extract_spans(
    texts: Any,
    tokeniser: Callable[[str], Any] | None,
    split: Split | None,
    weights: Weights,
    predict_spans: Callable[[Any], list[list[Span]]],
) -> list[list[Span]]:
    layout = _layout_for_words(weights)
    if hasattr(texts, "columns"):
        raise TypeError('texts is a table; pass its column of texts, as in frame["text"]')
    if isinstance(texts, (str, bytes, Mapping)) or not isinstance(texts, Iterable):
        raise TypeError(f"texts is a {type(texts).__name__}, not a list of strings; pass [text]")
    if tokeniser is None:
        warn_of_other_tokens(layout, stacklevel=3)
    elif not callable(tokeniser):
        raise TypeError(f"tokeniser must be a function such as str.split, not {tokeniser!r}")
    check_split(split)
    split = split_for(layout.split, split)
    found: list[list[Span]] = []
    pieces, words, n_tokens, longest = list[tuple[int, Bounds]](), list[list[str]](), 0, 0

    def tag_pieces() -> None:
        for (number, bounds), spans in zip(pieces, predict_spans(words), strict=True):
            found[number] += in_characters(spans, bounds)
        del pieces[:], words[:]

    for number, text in enumerate(texts):
        if not isinstance(text, str):
            raise TypeError(
                f"text {number} is a {type(text).__name__}, not a string; "
                'replace a missing one by "", and give lists of tokens to predict_spans'
            )
        if tokeniser is None:
            bounds = list(token_bounds(text, layout.tokeniser))
            tokens = [text[start:end] for start, end in bounds]
        else:
            given = located(tokeniser(text), text, f"text {number}", "tokeniser")
            bounds, tokens = [(start, end) for start, end, _ in given], [word for *_, word in given]
        found.append([])
        cuts = cuts_in(text, bounds, split, f"text {number}") if split else []
        for first, last in pairwise([0, *cuts, len(bounds)]):
            pieces.append((number, bounds[first:last]))
            words.append(tokens[first:last])
        n_tokens, longest = n_tokens + len(bounds), max(longest, len(bounds))
        if n_tokens >= _BATCH_TOKENS:
            tag_pieces()
            n_tokens = 0
    tag_pieces()
    if split is None:
        warn_of_long_text(layout, longest, stacklevel=3)
    return found
