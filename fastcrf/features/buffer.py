"""The buffer in which every encoder lays out attribute names for hashing."""

from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, grown, split_runs
from fastcrf.core.tokens import DenseBlock, Tokens, as_entries
from fastcrf.kernels.text.entries import Entries
from fastcrf.kernels.text.hashing import TEXT_SLACK, Names

MAX_VALUE = 1e100  # beyond it, sums of squares could overflow float64
BLOCK_BYTES = 1 << 23  # of a batch's dense block, so that it stays in the last-level cache


class BlockColumns(NamedTuple):
    """What a dense block holds."""

    names: tuple[bytes, ...]  # of its attributes
    dtype: np.dtype[Any]


class NameBuffer:
    """A batch of sequences on its way to being hashed.

    If `block` is set, each token also has a row of numbers, whose names are given only once.
    """

    def __init__(self, n_entries: int) -> None:
        # First guesses: 16 entries per sequence, 8 per token and 24 bytes per name.
        self.entries = Entries(
            counts=np.zeros(2, np.int64),
            sequence_starts=np.zeros(n_entries // 16 + 2, np.int64),
            token_starts=np.zeros(n_entries // 8 + 2, np.int64),
            name_starts=np.zeros(n_entries + 1, np.int64),
            text=np.zeros(24 * n_entries + TEXT_SLACK, np.uint8),
            values=np.zeros(n_entries),
        )
        self.block: BlockColumns | None = None
        self.cells = np.zeros(0, np.uint8)  # the memory of its rows

    @property
    def n_sequences(self) -> int:
        return int(self.entries.counts[0])

    @property
    def n_tokens(self) -> int:
        return int(self.entries.counts[1])

    @property
    def n_entries(self) -> int:
        return int(self.entries.token_starts[self.entries.counts[1]])

    @property
    def is_half_full(self) -> bool:
        return 2 * self.n_entries >= len(self.entries.values) or 2 * self._n_bytes > BLOCK_BYTES

    @property
    def _row_bytes(self) -> int:
        return len(self.block.names) * self.block.dtype.itemsize if self.block else 0

    @property
    def _n_bytes(self) -> int:
        return self.n_tokens * self._row_bytes

    def is_within(self, n_entries: int) -> bool:
        """Say if it has grown to no more than twice the size that it was made for."""
        return len(self.entries.values) <= 2 * n_entries and len(self.cells) <= 2 * BLOCK_BYTES

    def rows(self, n_tokens: int = 0) -> Array:
        """Return the block's rows for as many tokens as there is room for, and at least so many."""
        assert self.block is not None
        self.cells = grown(self.cells, max(n_tokens * self._row_bytes, BLOCK_BYTES))
        cells = self.cells[: len(self.cells) // self._row_bytes * self._row_bytes]
        return cells.view(self.block.dtype).reshape(-1, len(self.block.names))

    def swap(self, other: "NameBuffer") -> None:
        """Take what the other holds, and give it this one's memory for its next batch."""
        self.entries, other.entries = other.entries, self.entries
        self.cells, other.cells, self.block = other.cells, self.cells, other.block

    def clear(self) -> None:
        self.entries.counts.fill(0)

    def enlarge(self) -> None:
        """Double the capacity."""
        counts, *arrays = self.entries
        self.entries = Entries(counts, *(grown(array, 2 * len(array)) for array in arrays))
        if self.block:
            self.rows(2 * len(self.rows()))

    def names(self) -> Names:
        return Names(self.entries.text, self.entries.name_starts[: self.n_entries + 1])

    def tokens(self, columns: Array, block_columns: Array | None = None) -> Tokens:
        """Return the batch, given the columns of its names and of its block's.

        It shares the buffer's memory.
        """
        counts, sequence_starts, token_starts, _, _, values = self.entries
        n_sequences, n_tokens = counts.tolist()
        return Tokens(
            sequence_starts[: n_sequences + 1],
            token_starts[: n_tokens + 1],
            columns,
            values[: len(columns)],
            None if block_columns is None else DenseBlock(block_columns, self.rows()[:n_tokens]),
        )

    def spelt_out(self) -> tuple[list[bytes], Tokens]:
        """Return a name for each entry and cell, and the batch with those numbers as columns."""
        text, starts = self.names()
        names = split_runs(text[: starts[-1]].tobytes(), starts)
        n_entries, names = len(names), [*names, *(self.block.names if self.block else ())]
        own, of_block = np.split(np.arange(len(names), dtype=np.int32), [n_entries])
        return names, as_entries(self.tokens(own, of_block if self.block else None))

    def append(
        self, token_starts: Array, names: Names, values: Array, starts: Array | None = None
    ) -> None:
        """Add one sequence, or those that begin at `starts`, enlarging the buffer if needed.

        Their rows of any block are 0, unless `starts` is given: then the caller fills them.
        """
        old, ends = self.entries, [len(token_starts) - 1] if starts is None else starts[1:]
        sequence, token = old.counts.tolist()
        entry = self.n_entries
        byte = int(old.name_starts[entry])
        n_tokens, n_entries = token + len(token_starts) - 1, entry + len(values)
        new = self.entries = Entries(
            old.counts,
            grown(old.sequence_starts, sequence + 1 + len(ends)),
            grown(old.token_starts, n_tokens + 1),
            grown(old.name_starts, n_entries + 1),
            grown(old.text, byte + len(names.text) + TEXT_SLACK),
            grown(old.values, n_entries),
        )
        new.sequence_starts[sequence + 1 : sequence + 1 + len(ends)] = np.add(ends, token)
        new.token_starts[token : n_tokens + 1] = entry + token_starts
        new.name_starts[entry : n_entries + 1] = byte + names.starts
        new.text[byte : byte + len(names.text)] = names.text
        new.values[entry:n_entries] = values
        if self.block and starts is None:
            self.rows(n_tokens)[token:n_tokens] = 0
        new.counts[:] = sequence + len(ends), n_tokens
