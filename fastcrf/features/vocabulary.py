"""The two ways from an attribute's name to its column."""

from collections.abc import Iterable

import numpy as np

from fastcrf.core.arrays import Array, grown, split_runs, take_runs
from fastcrf.kernels.text.hashing import (
    TEXT_SLACK,
    HashIndex,
    Names,
    find,
    hash_and_find,
    hash_names,
    insert,
    reindex,
)

MAX_FEATURES = 2**28

_NAMES_PER_THREAD = 4096  # fewer are not worth waking a thread for


def _chunks(n_names: int, n_threads: int) -> int:
    return max(1, min(n_threads, n_names // _NAMES_PER_THREAD))


def hashes_of(names: Names, n_threads: int = 1) -> Array:
    hashes = np.empty(len(names.starts) - 1, np.uint64)
    n_chunks = _chunks(len(hashes), n_threads)
    hash_names(n_chunks, n_chunks, names, hashes)
    return hashes


class FoldedColumns:
    """The hashing trick: a name's column is its hash modulo `size`.

    Memory is fixed and no names are kept, but different names may share a column.
    """

    def __init__(self, size: int) -> None:
        self.size = size

    def find(self, hashes: Array, n_threads: int = 1) -> Array:
        return (hashes % np.uint64(self.size)).astype(np.int32)

    def look_up(self, names: Names) -> tuple[Array, Array]:
        hashes = hashes_of(names)
        return hashes, self.find(hashes)

    def add(self, names: Names, found: tuple[Array, Array] | None = None) -> Array:
        return (found or self.look_up(names))[1]

    def name(self, column: int) -> str:
        return f"#{column}"


class Vocabulary:
    """Each distinct hash gets the next column, and its name is kept."""

    index: HashIndex

    def __init__(self, text: Array | None = None, starts: Array | None = None) -> None:
        if text is None or starts is None:
            text, starts = np.zeros(0, np.uint8), np.zeros(1, np.int64)
        # The kernel that adds names counts them here, so no interrupt can come between the two.
        self._size = np.array([len(starts) - 1], np.int64)
        self._names = Names(np.concatenate((text, np.zeros(TEXT_SLACK, np.uint8))), starts)
        self._build_index(hashes_of(self._names), self.size)

    @property
    def size(self) -> int:
        return self._size.item()

    @property
    def hashes(self) -> Array:
        return self.index.hashes[: self.size]

    @property
    def names(self) -> Names:
        starts = self._names.starts[: self.size + 1]
        return Names(self._names.text[: starts[-1]], starts)

    def name(self, column: int) -> str:
        start, stop = self._names.starts[column : column + 2]
        return self._names.text[start:stop].tobytes().decode(errors="backslashreplace")

    def strings(self) -> list[str]:
        text, starts = self.names
        return [run.decode(errors="backslashreplace") for run in split_runs(text.tobytes(), starts)]

    def find(self, hashes: Array, n_threads: int = 1) -> Array:
        """Return each hash's column, or -1."""
        columns = np.empty(len(hashes), np.int32)
        n_chunks = _chunks(len(hashes), n_threads)
        find(n_chunks, n_chunks, self.index, hashes, columns)
        return columns

    def look_up(self, names: Names) -> tuple[Array, Array]:
        """Return each name's hash and its column or -1, in one call that frees the GIL."""
        size = len(names.starts) - 1
        hashes, columns = np.empty(size, np.uint64), np.empty(size, np.int32)
        hash_and_find(names, self.index, hashes, columns)
        return hashes, columns

    def add(self, names: Names, found: tuple[Array, Array] | None = None) -> Array:
        """Return each name's column, making new ones as needed. `found` is from `look_up`."""
        hashes, columns = found or self.look_up(names)
        self._reserve(self.size + int(np.count_nonzero(columns < 0)), int(names.starts[-1]))
        insert(names, hashes, columns, self.index, self._names, self._size)
        return columns

    def has_prefix(self, prefixes: Iterable[str]) -> Array:
        """Say for each name if it starts with one of these."""
        (text, starts), found = self.names, np.zeros(self.size, bool)
        for prefix in map(str.encode, prefixes):
            candidates = np.flatnonzero(np.diff(starts) >= len(prefix))
            for offset, byte in enumerate(prefix):
                candidates = candidates[text[starts[candidates] + offset] == byte]
            found[candidates] = True
        return found

    def copy(self) -> "Vocabulary":
        return Vocabulary(self.names.text, self.names.starts.copy())

    def take(self, columns: Array) -> "Vocabulary":
        """Return a vocabulary of these columns, in this order."""
        starts, sources = take_runs(self._names.starts, columns)
        return Vocabulary(self._names.text[sources], starts)

    def _reserve(self, n_columns: int, extra_bytes: int) -> None:
        if n_columns > MAX_FEATURES:
            raise ValueError(f"more than {MAX_FEATURES:,} attributes: fold them with n_features")
        text, starts = self._names
        text = grown(text, int(starts[self.size]) + extra_bytes + TEXT_SLACK)
        self._names = Names(text, grown(starts, n_columns + 1))
        self.index = self.index._replace(hashes=grown(self.index.hashes, n_columns))
        if 2 * n_columns > len(self.index.slots):
            self._build_index(self.index.hashes, n_columns)

    def _build_index(self, hashes: Array, capacity: int) -> None:
        index = HashIndex(np.full(2 << capacity.bit_length(), -1, np.int32), hashes)
        reindex(index, self.size)
        self.index = index


Columns = Vocabulary | FoldedColumns
