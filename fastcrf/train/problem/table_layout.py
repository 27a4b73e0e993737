"""Decides which attributes are dense, hot or cold, and packs tokens to match.

`kernels.learn.potentials` defines those three kinds. A cell is an index into the flat table.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, aligned_zeros, int64_range, round_up, starts_of
from fastcrf.core.pairs import Pairs
from fastcrf.core.tokens import Tokens
from fastcrf.jit.threads import balanced_cuts
from fastcrf.kernels.dense import pack_block
from fastcrf.kernels.learn.merging import HOT, Merged, add_merged_rows, share_out_merged_rows
from fastcrf.kernels.learn.packing import Placement, pack
from fastcrf.kernels.learn.potentials import AHEAD, Packed
from fastcrf.kernels.learn.scatter_gather import gather, make_relative, restore_references, scatter
from fastcrf.train.problem.merged_columns import Merges

_MIN_DENSE = 4  # fewer attributes do not repay a matrix product
LEAST_WIDE = 32  # columns of a block. A narrower one costs less to pack than to multiply by itself
_MAX_CELLS = 2**32  # packed offsets are 32 bits

# Given the sizes and types of some arrays, returns them as zeros.
Allocator = Callable[[list[tuple[int, Any]]], list[Array]]


def in_memory(wanted: list[tuple[int, Any]]) -> list[Array]:
    return [aligned_zeros((size,), dtype) for size, dtype in wanted]


class TableLayout:
    """The place of every weight of one kind in the table that the kernels read.

    Adding a number to all of a token's scores changes no probability. So rows may hold one label
    fewer than there are, as differences from that label's weight: the label numbered `width`.

    Given a `sample` of tokens, it also has rows for `merges`, after the other hot rows.

    The `block_columns` are packed as dense attributes. With `leaves_blocks` they are not packed,
    and get hot rows, which `rows_of` finds.
    """

    def __init__(
        self,
        pairs: Pairs,
        entries: Array,
        n_tokens: int,
        width: int,
        dtype: Any,
        block_columns: Array,
        leaves_blocks: bool,
        sample: Tokens | None = None,
    ) -> None:
        self.dtype, self.width, nonzeros = np.dtype(dtype), width, pairs.nonzeros_per_column()
        is_dense = (2 * entries > n_tokens) & (24 * nonzeros > width)
        in_block, self.leaves_blocks = block_columns[nonzeros[block_columns] > 0], leaves_blocks
        is_dense &= len(in_block) < LEAST_WIDE  # a wide block's matrix holds nothing else
        is_dense[in_block] = not leaves_blocks
        is_dense &= np.count_nonzero(is_dense) >= _MIN_DENSE or bool(is_dense[in_block].any())
        # A row costs its width per token. Pairs cost time and packed memory per weight and token.
        is_hot = (nonzeros > 1) & (entries * nonzeros >= width) & (24 * nonzeros > width)
        references = np.flatnonzero(pairs.labels == width)
        relative = np.searchsorted(pairs.starts, references, side="right") - 1
        is_hot[relative] = is_hot[in_block] = True
        is_hot &= ~is_dense
        is_cold = ~(is_dense | is_hot)
        dense, hot = np.flatnonzero(is_dense), np.flatnonzero(is_hot)
        hot = hot[np.argsort(-entries[hot], kind="stable")]  # busy rows share cache lines

        self.n_dense = round_up(len(dense), 2)
        self._costs = np.where(is_hot, HOT, nonzeros * is_cold).astype(np.int32)
        self.merges = Merges(self._costs, sample)
        merged_cells = (self.n_dense + len(hot) + int64_range(len(self.merges.parts))) * width
        hot_end = (self.n_dense + len(hot) + len(merged_cells)) * width
        cold_starts = hot_end + starts_of(nonzeros * is_cold)
        self.size = round_up(int(cold_starts[-1]) + len(references), 16)
        if self.size >= _MAX_CELLS:
            raise ValueError("the model has too many weights; raise min_freq or set n_features")
        first_cell = cold_starts[:-1]
        first_cell[dense] = int64_range(len(dense)) * width
        first_cell[hot] = (self.n_dense + int64_range(len(hot))) * width
        all_cells = np.append(first_cell, merged_cells).astype(np.uint32)
        self._merged_rows = np.column_stack((merged_cells, all_cells[self.merges.parts]))
        self.placement = Placement(
            all_cells,
            pairs.starts,
            pairs.labels,
            self.n_dense * width,
            hot_end,
            width,
        )
        # A row holds a weight at its label, and a cold column's weights follow one another.
        cells = np.repeat((first_cell - pairs.starts[:-1] * is_cold).astype(np.uint32), nonzeros)
        weight_indices = np.arange(len(cells), dtype=np.uint32)
        self.cells_of = cells + np.where(
            np.repeat(is_cold, nonzeros), weight_indices, pairs.labels.view(np.uint32)
        )
        self.cells_of[references] = cold_starts[-1] + int64_range(len(references))
        self._relative_rows = np.column_stack(
            (first_cell[relative], pairs.starts[relative], pairs.starts[relative + 1], references)
        ).astype(np.int64)

    def rows_of(self, columns: Array) -> Array:
        """Return the row of the table for each of a block's columns, or -1 if it has no weight."""
        starts, cells = self.placement.starts, self.placement.first_cell[columns].astype(np.int64)
        return np.where(starts[columns + 1] > starts[columns], cells // self.width, -1)

    def new_tables(self, count: int) -> Array:
        return aligned_zeros((count, self.size), self.dtype)

    def write(self, weights: Array, table: Array, buffers: Array) -> None:
        """Put the weights in a table, and clear its gradient buffers, with a thread for each."""
        scatter(len(buffers), weights, self.cells_of, table, buffers)
        make_relative(self._relative_rows, self.width, weights, self.cells_of, table)
        add_merged_rows(self._merged_rows, self.width, table)

    def read(self, buffers: Array, gradient: Array) -> None:
        """Sum the buffers into each weight's gradient."""
        share_out_merged_rows(len(buffers), self._merged_rows, self.width, buffers)
        gather(len(buffers), buffers, self.cells_of, gradient)
        restore_references(self._relative_rows, self.width, buffers, gradient)

    def pack(self, tokens: Tokens, allocate: Allocator, n_threads: int = 1) -> Packed:
        """Pack tokens in their own order."""
        merged, starts = self.merges.apply(tokens, n_threads), tokens.sequence_starts
        return self.pack_merged(merged, int64_range(starts[-1]), starts, allocate, n_threads)

    def pack_merged(
        self, merged: Merged, order: Array, starts: Array, allocate: Allocator, n_threads: int
    ) -> Packed:
        """Pack merged tokens. They are taken in `order`, and cut into sequences at `starts`."""
        hot_starts, cold_starts = (starts_of(counts[order]) for counts in merged.counts)
        has_values = len(merged.tokens.values) > 0
        packed = self.allocate_packed(starts, hot_starts[-1], cold_starts[-1], has_values, allocate)
        packed.hot_starts[:], packed.cold_starts[:] = hot_starts, cold_starts[starts]
        cuts = balanced_cuts(starts, n_threads)
        pack(n_threads, cuts, merged.tokens.sparse, order, self.placement, packed)
        if (block := merged.tokens.dense) is not None and self.leaves_blocks:
            (product_rows,) = allocate([(len(order), np.int64)])
            product_rows[:] = order
            return packed._replace(product_rows=product_rows)
        if block is not None:
            places = self.rows_of(block.columns)
            is_in_order = all(np.array_equal(a, int64_range(len(a))) for a in (places, order))
            if is_in_order and (block.values.shape[1], block.values.dtype) == (
                self.n_dense,
                self.dtype,
            ):
                return packed._replace(dense=block.values)  # it is packed already
            pack_block(n_threads, n_threads, block.values, order, places, packed.dense)
        return packed

    def packed_sizes(self, entries: Array) -> tuple[int, int]:
        """Return the hot and the cold items of tokens with so many entries in each column."""
        return int(entries[self._costs == HOT].sum()), int(entries @ np.maximum(self._costs, 0))

    def allocate_packed(
        self, starts: Array, n_hot: int, n_cold: int, has_values: bool, allocate: Allocator
    ) -> Packed:
        if np.diff(starts).max(initial=0) * self.width >= _MAX_CELLS:
            raise ValueError("a sequence is too long for this many labels; split it")
        n_tokens = int(starts[-1])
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
        no_products = np.zeros(0, np.int64), np.zeros((0, self.width), self.dtype)
        return Packed._make((starts, dense.reshape(n_tokens, self.n_dense), *rest, *no_products))
