"""A sparse (column, label) matrix in CSR form, for weights or counts."""

from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, int64_range, starts_of


class Pairs(NamedTuple):
    starts: Array  # int64: column c has the pairs starts[c]:starts[c + 1]
    labels: Array  # int32, rising within a column
    values: Array  # float64

    @classmethod
    def of(cls, n_columns: int, columns: Array, labels: Array, values: Array) -> "Pairs":
        """Collect distinct pairs given in any order."""
        order = np.lexsort((labels, columns))
        starts = starts_of(np.bincount(columns, minlength=n_columns))
        return cls(starts, labels[order].astype(np.int32), values[order].astype(np.float64))

    @classmethod
    def none(cls, n_columns: int) -> "Pairs":
        return cls(np.zeros(n_columns + 1, np.int64), np.zeros(0, np.int32), np.zeros(0))

    @property
    def size(self) -> int:
        return len(self.labels)

    def nonzeros_per_column(self) -> Array:
        """Return the number of pairs in each column."""
        return np.diff(self.starts)

    def columns(self) -> Array:
        """Return each pair's column."""
        return np.repeat(int64_range(len(self.starts) - 1), self.nonzeros_per_column())

    def find(self, columns: Array, labels: Array) -> Array:
        """Return the index of each (column, label), or -1 if it is absent or either is negative."""
        stride = int(max(self.labels.max(initial=0), labels.max(initial=0))) + 1
        keys, wanted = self.columns() * stride + self.labels, columns * stride + labels
        places = np.searchsorted(keys, wanted)
        found = (np.append(keys, -1)[places] == wanted) & (columns >= 0) & (labels >= 0)
        return np.where(found, places, -1)

    def where(self, kept: Array) -> "Pairs":
        """Keep the pairs for which the boolean array `kept` is true."""
        return Pairs(starts_of(kept)[self.starts], self.labels[kept], self.values[kept])

    def widened(self, n_columns: int) -> "Pairs":
        """Add empty columns at the end."""
        return self._replace(
            starts=np.pad(self.starts, (0, n_columns + 1 - len(self.starts)), "edge")
        )
