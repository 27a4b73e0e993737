"""A stream's weights. Reading or replacing some columns takes time in proportion to their size."""

import numpy as np

from fastcrf.core.arrays import Array, grown, starts_of
from fastcrf.core.pairs import Pairs


class StreamStore:
    """Pairs whose values are rows of (weight, precision, paid), as in `online_newton`.

    A column's pairs are a run in a pool. A new run goes to the end, and leaves the old one as
    waste, which is dropped once it is half of the pool.
    """

    def __init__(self, pairs: Pairs) -> None:
        self._reset(pairs)

    def _reset(self, pairs: Pairs) -> None:
        self._firsts, self._nonzeros = pairs.starts[:-1].copy(), pairs.nonzeros_per_column()
        self._labels, self._values = pairs.labels.copy(), pairs.values.flatten()
        # the pairs in use, and the end of the pool, waste included
        self.size = self._end = pairs.size

    def take(self, columns: Array) -> Pairs:
        """Return these columns, numbered from 0. Those never put have no pairs."""
        self._ensure_columns(int(columns.max(initial=-1)) + 1)
        starts = starts_of(nonzeros := self._nonzeros[columns])
        places = np.repeat(self._firsts[columns] - starts[:-1], nonzeros) + np.arange(starts[-1])
        values = self._values[: 3 * self._end].reshape(-1, 3)
        return Pairs(starts, self._labels[places], values[places])

    def put(self, columns: Array, pairs: Pairs) -> None:
        """Replace columns that were taken."""
        if self._end > 2 * self.size + len(self._nonzeros):
            self._reset(self.take(np.arange(len(self._nonzeros))))
        first, last = self._end, self._end + pairs.size
        self._labels, self._values = grown(self._labels, last), grown(self._values, 3 * last)
        self._labels[first:last] = pairs.labels
        self._values[3 * first : 3 * last] = pairs.values.ravel()
        self._end, self.size = last, self.size + pairs.size - int(self._nonzeros[columns].sum())
        self._firsts[columns] = first + pairs.starts[:-1]
        self._nonzeros[columns] = pairs.nonzeros_per_column()

    def _ensure_columns(self, n_columns: int) -> None:
        if n_columns > (size := len(self._nonzeros)):
            more = 0, max(n_columns - size, size)
            self._firsts, self._nonzeros = np.pad(self._firsts, more), np.pad(self._nonzeros, more)
