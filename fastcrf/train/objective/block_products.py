"""A wide dense block's share of the likelihood: two matrix products around the chain's kernel.

    scores = block @ W,    gradient of W = block.T @ residuals

The block is read where it lies, in memory or in a shard, so a fit needs no packed copy of it.
"""

import contextlib
from collections.abc import Iterator

import numpy as np

from fastcrf.core.arrays import aligned_zeros
from fastcrf.kernels.dense import add_product, add_transposed_product, transposed_height
from fastcrf.kernels.learn.potentials import Packed
from fastcrf.train.problem.gold import Part
from fastcrf.train.problem.packing_plan import Store
from fastcrf.train.problem.table_layout import TableLayout


class BlockProducts:
    """The parts share one array of products, so take them one at a time."""

    def __init__(self, parts: list[Part], layout: TableLayout, store: Store) -> None:
        self._blocks = [part.tokens.dense if layout.leaves_blocks else None for part in parts]
        self._layout, self._store = layout, store
        n_tokens = max((len(block.values) for block in self._blocks if block), default=0)
        self._products = aligned_zeros((n_tokens, layout.width), layout.dtype)

    def attached(self, packed: Packed) -> Packed:
        return packed._replace(products=self._products)

    @contextlib.contextmanager
    def around(self, part: int) -> Iterator[None]:
        """Score a part's block. Once the kernel has left the residuals there, add the gradient."""
        if (block := self._blocks[part]) is None:
            yield
            return
        (table, buffers, _), width = self._store, self._layout.width
        rows, n_chunks = self._layout.rows_of(block.columns), len(buffers)
        used, n_cells = np.flatnonzero(rows >= 0), (rows.max() + 1) * width
        weights = aligned_zeros((len(rows), width), table.dtype)
        weights[used] = table[:n_cells].reshape(-1, width)[rows[used]]
        products, none = self._products[: len(block.values)], table[:0]
        products.fill(0)
        add_product(n_chunks, n_chunks, block.values, weights, products, none, none)
        yield
        sums = aligned_zeros((n_chunks, transposed_height(len(rows)), width), table.dtype)
        add_transposed_product(n_chunks, block.values, products, sums)
        np.add.at(buffers[0, :n_cells].reshape(-1, width), rows[used], sums.sum(axis=0)[used])
