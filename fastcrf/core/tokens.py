"""Sequences of tokens as CSR arrays, with a dense block for vectors and tables of numbers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, int64_range, starts_of, take_runs


class DenseBlock(NamedTuple):
    """Values that most tokens have, as a matrix. They add to the entries of the same columns.

    A cell of 0.0 is no entry. One of -0.0 is an entry with the value 0, like ``~c`` in `Tokens`.
    """

    columns: Array  # int32, or -1 for an unknown attribute
    values: Array  # (tokens, columns): float32, or float64 if that is what the input had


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
    dense: DenseBlock | None = None

    @property
    def sparse(self) -> "Tokens":
        """The CSR arrays alone, which is what kernels over entries take."""
        return self if self.dense is None else self._replace(dense=None)

    @property
    def size(self) -> int:
        """The number of entries and of cells."""
        return len(self.columns) + (self.dense.values.size if self.dense else 0)

    @property
    def has_values(self) -> bool:
        return len(self.values) > 0 or self.dense is not None

    def largest_value(self) -> float:
        """Return the largest size of a value, and at least 1."""
        arrays = self.values, *([self.dense.values] if self.dense else [])
        return max(float(max(a.max(initial=1), -a.min(initial=0))) for a in arrays)

    def dense_rows(self, rows: slice | Array) -> DenseBlock | None:
        return self.dense and self.dense._replace(values=self.dense.values[rows])

    def copy(self) -> "Tokens":
        dense = self.dense and DenseBlock(*map(np.array, self.dense))
        return Tokens._make((*map(np.array, self[:4]), dense))


def take_sequences(tokens: Tokens, picks: Array) -> tuple[Tokens, Array]:
    """Return the picked sequences, and the indices of their tokens."""
    sequence_starts, picked = take_runs(tokens.sequence_starts, picks)
    token_starts, entries = take_runs(tokens.token_starts, picked)
    values = tokens.values[entries] if len(tokens.values) else tokens.values
    dense = tokens.dense_rows(picked)
    return Tokens(sequence_starts, token_starts, tokens.columns[entries], values, dense), picked


def slice_tokens(tokens: Tokens, first: int, last: int) -> Tokens:
    """Return tokens first..last - 1 as one sequence, without copying their entries."""
    starts = tokens.token_starts[first : last + 1]
    entries, dense = slice(starts[0], starts[-1]), tokens.dense_rows(slice(first, last))
    whole = np.array((0, last - first), np.int64)
    return Tokens(whole, starts - starts[0], tokens.columns[entries], tokens.values[entries], dense)


def slice_sequences(tokens: Tokens, first: int, last: int) -> Tokens:
    """Return sequences first..last - 1, without copying their entries."""
    starts = tokens.sequence_starts[first : last + 1]
    return slice_tokens(tokens, starts[0], starts[-1])._replace(sequence_starts=starts - starts[0])


def concatenated(parts: Sequence[Tokens]) -> Tokens:
    blocks, dense = [part.dense for part in parts if part.dense], None
    if len(blocks) == len(parts) and all(np.array_equal(b[0], blocks[0][0]) for b in blocks):
        dense = blocks[0]._replace(values=np.concatenate([block.values for block in blocks]))
    else:
        parts = list(map(as_entries, parts))
    values = [part.values for part in parts]
    if any(map(len, values)):
        values = [part.values if len(part.values) else np.ones(len(part.columns)) for part in parts]
    return Tokens(
        starts_of(np.concatenate([np.diff(part.sequence_starts) for part in parts])),
        starts_of(np.concatenate([np.diff(part.token_starts) for part in parts])),
        np.concatenate([part.columns for part in parts]),
        np.concatenate(values),
        dense,
    )


def as_entries(tokens: Tokens) -> Tokens:
    """Return the same tokens without a block. Its cells follow each token's other entries."""
    if tokens.dense is None:
        return tokens
    block_columns, cells = tokens.dense
    rows, places = np.nonzero((cells != 0) | np.signbit(cells))
    before = starts_of(np.bincount(rows, minlength=len(cells)))
    is_cell = np.zeros(len(tokens.columns) + len(rows), bool)
    is_cell[tokens.token_starts[rows + 1] + int64_range(len(rows))] = True
    columns, values = np.empty(len(is_cell), np.int32), np.empty(len(is_cell))
    columns[is_cell], values[is_cell] = block_columns[places], cells[rows, places]
    columns[~is_cell], values[~is_cell] = tokens.columns, tokens.values if len(tokens.values) else 1
    return Tokens(tokens.sequence_starts, tokens.token_starts + before, columns, values)


def used_columns(tokens: Tokens) -> Array:
    """Return the column of each entry, also where its value is 0, and those of the block."""
    used = np.maximum(tokens.columns, ~tokens.columns)
    return used if tokens.dense is None else np.append(tokens.dense.columns, used)


def renumbered(tokens: Tokens, new_columns: Array) -> Tokens:
    """Replace each column c by ``new_columns[c]``, and ``~c`` by the complement of that.

    Where ``new_columns[c]`` is -1, for an unknown attribute, both become -1.
    """
    zero_valued = np.where(new_columns < 0, -1, ~new_columns)
    # The negative index ~c counts from the end, and so finds zero_valued[c].
    both_signs = np.concatenate((new_columns, zero_valued[::-1])).astype(np.int32)
    dense = tokens.dense and tokens.dense._replace(columns=both_signs[tokens.dense.columns])
    return tokens._replace(columns=both_signs[tokens.columns], dense=dense)
