"""From features to emission scores, and from marginals back to a gradient.

Training reads the same tokens hundreds of times, so it packs them by how their weights are stored:

- dense attributes are on most tokens. Their values form a matrix.
- hot attributes are frequent and have several labels. Each owns a padded row of weights.
- cold attributes are the long tail. Each of their weights is added on its own.

A wide `DenseBlock` is not packed: see `train.objective.block_products`.

All the weights lie in one flat table, and a cell is an index into it.
"""

from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import step
from fastcrf.jit.primitives import Lanes, as_item, get, load, panel_size, prefetch, put, store, view
from fastcrf.kernels.linear import add_outer_products, row_times_matrix

TOKEN_BLOCK = 128  # rows that stay in cache across the passes of an outer product
# Tables are larger than the cache, so cells are prefetched this many entries ahead.
AHEAD = 48


class Packed(NamedTuple):
    """Tokens packed for training. An empty value array stands for all ones.

    Both arrays of cells end with AHEAD spare items.
    """

    starts: Array  # of sequences, in tokens
    dense: Array  # (tokens, an even number of attributes)
    hot_starts: Array  # per token
    hot_cells: Array  # where the attribute's row starts in the table
    hot_values: Array
    cold_starts: Array  # per sequence
    cold_cells: Array  # where the weight is in the table
    cold_targets: Array  # position in the sequence * width + label
    cold_values: Array
    # With a block that is not packed, each token's row of `products`. That row has the block's
    # scores on the way in, and is given the token's residuals on the way out.
    product_rows: Array
    products: Array


class Channel(NamedTuple):
    """Tokens with the weights of one kind: per label, or per pair of labels.

    A table of weights holds dense rows, then hot rows, then cold weights.
    """

    data: Packed
    bias: Array  # (width,): added to every token's scores; -inf in the padding
    table: Array
    buffers: Array  # (chunks, table size): where gradients go. For SGD, the table itself
    exists: Array | None  # for SGD: 1 in the cells that hold a weight, and 0 in the others


@step
def emission_scores(channel: Channel, s: int, scale: float, scores: Array, lanes: Lanes) -> None:
    """Set scores[t, j] = bias[j] + scale * sum_a value[t, a] * weight[a, j] for sequence s."""
    data, table = channel.data, channel.table
    first, width = data.starts[s], scores.shape[1]
    dense_rows = view(table, 0, (data.dense.shape[1], width))
    factor = as_item(scores, scale)
    for p in range(0, width, panel_size(lanes)):
        for t in range(len(scores)):
            panel = row_times_matrix(data.dense, first + t, dense_rows, p, lanes)
            for k in range(get(data.hot_starts, first + t), get(data.hot_starts, first + t + 1)):
                prefetch(table, get(data.hot_cells, k + AHEAD) + p, lanes)
                row = load(table, get(data.hot_cells, k) + p, lanes)
                panel += get(data.hot_values, k) * row if len(data.hot_values) else row
            store(scores, (t, p), factor * panel + load(channel.bias, p, lanes))
    for t in range(len(scores) if len(data.product_rows) else 0):
        for p in range(0, width, 8):
            product = load(data.products, (get(data.product_rows, first + t), p), (0,))
            store(scores, (t, p), load(scores, (t, p), (0,)) + product)
    flat = view(scores, 0, (scores.size,))
    for k in range(data.cold_starts[s], data.cold_starts[s + 1]):
        prefetch(table, get(data.cold_cells, k + AHEAD), (0,))
        target, term = get(data.cold_targets, k), get(table, get(data.cold_cells, k))
        if len(data.cold_values):
            term *= get(data.cold_values, k)
        put(flat, target, get(flat, target) + factor * term)


@step
def add_expected_counts(
    data: Packed, s: int, residuals: Array, out: Array, exists: Array | None, lanes: Lanes
) -> None:
    """Add sum_t value[t, a] * residuals[t, j] to out[a, j] for sequence s.

    Rows also have cells for pairs without a weight. `exists`, if given, keeps those at 0.
    """
    first, width = data.starts[s], residuals.shape[1]
    dense_rows = view(out, 0, (data.dense.shape[1], width))
    if len(dense_rows):
        for t in range(0, len(residuals), TOKEN_BLOCK):
            block = residuals[t : t + TOKEN_BLOCK]
            values = data.dense[first + t : first + t + len(block)]
            add_outer_products(values, block, dense_rows, lanes)
        if exists is not None:
            for cell in range(dense_rows.size):
                put(out, cell, get(out, cell) * get(exists, cell))
    for p in range(0, width, panel_size(lanes)):
        for t in range(len(residuals)):
            panel = load(residuals, (t, p), lanes)
            for k in range(get(data.hot_starts, first + t), get(data.hot_starts, first + t + 1)):
                prefetch(out, get(data.hot_cells, k + AHEAD) + p, lanes)
                cell = get(data.hot_cells, k) + p
                row = load(out, cell, lanes)
                row += get(data.hot_values, k) * panel if len(data.hot_values) else panel
                if exists is not None:
                    row *= load(exists, cell, lanes)
                store(out, cell, row)
    for t in range(len(residuals) if len(data.product_rows) else 0):
        for p in range(0, width, 8):
            place = get(data.product_rows, first + t), p
            store(data.products, place, load(residuals, (t, p), (0,)))
    flat = view(residuals, 0, (residuals.size,))
    for k in range(data.cold_starts[s], data.cold_starts[s + 1]):
        prefetch(out, get(data.cold_cells, k + AHEAD), (0,))
        cell, term = get(data.cold_cells, k), get(flat, get(data.cold_targets, k))
        if len(data.cold_values):
            term *= get(data.cold_values, k)
        put(out, cell, get(out, cell) + term)
