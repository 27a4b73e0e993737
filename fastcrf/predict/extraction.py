"""From raw text to spans whose bounds are characters."""

import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fastcrf.features.extractors.base import layout_of
from fastcrf.features.extractors.file_layout import FileLayout
from fastcrf.features.extractors.tokeniser import token_bounds
from fastcrf.lattice.weights import Weights
from fastcrf.results import Span

_BATCH_TOKENS = 1 << 16

Bounds = Sequence[tuple[int, int]]  # of each token, in characters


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


def in_characters(spans: Iterable[Span], bounds: Bounds) -> list[Span]:
    return [Span(bounds[start][0], bounds[end - 1][1], *rest) for start, end, *rest in spans]


def extract_spans(
    texts: Any,
    tokeniser: Callable[[str], Any] | None,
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
    found: list[list[Span]] = []
    words, bounds, n_tokens = list[list[str]](), list[Bounds](), 0
    for number, text in enumerate(texts):
        if not isinstance(text, str):
            raise TypeError(
                f"text {number} is a {type(text).__name__}, not a string; "
                'replace a missing one by "", and give lists of tokens to predict_spans'
            )
        if tokeniser is None:
            bounds.append(list(token_bounds(text, layout.tokeniser)))
            words.append([text[start:end] for start, end in bounds[-1]])
        else:
            located = _located(tokeniser(text), text, number)
            bounds.append([(start, end) for start, end, _ in located])
            words.append([word for _, _, word in located])
        n_tokens += len(bounds[-1])
        if n_tokens >= _BATCH_TOKENS:
            found += map(in_characters, predict_spans(words), bounds)
            words, bounds, n_tokens = [], [], 0
    return found + list(map(in_characters, predict_spans(words), bounds))


def _located(tokens: Any, text: str, number: int) -> list[tuple[int, int, str]]:
    """Return the start, end and word of each token that a user's tokeniser has made."""
    if isinstance(tokens, str) or not isinstance(tokens, Iterable):
        raise TypeError(f"tokeniser must return a list of tokens, not a {type(tokens).__name__}")
    located, at = [], 0
    for t, token in enumerate(tokens):
        plain = token.tolist() if isinstance(token, np.ndarray) else token
        match getattr(plain, "text", plain):  # spaCy's tokens have that
            case str(word) if bounds := _next_place(word, text, at):
                located.append((*bounds, word))
            case (int() | np.integer() as a, int() | np.integer() as b) if (
                at <= a <= b <= len(text)
            ):
                located.append((int(a), int(b), text[a:b]))
            case _:
                raise ValueError(
                    f"text {number}, token {t}: {token!r} is not in the text after offset {at}; "
                    "have the tokeniser return words as they stand there, or (start, end) pairs"
                )
        at = located[-1][1]
    return located


def _next_place(word: str, text: str, at: int) -> tuple[int, int] | None:
    if "_" not in word.strip("_") and " " not in word.strip():
        start = text.find(word, at)
        return (start, start + len(word)) if start >= 0 else None
    # Segmenters join the parts of a word, as in Hà_Nội.
    pattern = re.compile(r"[_\s]+".join(map(re.escape, re.split("[_ ]+", word))))
    return match.span() if (match := pattern.search(text, at)) else None
