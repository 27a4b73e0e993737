"""A stream's weights. Reading or replacing some columns takes time in proportion to their size."""

import copy

import numpy as np

from fastcrf.core.arrays import Array, grown, int64_range, starts_of
from fastcrf.core.pairs import Pairs


class StreamStore:
    """Pairs whose values are rows of (weight, precision, paid), as in `online_newton`.

    A column's pairs are a run in a pool. A new run goes to the end, and leaves the old one as
    waste, which is dropped once it is half of the pool.

    `with_columns` makes a successor that shares this store's arrays. This store stays as it is
    until the successor is first read, so the successor may be thrown away at any point.
    """

    def __init__(self, pairs: Pairs) -> None:
        self._reset(pairs)

    def _reset(self, pairs: Pairs) -> None:
        self._firsts, self._nonzeros = pairs.starts[:-1].copy(), pairs.nonzeros_per_column()
        self._labels, self._values = pairs.labels.copy(), pairs.values.flatten()
        # the pairs in use, and the end of the pool, waste included
        self.size = self._end = pairs.size
        self._pending: tuple[Array, Array] | None = None  # columns, and their runs' new starts

    def take(self, columns: Array) -> Pairs:
        """Return these columns, numbered from 0. Those never put have no pairs."""
        if self._pending is not None:  # it does no harm to repeat this after an interrupt
            changed, starts = self._pending
            self._firsts[changed], self._nonzeros[changed] = starts[:-1], np.diff(starts)
            self._pending = None
        self._ensure_columns(int(columns.max(initial=-1)) + 1)
        starts = starts_of(nonzeros := self._nonzeros[columns])
        places = np.repeat(self._firsts[columns] - starts[:-1], nonzeros) + int64_range(starts[-1])
        values = self._values[: 3 * self._end].reshape(-1, 3)
        return Pairs(starts, self._labels[places], values[places])

    def with_columns(self, columns: Array, pairs: Pairs) -> "StreamStore":
        """Return a store in which these pairs replace columns that were just taken."""
        successor = copy.copy(self)
        successor._append(columns, pairs)  # noqa: SLF001
        return successor

    def _append(self, columns: Array, pairs: Pairs) -> None:
        if self._end > 2 * self.size + len(self._nonzeros):
            self._reset(self.take(int64_range(len(self._nonzeros))))
        first, last = self._end, self._end + pairs.size
        self._labels, self._values = grown(self._labels, last), grown(self._values, 3 * last)
        self._labels[first:last] = pairs.labels
        self._values[3 * first : 3 * last] = pairs.values.ravel()
        self._end, self.size = last, self.size + pairs.size - int(self._nonzeros[columns].sum())
        self._pending = columns, first + pairs.starts

    def _ensure_columns(self, n_columns: int) -> None:
        if n_columns > (size := len(self._nonzeros)):
            more = 0, max(n_columns - size, size)
            self._firsts, self._nonzeros = np.pad(self._firsts, more), np.pad(self._nonzeros, more)
