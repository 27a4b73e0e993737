"""Cuts raw text in any script into tokens.

Saved models name the tokeniser by version. A version must never change: add one instead.
"""

import re
import unicodedata
from collections.abc import Callable, Iterator

ORDINARY, FINE, AT_BLANKS = VERSIONS = 1, 2, 3

# The patterns are compiled on first use: every model's loading imports this module.

# Scripts that are written without spaces between words.
_UNSPACED = (
    "[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u1950-\u19df\u1a20-\u1aaf\u1b00-\u1b7f"  # Thai, ...
    "\u3005-\u3007\u3021-\u303c\u3040-\u312f\u31a0-\u31ff\uff66-\uff9d"  # kana, bopomofo
    "\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff\ua000-\ua4cf\ua980-\ua9df]"  # Han, Yi, Java
)
# What belongs to the character before it, beside marks: a soft hyphen, the non-joiner, halfwidth
# voicing marks, skin tones and the tags of flags.
_ATTACHED = "[\u00ad\u200c\uff9e\uff9f\U0001f3fb-\U0001f3ff\U000e0020-\U000e007f]"

# _TOKENS are matched against a copy of the text in which each character is replaced by its class:
#   A capital, a other letter, d digit, u letter without spaces, m mark, j joiner, f half a flag,
#   s other sign, a blank, or one of . , : - &
_INSIDE = r"[Aadmj]|(?<=d)[.,:](?=d)|(?<=[Aa])\.(?=aa)|(?<=A)&(?=A)"  # 1,234.5, a.org and AT&T
_SINGLE = r"(?:ff|[^ j])m*(?:js?m*)*"  # one character, a flag, or emoji that are joined
_TOKENS = {
    ORDINARY: (
        r"(?:Am*\.){2,}|(?:AA\.){2}|Am*\.(?= A)"  # U.S., EE.UU. and an initial
        rf"|[Ad](?:{_INSIDE}|-(?=[Ad]))*"  # Jean-Luc and F-16 are whole, and York-based is not
        rf"|a(?:{_INSIDE})*"
        rf"|\.{{2,}}|{_SINGLE}"
    ),
    FINE: rf"[Aa][Aamj]*|d[dm]*|{_SINGLE}",  # 3x400m is 3, x, 400 and m
    AT_BLANKS: "[^ ]+",
}


class _Symbols(dict[int, str]):
    """A table for `str.translate` that classifies each character when it is first seen."""

    def __init__(self, classify: Callable[[str], str]) -> None:
        self._classify = classify

    def __missing__(self, code: int) -> str:
        self[code] = symbol = self._classify(chr(code))
        return symbol


def _symbol(character: str) -> str:
    category = unicodedata.category(character)
    if character in ".,:-&":
        return character
    if character == "\u200d":
        return "j"
    if category[0] == "M" or re.match(_ATTACHED, character):
        return "m"
    if category[0] == "Z" or category in ("Cc", "Cf", "Cs"):
        return " "
    if "\U0001f1e6" <= character <= "\U0001f1ff":
        return "f"
    if category == "Nd":
        return "d"
    if category[0] not in "LN":
        return "s"
    return "u" if re.match(_UNSPACED, character) else "A" if category == "Lu" else "a"


def _fine_symbol(character: str) -> str:
    """Korean joins particles to names, so each syllable is a token, composed or not."""
    if "\uac00" <= character <= "\ud7a3" or "\u1100" <= character <= "\u115f":
        return "u"
    return "m" if "\u1160" <= character <= "\u11ff" else _symbol(character)


_SYMBOLS = {
    ORDINARY: _Symbols(_symbol),
    FINE: _Symbols(_fine_symbol),
    AT_BLANKS: _Symbols(lambda c: " " if c.isspace() else "s"),
}


def symbols_of(text: str, version: int) -> str:
    """Replace each character by its class."""
    return text.translate(_SYMBOLS[version])


def token_bounds(text: str, version: int = ORDINARY) -> Iterator[tuple[int, int]]:
    """Yield each token's start and end, in characters."""
    return map(re.Match.span, re.finditer(_TOKENS[version], symbols_of(text, version)))


def is_one_token(word: str, version: int) -> bool:
    """Say if a word is left whole. It is tried before a capital, as an initial would stand."""
    if word.isascii() and word.isalpha():
        return True
    return next(token_bounds(word + " A", version)) == (0, len(word))
