"""Decides which attributes are dense, hot or cold, and packs tokens to match."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, aligned_zeros, round_up, starts_of
from fastcrf.core.pairs import Pairs
from fastcrf.core.tokens import Tokens
from fastcrf.kernels.learn.packing import Placement, count_marked, pack
from fastcrf.kernels.learn.potentials import AHEAD, Packed
from fastcrf.kernels.learn.scatter_gather import gather, make_relative, restore_references, scatter

_MIN_DENSE = 4  # fewer attributes do not repay a matrix product
_MAX_CELLS = 2**32  # packed offsets are 32 bits

# Given the sizes and types of some arrays, returns them as zeros.
Allocator = Callable[[list[tuple[int, Any]]], list[Array]]


def in_memory(wanted: list[tuple[int, Any]]) -> list[Array]:
    return [np.zeros(size, dtype) for size, dtype in wanted]


class TableLayout:
    """The place of every weight of one kind in the table that the kernels read.

    Adding a number to all of a token's scores changes no probability. So rows may hold one label
    fewer than there are, as differences from that label's weight: the label numbered `width`.
    """

    def __init__(self, pairs: Pairs, entries: Array, n_tokens: int, width: int, dtype: Any) -> None:
        self.dtype, self.width, spread = np.dtype(dtype), width, pairs.spread()
        is_dense = (2 * entries > n_tokens) & (24 * spread > width)
        is_dense &= np.count_nonzero(is_dense) >= _MIN_DENSE
        # A row costs its width per token. Pairs cost time and packed memory per weight and token.
        is_hot = (spread > 1) & (entries * spread >= width) & (24 * spread > width)
        references = np.flatnonzero(pairs.labels == width)
        relative = np.searchsorted(pairs.starts, references, side="right") - 1
        is_hot[relative] = True
        is_hot &= ~is_dense
        is_cold = ~(is_dense | is_hot)
        dense, hot = np.flatnonzero(is_dense), np.flatnonzero(is_hot)
        hot = hot[np.argsort(-entries[hot], kind="stable")]  # busy rows share cache lines

        self.n_dense = round_up(len(dense), 2)
        hot_end = (self.n_dense + len(hot)) * width
        cold_starts = hot_end + starts_of(spread * is_cold)
        self.size = round_up(int(cold_starts[-1]) + len(references), 16)
        if self.size >= _MAX_CELLS:
            raise ValueError("the model has too many weights; raise min_freq or set n_features")
        first_cell = cold_starts[:-1]
        first_cell[dense] = np.arange(len(dense)) * width
        first_cell[hot] = (self.n_dense + np.arange(len(hot))) * width
        self.placement = Placement(
            first_cell.astype(np.uint32),
            pairs.starts,
            pairs.labels,
            self.n_dense * width,
            hot_end,
            width,
        )
        # A row holds a weight at its label, and a cold column's weights follow one another.
        cells = np.repeat((first_cell - pairs.starts[:-1] * is_cold).astype(np.uint32), spread)
        own = np.arange(len(cells), dtype=np.uint32)
        self.cells_of = cells + np.where(
            np.repeat(is_cold, spread), own, pairs.labels.view(np.uint32)
        )
        self.cells_of[references] = cold_starts[-1] + np.arange(len(references))
        self.relative_rows = np.column_stack(
            (first_cell[relative], pairs.starts[relative], pairs.starts[relative + 1], references)
        ).astype(np.int64)
        self._is_hot, self._cold_spread = is_hot, (spread * is_cold).astype(np.int32)

    def new_tables(self, count: int) -> Array:
        return aligned_zeros((count, self.size), self.dtype)

    def write(self, weights: Array, table: Array, buffers: Array) -> None:
        """Put the weights in a table, and clear its gradient buffers, with a thread for each."""
        scatter(len(buffers), weights, self.cells_of, table, buffers)
        if len(self.relative_rows):
            make_relative(self.relative_rows, self.width, weights, self.cells_of, table)

    def read(self, buffers: Array, gradient: Array) -> None:
        """Sum the buffers into each weight's gradient."""
        gather(len(buffers), buffers, self.cells_of, gradient)
        if len(self.relative_rows):
            restore_references(self.relative_rows, self.width, buffers, gradient)

    def hot_counts(self, tokens: Tokens) -> Array:
        """Return the number of hot attributes that each token has."""
        counts = np.empty(len(tokens.token_starts) - 1, np.int64)
        count_marked(tokens, self._is_hot.view(np.int8), counts)
        return counts

    def pack(
        self, tokens: Tokens, entries: Array, allocate: Allocator, starts: Array, order: Array
    ) -> Packed:
        """Pack tokens that have so many non-zero entries in each column.

        They are taken in `order`, and cut into sequences at `starts`.
        """
        n_tokens = len(order)
        if np.diff(starts).max(initial=0) * self.width >= _MAX_CELLS:
            raise ValueError("a sequence is too long for this many labels; split it")
        n_hot, n_cold = int(entries[self._is_hot].sum()), int((entries * self._cold_spread).sum())
        has_values = len(tokens.values) > 0
        dense, *rest = allocate(
            [
                (n_tokens * self.n_dense, self.dtype),
                (n_tokens + 1, np.int64),
                (n_hot + AHEAD, np.uint32),
                (n_hot * has_values, self.dtype),
                (len(starts), np.int64),
                (n_cold + AHEAD, np.uint32),
                (n_cold, np.uint32),
                (n_cold * has_values, self.dtype),
            ]
        )
        packed = Packed(starts, dense.reshape(n_tokens, self.n_dense), *rest)
        pack(tokens, order, self.placement, packed)
        return packed
