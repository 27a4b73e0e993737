"""Sequences of tokens as CSR arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, starts_of, take_runs


class Tokens(NamedTuple):
    """A token's entries are (column, value) pairs.

    An entry with a negative column adds nothing to a score. A corpus stores column c with the
    value 0 as ``~c``, which is -1 - c. Such an entry still creates a weight in training, and a
    corpus whose values are all 0 or 1 needs no array of values.
    """

    sequence_starts: Array  # int64, in tokens
    token_starts: Array  # int64, in entries
    columns: Array  # int32
    values: Array  # float64, or empty if all are 1


def take_sequences(tokens: Tokens, picks: Array) -> tuple[Tokens, Array]:
    """Return the picked sequences, and the indices of their tokens."""
    sequence_starts, picked_tokens = take_runs(tokens.sequence_starts, picks)
    token_starts, entries = take_runs(tokens.token_starts, picked_tokens)
    values = tokens.values[entries] if len(tokens.values) else tokens.values
    return Tokens(sequence_starts, token_starts, tokens.columns[entries], values), picked_tokens


def slice_tokens(tokens: Tokens, first: int, last: int) -> Tokens:
    """Return tokens first..last - 1 as one sequence, without copying their entries."""
    starts = tokens.token_starts[first : last + 1]
    entries = slice(starts[0], starts[-1])
    whole = np.array((0, last - first), np.int64)
    return Tokens(whole, starts - starts[0], tokens.columns[entries], tokens.values[entries])


def slice_sequences(tokens: Tokens, first: int, last: int) -> Tokens:
    """Return sequences first..last - 1, without copying their entries."""
    starts = tokens.sequence_starts[first : last + 1]
    return slice_tokens(tokens, starts[0], starts[-1])._replace(sequence_starts=starts - starts[0])


def concatenated(parts: Sequence[Tokens]) -> Tokens:
    values = [part.values for part in parts]
    if any(map(len, values)):
        values = [part.values if len(part.values) else np.ones(len(part.columns)) for part in parts]
    return Tokens(
        starts_of(np.concatenate([np.diff(part.sequence_starts) for part in parts])),
        starts_of(np.concatenate([np.diff(part.token_starts) for part in parts])),
        np.concatenate([part.columns for part in parts]),
        np.concatenate(values),
    )


def renumbered(tokens: Tokens, new_columns: Array) -> Tokens:
    """Replace each column c by ``new_columns[c]``, and ``~c`` by the complement of that.

    Where ``new_columns[c]`` is -1, for an unknown attribute, both become -1.
    """
    zero_valued = np.where(new_columns < 0, -1, ~new_columns)
    # The negative index ~c counts from the end, and so finds zero_valued[c].
    both_signs = np.concatenate((new_columns, zero_valued[::-1])).astype(np.int32)
    return tokens._replace(columns=both_signs[tokens.columns])
