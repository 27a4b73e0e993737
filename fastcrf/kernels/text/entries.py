"""Attributes before they are hashed."""

from typing import NamedTuple

from fastcrf.core.arrays import Array


class Entries(NamedTuple):
    """Whole sequences of (name, value) entries."""

    counts: Array  # how many sequences and tokens have been written
    sequence_starts: Array  # in tokens
    token_starts: Array  # in entries
    name_starts: Array  # in bytes of `text`
    text: Array  # the names in UTF-8, end to end
    values: Array  # per entry
