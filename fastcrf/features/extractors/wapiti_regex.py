"""Wapiti's small regular expressions: on characters, as we read them, or on bytes, as it does."""

import functools
import re
import string
import sys
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

CLASSES: dict[str, Callable[[str], bool]] = {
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
    flags = bytes(map(CLASSES[letter], map(chr, range(min(last, sys.maxunicode) + 1))))
    return "".join(rf"\U{m.start():08x}-\U{m.end() - 1:08x}" for m in re.finditer(b"\1+", flags))


class Regex(NamedTuple):
    is_at_start: bool
    items: tuple[tuple[str, str], ...]  # an atom as it is written, and "", "?" or "*"
    is_at_end: bool


def parsed(source: str) -> Regex:
    position, items = int(source.startswith("^")), []
    while position < len(source):
        if (item := _ITEM.match(source, position)) is None:
            raise ValueError(
                f'"{source}" has a stray {source[position]}; escape it with a backslash'
            )
        items.append((item[1], item[2]))
        position = item.end()
    is_at_end = items[-1:] == [("$", "")]
    return Regex(source.startswith("^"), tuple(items[: len(items) - is_at_end]), is_at_end)


def is_class(atom: str) -> bool:
    return len(atom) == 2 and atom[1].isascii() and atom[1].lower() in CLASSES


def compile_regex(source: str) -> re.Pattern[str]:
    r"""Compile ``. \a \d \l \p \s \u \w ^ $ * ?``. As in Wapiti, ``*`` is lazy."""
    regex, translated = parsed(source), ""
    for atom, repeat in regex.items:
        if is_class(atom):
            translated += f"[{'^' * atom[1].isupper()}{_members(atom[1].lower())}]"
        else:
            translated += "." if atom == "." else re.escape(atom[-1])
        translated += "*?" if repeat == "*" else repeat
    return re.compile(r"\A" * regex.is_at_start + translated + r"\Z" * regex.is_at_end, re.DOTALL)


def _bytes_of(atom: str) -> frozenset[int]:
    if not is_class(atom):
        return frozenset(range(256) if atom == "." else [ord(atom[-1])])
    members = {ord(c) for c in string.printable if CLASSES[atom[1].lower()](c)}
    return frozenset(set(range(256)) - members if atom[1].isupper() else members)


def bytewise_search(source: str) -> Callable[[bytes], bytes | None]:
    """Return a search that finds just what Wapiti's does. Its classes have only ASCII.

    Wapiti counts the length of a match as it goes, and after a ? that led nowhere it takes back one
    byte, however many it had counted since. Its models hold those longer matches, so that is kept.
    """
    regex = parsed(source.encode(errors="surrogateescape").decode("latin-1"))
    items = [(_bytes_of(atom), repeat) for atom, repeat in regex.items]

    def match(cell: bytes, k: int, at: int, length: int) -> tuple[bool, int]:
        for members, repeat in items[k:]:
            k += 1
            while repeat == "*":
                if (rest := match(cell, k, at, length))[0]:
                    return rest
                if at == len(cell) or cell[at] not in members:
                    return False, length + 1
                at, length = at + 1, length + 1
            fits = at < len(cell) and cell[at] in members
            if not repeat:
                at, length = at + 1, length + 1
                if not fits:
                    return False, length
            elif fits:
                if (rest := match(cell, k, at + 1, length + 1))[0]:
                    return rest
                length = rest[1] - 1
        return at == len(cell) or not regex.is_at_end, length

    def search(cell: bytes) -> bytes | None:
        for start in range(1 if regex.is_at_start else len(cell) + 1):
            is_found, length = match(cell, 0, start, 0)
            if is_found:
                return cell[start : start + length]
        return None

    return search
