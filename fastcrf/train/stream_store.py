"""A stream's weights, such that some columns can be read and replaced at the cost of their own."""

import numpy as np

from fastcrf.core.arrays import Array, grown, starts_of
from fastcrf.core.pairs import Pairs


class StreamStore:
    """Pairs whose values are rows of (weight, precision, paid).

    A column's pairs are a run in a pool. A new run goes to the end, and leaves the old one as
    waste, which is dropped once it is half of the pool.
    """

    def __init__(self, pairs: Pairs) -> None:
        self._hold(pairs)

    def _hold(self, pairs: Pairs) -> None:
        self._firsts, self._nonzeros = pairs.starts[:-1].copy(), pairs.nonzeros_per_column()
        self._labels, self._values = pairs.labels.copy(), pairs.values.flatten()
        self.size = self._end = pairs.size

    def take(self, columns: Array) -> Pairs:
        """Return these columns, numbered from 0. Those never put have no pairs."""
        self._reach(int(columns.max(initial=-1)) + 1)
        starts = starts_of(nonzeros := self._nonzeros[columns])
        places = np.repeat(self._firsts[columns] - starts[:-1], nonzeros) + np.arange(starts[-1])
        values = self._values[: 3 * self._end].reshape(-1, 3)
        return Pairs(starts, self._labels[places], values[places])

    def put(self, columns: Array, pairs: Pairs) -> None:
        """Replace columns that were taken."""
        if self._end > 2 * self.size + len(self._nonzeros):
            self._hold(self.take(np.arange(len(self._nonzeros))))
        first, last = self._end, self._end + pairs.size
        self._labels, self._values = grown(self._labels, last), grown(self._values, 3 * last)
        self._labels[first:last], self._values[3 * first : 3 * last] = (
            pairs.labels,
            pairs.values.ravel(),
        )
        self._end, self.size = last, self.size + pairs.size - int(self._nonzeros[columns].sum())
        self._firsts[columns], self._nonzeros[columns] = (
            first + pairs.starts[:-1],
            pairs.nonzeros_per_column(),
        )

    def _reach(self, n_columns: int) -> None:
        if n_columns > (size := len(self._nonzeros)):
            more = 0, max(n_columns - size, size)
            self._firsts, self._nonzeros = np.pad(self._firsts, more), np.pad(self._nonzeros, more)
