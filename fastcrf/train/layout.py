"""Decides which attributes are dense, hot or cold, and packs the tokens to match."""

from typing import Any

import numpy as np

from fastcrf.kernels.arrays import Array, aligned_zeros, round_up, starts_of
from fastcrf.kernels.packing import Placement, pack
from fastcrf.kernels.potentials import Packed, Table
from fastcrf.kernels.simd import choose_lanes
from fastcrf.kernels.tokens import Tokens
from fastcrf.kernels.workspace import label_padding
from fastcrf.train.weight_set import WeightSet

_MIN_DENSE = 4  # fewer attributes do not repay a matrix product
_MAX_CELLS = 2**32  # packed offsets are 32 bits


class Layout:
    """The place of every state weight in the table that the kernels read."""

    def __init__(self, weights: WeightSet, n_tokens: int, dtype: Any) -> None:
        self.dtype, self.n_labels = np.dtype(dtype), weights.n_labels
        self.lanes, self.width = choose_lanes(weights.n_labels, dtype)
        spread, entries = np.diff(weights.starts), weights.totals.entries

        is_dense = (2 * entries > n_tokens) & (spread > 0)
        is_dense &= np.count_nonzero(is_dense) >= _MIN_DENSE
        # A row costs its width per token. Pairs cost time and packed memory per weight and token.
        is_hot = (spread > 1) & (entries * spread >= self.width) & (24 * spread > self.width)
        is_hot &= ~is_dense
        is_cold = ~(is_dense | is_hot)
        dense, hot = np.flatnonzero(is_dense), np.flatnonzero(is_hot)
        hot = hot[np.argsort(-entries[hot], kind="stable")]  # busy rows share cache lines

        self.n_dense = round_up(len(dense), 2)
        hot_end = (self.n_dense + len(hot)) * self.width
        cold_starts = hot_end + starts_of(spread * is_cold)
        self.size = round_up(int(cold_starts[-1]), 16)
        if self.size >= _MAX_CELLS:
            raise ValueError("the model has too many weights; raise min_freq or set n_features")
        first_cell = cold_starts[:-1]
        first_cell[dense] = np.arange(len(dense)) * self.width
        first_cell[hot] = (self.n_dense + np.arange(len(hot))) * self.width
        self.placement = Placement(
            first_cell.astype(np.uint32),
            weights.starts,
            weights.labels,
            self.n_dense * self.width,
            hot_end,
        )
        # A row holds a weight at its label, and a cold column's weights follow one another.
        cells = np.repeat(first_cell - weights.starts[:-1] * is_cold, spread)
        cells += np.where(np.repeat(is_cold, spread), np.arange(len(cells)), weights.labels)
        self.cells_of = cells.astype(np.uint32)
        self._n_hot_entries = int(entries[hot].sum())
        self._n_cold_entries = int((entries * spread)[is_cold].sum())

    def new_table(self) -> Table:
        cells = aligned_zeros((self.size,), self.dtype)
        return Table(cells, cells[: self.placement.dense_end].reshape(self.n_dense, self.width))

    def pack(self, tokens: Tokens, labels: Array, sequence_weights: Array) -> Packed:
        starts = tokens.sequence_starts
        longest = int(np.argmax(np.diff(starts)))
        if (starts[longest + 1] - starts[longest]) * self.width >= _MAX_CELLS:
            raise ValueError(f"sequence {longest} is too long for this many labels; split it")

        def values(n_entries: int) -> Array:
            return np.ones(max(n_entries, 1) if len(tokens.values) else 1, self.dtype)

        packed = Packed(
            starts=starts,
            labels=labels,
            sequence_weights=sequence_weights,
            bias=label_padding(self.n_labels, self.dtype),
            dense=np.zeros((len(labels), self.n_dense), self.dtype),
            hot_starts=np.zeros(len(labels) + 1, np.int64),
            hot_cells=np.empty(self._n_hot_entries, np.uint32),
            hot_values=values(self._n_hot_entries),
            cold_starts=np.zeros(len(starts), np.int64),
            cold_cells=np.empty(self._n_cold_entries, np.uint32),
            cold_targets=np.empty(self._n_cold_entries, np.uint32),
            cold_values=values(self._n_cold_entries),
        )
        pack(tokens, self.placement, packed)
        return packed
