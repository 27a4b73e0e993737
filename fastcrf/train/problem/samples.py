"""Some of the training data, for the estimates that layouts and preconditioners go by."""

import numpy as np

from fastcrf.core.arrays import Array, int64_range
from fastcrf.core.tokens import Tokens, slice_tokens
from fastcrf.kernels.dense import pack_block
from fastcrf.train.problem.gold import Part


def runs_of_tokens(parts: list[Part], length: int, count: int) -> list[Tokens]:
    """Return a sample: so many runs of this length, from all over the data, or all there are."""
    runs = [(part, first) for part in parts for first in range(0, len(part.labels), length)]
    picks = np.linspace(0, len(runs) - 1, min(count, len(runs))).astype(int)
    return [
        slice_tokens(part.tokens, first, min(first + length, len(part.labels)))
        for part, first in (runs[k] for k in picks)
    ]


def values_in(tokens: Tokens, columns: Array, n_columns: int) -> Array:
    """Return every token's values in some of the `n_columns` columns, as a float64 matrix."""
    numbers, shape = (
        np.full(n_columns + 1, -1, np.int64),
        (len(tokens.token_starts) - 1, len(columns)),
    )
    numbers[columns] = int64_range(len(columns))
    places = numbers[np.maximum(tokens.columns, -1)]
    entries = np.flatnonzero(places >= 0)
    rows = np.searchsorted(tokens.token_starts, entries, side="right") - 1
    values = tokens.values[entries] if len(tokens.values) else None
    sums = np.bincount(rows * shape[1] + places[entries], values, shape[0] * shape[1])
    matrix = sums.astype(np.float64, copy=False).reshape(shape)
    if (block := tokens.dense) is not None:
        pack_block(1, 1, block.values, int64_range(shape[0]), numbers[block.columns], matrix)
    return matrix
