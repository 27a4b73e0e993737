"""Finds listed names in runs of tokens, however the text was cut into tokens.

A name's key is a hash of its characters. A blank, or the end of a token, enters it only between two
letters or two digits. So "AT&T" matches the tokens AT, & and T, and a Thai name its words or its
characters, but "Iran" does not match I and ran. Stored models depend on the hash: it can never
change.
"""

from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, kernel

# A character's role. OTHER covers signs, and the letters of scripts that have no spaces.
OTHER, BLANK, MARK, LETTER, DIGIT = range(5)

_MULTIPLIER, _SHIFT, _SPACE = np.uint64(0x9E3779B97F4A7C15), np.uint64(29), ord(" ")
_EMPTY = np.uint64(1)  # the key of no characters
_MOST_TOKENS = 256  # in a match; it bounds the work at each token


class Characters(NamedTuple):
    """Strings end to end: string k is codes[starts[k]:starts[k + 1]]."""

    codes: Array
    roles: Array
    starts: Array


class NameTable(NamedTuple):
    keys: Array  # int64, sorted for `mark_names`
    # A Bloom filter with one hash, of a power of two of bytes. It has the key of each start of a
    # name that a token could end, so that a search stops as soon as no name goes on.
    prefixes: Array


@inline_step
def _mixed(key: np.uint64, code: int) -> np.uint64:
    key = (key ^ np.uint64(code)) * _MULTIPLIER
    return key ^ (key >> _SHIFT)


@inline_step
def _bit_of(table: NameTable, key: np.uint64) -> tuple[int, int]:
    """Return a key's byte in the filter, and its bit there."""
    place = np.int64(key) & (8 * len(table.prefixes) - 1)
    return int(place >> 3), int(1 << (place & 7))


@inline_step
def _extended(
    key: np.uint64, last_role: int, after_blank: bool, code: int, role: int
) -> tuple[np.uint64, int]:
    """Add a character that is no blank. A mark has the role of the character that it is on."""
    if after_blank and role == last_role and role >= LETTER:
        key = _mixed(key, _SPACE)
    return _mixed(key, code), last_role if role == MARK else role


@kernel
def enter_names(names: Characters, out: NameTable) -> None:
    """Write each name's key, and enter its starts in the filter."""
    for name in range(len(names.starts) - 1):
        key, last_role, after_blank = _EMPTY, OTHER, False
        for k in range(names.starts[name], names.starts[name + 1]):
            role = names.roles[k]
            if role != BLANK:
                if after_blank or role != last_role or role < LETTER:
                    byte, bit = _bit_of(out, key)
                    out.prefixes[byte] |= bit
                key, last_role = _extended(key, last_role, after_blank, names.codes[k], role)
            after_blank = role == BLANK
        byte, bit = _bit_of(out, key)
        out.prefixes[byte] |= bit
        out.keys[name] = np.int64(key)


@inline_step
def _place_of(keys: Array, key: np.int64) -> int:
    """Return where a key is among the sorted ones, or -1."""
    low, high = 0, len(keys) - 1
    while low < high:
        middle = (low + high) >> 1
        if keys[middle] < key:
            low = middle + 1
        else:
            high = middle
    return low if keys[low] == key else -1


@inline_step
def _longest_name(words: Characters, tokens: Array, table: NameTable) -> tuple[int, int]:
    """Return the longest name that these tokens start with, and its number of tokens or 0."""
    key, last_role, name, length = _EMPTY, OTHER, -1, 0
    for t in range(min(len(tokens), _MOST_TOKENS)):
        before, after_blank = key, True
        for k in range(words.starts[tokens[t]], words.starts[tokens[t] + 1]):
            role = words.roles[k]
            if role != BLANK:
                key, last_role = _extended(key, last_role, after_blank, words.codes[k], role)
            after_blank = role == BLANK
        byte, bit = _bit_of(table, key)
        if key == _EMPTY or not table.prefixes[byte] & bit:
            break
        # A name may have blank tokens inside it, but not at its end.
        found = _place_of(table.keys, np.int64(key))
        if found >= 0 and key != before:
            name, length = found, t + 1
    return name, length


@kernel
def mark_names(
    words: Characters, tokens: Array, starts: Array, table: NameTable, names: Array, places: Array
) -> None:
    """Match from the left, always the longest name. `tokens` has each token's word.

    Tokens in a match get its name, and a place: 0 alone, 1 first, 2 last or 3 inside.
    """
    for s in range(len(starts) - 1):
        first = starts[s]
        while first < starts[s + 1]:
            name, length = _longest_name(words, tokens[first : starts[s + 1]], table)
            for t in range(length):
                names[first + t], places[first + t] = name, (t < length - 1) + 2 * (t > 0)
            first += max(length, 1)
