"""The built-in features for text in any script.

Saved models name these by version. Version 1 must never change: add a version instead. Version 2 is
version 1 and the attributes of some feature sources, each of which has its own version.
"""

import functools
import itertools
import unicodedata
from collections.abc import Callable, Iterable, Sequence

from fastcrf.features.extractors.base import PatternExtractor
from fastcrf.features.extractors.file_layout import FileLayout
from fastcrf.features.extractors.patterns import Column, Pattern, Patterns, Read, window
from fastcrf.features.sources.base import FeatureSource

_AFFIXES = (1, 2, 3, 4)
_VIEWS = ["word", "lower", "shape", "case"]
_VIEWS += [f"{end}{size}" for end in ("prefix", "suffix") for size in _AFFIXES]

# For each view of the word: one feature per tuple, which joins the view at those token offsets.
_WORD_WINDOWS: dict[str, list[tuple[int, ...]]] = {
    "word": [(-1,), (0,), (1,)],
    "lower": [*((at,) for at in range(-3, 4)), *((at, at + 1) for at in range(-2, 2))],
    "shape": [(-1,), (0,), (1,)],
    "case": [(-1, 0), (0, 1), (-2, -1, 0), (0, 1, 2)],
    **{view: [(0,)] for view in _VIEWS[4:]},
    "suffix3": [(-1,), (0,), (1,)],
}
# For further columns: every unigram, bigram and trigram within two tokens of the current one.
_COLUMN_WINDOWS = [tuple(range(at, at + n)) for n in (1, 2, 3) for at in range(-2, 4 - n)]


@functools.cache
def _symbol(character: str) -> str:
    """Return a character's class: X, x, d, the initials of a script without case, or itself."""
    category = unicodedata.category(character)
    if category in ("Lo", "Lm"):
        return unicodedata.name(character, "?")[:2].title()
    classes = {"Lu": "X", "Lt": "X", "Ll": "x", "Nd": "d", "So": "*"}
    return "" if category[0] == "M" or category == "Cf" else classes.get(category, character)


def _letters(word: str) -> list[str] | str:
    """Split a word so that marks, such as Indic vowel signs, stay with their letters."""
    if word.isascii():
        return word
    letters = [""]
    for character in word:
        if letters[-1] and _symbol(character):
            letters.append("")
        letters[-1] += character
    return letters


_ASCII_SYMBOLS = {code: _symbol(chr(code)) for code in range(128)}


def _word_views(cell: str) -> list[str | None]:
    """Return the views of a word, in the order of _VIEWS."""
    if cell.isascii():  # a faster way to the same result
        word, lower = cell, cell.lower()
        classes: Iterable[str] = cell.translate(_ASCII_SYMBOLS)
    else:
        word = unicodedata.normalize("NFC", cell)
        lower = unicodedata.normalize("NFC", word.casefold())
        classes = filter(None, map(_symbol, word))
    symbols = [symbol for symbol, _ in itertools.groupby(classes)]
    letters = _letters(lower)
    size, join = len(letters), str if isinstance(letters, str) else "".join
    prefixes = [join(letters[:n]) if size >= n else None for n in _AFFIXES]
    suffixes = [join(letters[-n:]) if size >= n else None for n in _AFFIXES]
    return [word, lower, "".join(symbols[:8]), "".join(symbols[:2]), *prefixes, *suffixes]


def _composed(cell: str) -> list[str]:
    return [unicodedata.normalize("NFC", cell)]


@functools.cache
def _patterns(width: int) -> Patterns:
    word, patterns = Column(0, _word_views), list[Pattern]([["bias"]])
    for view, windows in _WORD_WINDOWS.items():
        for offsets in windows:
            patterns.append(window(view, [Read(word, _VIEWS.index(view), at) for at in offsets]))
    for index in range(1, width):
        column, name = Column(index, _composed), f"column{index}"
        patterns += [window(name, [Read(column, 0, at) for at in w]) for w in _COLUMN_WINDOWS]
        for at in (-1, 1):
            reads = [Read(word, _VIEWS.index("lower"), 0), Read(column, 0, at)]
            patterns.append(window(f"lower+{name}", reads))
    return Patterns(patterns)


class TextExtractor(PatternExtractor):
    """Word, case, shape, affixes and context of column 0, and n-grams of further columns."""

    def __init__(
        self, layout: FileLayout | None = None, sources: Sequence[FeatureSource] = ()
    ) -> None:
        self.layout, self.sources = layout or FileLayout(), tuple(sources)
        self.spec = {"kind": "text", "version": 1, **self.layout.spec}
        if sources:
            self.spec |= {"version": 2, "sources": [source.spec for source in sources]}
        self.arrays = {
            f"source{number}_{name}": array
            for number, source in enumerate(sources)
            for name, array in source.arrays.items()
        }
        self._by_width: dict[int, Patterns] = {}

    def patterns(self, width: int, check_width: Callable[[int], None]) -> Patterns:
        check_width(width)
        built_in = _patterns(width)
        if self.sources and width not in self._by_width:
            added = [pattern for source in self.sources for pattern in source.patterns()]
            self._by_width[width] = built_in.others([*built_in.patterns, *added])
        return self._by_width.get(width, built_in)
