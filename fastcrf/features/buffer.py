"""The buffer in which every encoder lays out attribute names for hashing."""

import numpy as np

from fastcrf.core.arrays import Array, grown
from fastcrf.core.tokens import Tokens
from fastcrf.kernels.text.entries import Entries
from fastcrf.kernels.text.hashing import TEXT_SLACK, Names

MAX_VALUE = 1e100  # beyond it, sums of squares could overflow float64


class NameBuffer:
    """A batch of sequences on its way to being hashed."""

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

    @property
    def n_sequences(self) -> int:
        return int(self.entries.counts[0])

    @property
    def n_entries(self) -> int:
        return int(self.entries.token_starts[self.entries.counts[1]])

    @property
    def is_half_full(self) -> bool:
        return 2 * self.n_entries >= len(self.entries.values)

    def clear(self) -> None:
        self.entries.counts.fill(0)

    def enlarge(self) -> None:
        """Double the capacity."""
        counts, *arrays = self.entries
        self.entries = Entries(counts, *(grown(array, 2 * len(array)) for array in arrays))

    def names(self) -> Names:
        return Names(self.entries.text, self.entries.name_starts[: self.n_entries + 1])

    def tokens(self, columns: Array) -> Tokens:
        """Return the batch as CSR, given its names' columns. It shares the buffer's memory."""
        counts, sequence_starts, token_starts, _, _, values = self.entries
        n_sequences, n_tokens = counts.tolist()
        return Tokens(
            sequence_starts[: n_sequences + 1],
            token_starts[: n_tokens + 1],
            columns,
            values[: len(columns)],
        )

    def append(self, token_starts: Array, names: Names, values: Array) -> None:
        """Add one sequence, enlarging the buffer if needed."""
        old = self.entries
        sequence, token = old.counts.tolist()
        entry = self.n_entries
        byte = int(old.name_starts[entry])
        n_tokens, n_entries = token + len(token_starts) - 1, entry + len(values)
        new = self.entries = Entries(
            old.counts,
            grown(old.sequence_starts, sequence + 2),
            grown(old.token_starts, n_tokens + 1),
            grown(old.name_starts, n_entries + 1),
            grown(old.text, byte + len(names.text) + TEXT_SLACK),
            grown(old.values, n_entries),
        )
        new.sequence_starts[sequence + 1] = n_tokens
        new.token_starts[token : n_tokens + 1] = entry + token_starts
        new.name_starts[entry : n_entries + 1] = byte + names.starts
        new.text[byte : byte + len(names.text)] = names.text
        new.values[entry:n_entries] = values
        new.counts[:] = sequence + 1, n_tokens
