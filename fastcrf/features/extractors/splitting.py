"""Cuts a document into the pieces that are tagged by themselves: lines, paragraphs or sentences.

A piece reaches to the start of the next, so that no token is lost between two.
"""

import re
import unicodedata
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

Split = str | Callable[[str], Any]
Bounds = Sequence[tuple[int, int]]  # of each token, in characters

NO_SPLIT, BY_FUNCTION = "none", "function"  # a model stores the second in place of a user's own
_LINE_END = "(?:\r\n|\r(?!\n)|[\n\v\f\x85\u2028\u2029])"
_PARAGRAPH_END = f"{_LINE_END}[ \t]*{_LINE_END}|\u2029"
# The library keeps a quotation whole, even one that never ends, so it is not shown the marks.
_HIDDEN = dict.fromkeys(map(ord, '"“”„«»\u2018()[]\r\n'), " ")


def _after(pattern: str, text: str) -> list[int]:
    return [match.end() for match in re.finditer(pattern, text)]


def _sentence_starts(text: str) -> Iterator[int]:
    """A paragraph ends a sentence, and a line does not, since text is often wrapped."""
    from sentencex import get_sentence_boundaries

    starts = [0, *_after(_PARAGRAPH_END, text), len(text)]
    for first, end in pairwise(starts):
        shown = text[first:end].translate(_HIDDEN).encode(errors="replace").decode()
        for sentence in get_sentence_boundaries("en", shown):
            yield _with_opening_marks(text, first + sentence["start_index"], first)


def _with_opening_marks(text: str, start: int, floor: int) -> int:
    for at in range(start - 1, floor - 1, -1):
        is_straight = text[at] == '"' and at + 1 == start and text[at - 1].isspace()
        if is_straight or unicodedata.category(text[at]) in ("Ps", "Pi"):
            start = at
        elif not text[at].isspace():
            break
    return start


_STARTS: dict[str, Callable[[str], Iterable[int]]] = {
    "lines": lambda text: _after(_LINE_END, text),
    "paragraphs": lambda text: _after(_PARAGRAPH_END, text),
    "sentences": _sentence_starts,
    NO_SPLIT: lambda text: (),
}
SPLITS = tuple(_STARTS)


def check_split(split: Any) -> None:
    if not (split is None or callable(split) or (isinstance(split, str) and split in SPLITS)):
        raise ValueError(f"split must be one of {', '.join(SPLITS)}, or a function, not {split!r}")


def name_of(split: Split | None) -> str | None:
    """Return what a model stores."""
    return BY_FUNCTION if callable(split) else split


def split_for(stored: str | None, given: Split | None) -> Split | None:
    """Return how to split a text for a model: as the user says, or else as in training."""
    if given is None and stored == BY_FUNCTION:
        raise ValueError(
            "the model's training texts were split by a function, which it cannot store; pass that "
            f"as split= in Python, or choose one of {', '.join(SPLITS)} with split= or --split"
        )
    return given or stored


def cuts_in(text: str, bounds: Bounds, split: Split, place: str) -> list[int]:
    """Return the tokens that start a piece, but for the first. `place` is for errors."""
    if callable(split):
        starts: Iterable[int] = (
            start for start, _, _ in located(split(text), text, place, "split")
        )
    else:
        starts = _STARTS[split](text)
    return sorted({bisect_left(bounds, (start, 0)) for start in starts} - {0, len(bounds)})


def located(tokens: Any, text: str, place: str, role: str) -> list[tuple[int, int, str]]:
    """Return the bounds and text of each part that a user's "tokeniser" or "split" gave."""
    if isinstance(tokens, str) or not isinstance(tokens, Iterable):
        raise TypeError(
            f"{role} must return a list of tokens or pieces, not a {type(tokens).__name__}"
        )
    found, at, noun = [], 0, "token" if role == "tokeniser" else "piece"
    for t, token in enumerate(tokens):
        plain = token.tolist() if isinstance(token, np.ndarray) else token
        match getattr(plain, "text", plain):  # spaCy's tokens have that
            case str(word) if bounds := _next_place(word, text, at):
                found.append((*bounds, word))
            case (int() | np.integer() as a, int() | np.integer() as b) if (
                at <= a <= b <= len(text)
            ):
                found.append((int(a), int(b), text[a:b]))
            case _:
                raise ValueError(
                    f"{place}, {noun} {t}: {token!r} is not in the text after offset {at}; "
                    f"have the {role} return {noun}s as they stand there, or (start, end) pairs"
                )
        at = found[-1][1]
    return found


def _next_place(word: str, text: str, at: int) -> tuple[int, int] | None:
    if " " in word.strip() and (start := text.find(word, at, at + len(word) + 100)) >= 0:
        return start, start + len(word)
    if "_" not in word.strip("_") and " " not in word.strip():
        start = text.find(word, at)
        return (start, start + len(word)) if start >= 0 else None
    # Segmenters join the parts of a word, as in Hà_Nội.
    pattern = re.compile(r"[_\s]+".join(map(re.escape, re.split("[_ ]+", word))))
    return match.span() if (match := pattern.search(text, at)) else None
