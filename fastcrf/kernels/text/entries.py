"""Attributes before they are hashed."""

from typing import NamedTuple

from fastcrf.core.arrays import Array


class Entries(NamedTuple):
    """Whole sequences of (name, value) entries."""

    counts: Array  # sequences and tokens filled; the `starts` arrays tell the rest
    sequence_starts: Array
    token_starts: Array
    name_starts: Array
    text: Array
    values: Array
