"""Wapiti's small regular expressions, translated to Python's."""

import functools
import re
import sys
import unicodedata
from collections.abc import Callable

_CLASSES: dict[str, Callable[[str], bool]] = {
    "a": str.isalpha,
    "d": str.isdecimal,
    "l": str.islower,
    "p": lambda character: unicodedata.category(character)[0] in "PS",  # as C's ispunct
    "s": str.isspace,
    "u": str.isupper,
    "w": str.isalnum,
}
_ITEM = re.compile(r"(\\.|[^\\*?])([*?]?)", re.DOTALL)


@functools.cache
def _members(letter: str) -> str:
    """Return a class's ranges, for use between brackets."""
    last = 0x323AF if letter in "aw" else 0x1FFFF  # no members lie beyond
    flags = bytes(map(_CLASSES[letter], map(chr, range(min(last, sys.maxunicode) + 1))))
    return "".join(rf"\U{m.start():08x}-\U{m.end() - 1:08x}" for m in re.finditer(b"\1+", flags))


def compile_regex(source: str) -> re.Pattern[str]:
    r"""Compile ``. \a \d \l \p \s \u \w ^ $ * ?``. As in Wapiti, ``*`` is lazy."""
    position = int(source.startswith("^"))
    translated = r"\A" * position
    while position < len(source):
        item = _ITEM.match(source, position)
        if item is None:
            raise ValueError(
                f'"{source}" has a stray {source[position]}; escape it with a backslash'
            )
        atom, position = item[1], item.end()
        if item[0] == "$" and position == len(source):
            translated += r"\Z"
        elif len(atom) == 2 and atom[1].lower() in _CLASSES:
            translated += f"[{'^' * atom[1].isupper()}{_members(atom[1].lower())}]"
        else:
            translated += "." if atom == "." else re.escape(atom[-1])
        translated += "*?" if item[2] == "*" else item[2]
    return re.compile(translated, re.DOTALL)
