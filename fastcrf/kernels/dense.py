"""Checks, counts and multiplies the values of a `DenseBlock`.

The block is larger than the cache, so each kernel reads it once, in order. They are our own because
the threads of BLAS would compete with Numba's.
"""

import math

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import kernel, step, summing_step
from fastcrf.jit.parallel import chunk_bounds, chunked
from fastcrf.jit.primitives import Lanes, as_item, get, load, prefetch, put, store, zeros

_TILE = 6  # sums of 16 lanes that are under way at once. AVX2's registers hold no more
_TOKENS_AT_ONCE = 24  # whose rows stay in the first-level cache while their columns are read
_LARGEST_FLOAT32 = 3.4028234e38

ENTRIES, SQUARES, PEAK, INVERSE_ROOTS = range(4)  # the rows of what `measure_block` fills


@step
def settle_step(values: Array, zero: float, largest: float) -> bool:
    """Turn each 0 into `zero`, which has the wanted sign. Say if no size is NaN or too large."""
    item, limit = as_item(values, zero), as_item(values, largest)
    limit = as_item(values, _LARGEST_FLOAT32) if limit == math.inf else limit
    is_unfit = has_zero = np.int32(0)  # as wide as a value, so that the loop vectorises well
    for k in range(len(values)):
        is_unfit = np.int32(is_unfit | (not abs(get(values, k)) <= limit))
        has_zero = np.int32(has_zero | (get(values, k) == 0))
    for k in range(len(values) if has_zero else 0):
        put(values, k, get(values, k) if get(values, k) != 0 else item)
    return not is_unfit


settle = kernel(settle_step)


@step
def _multiply_tile(values: Array, t: int, weights: Array, out: Array, p: int, lanes: Lanes) -> None:
    """Add a panel of the products of six rows. Past the last row, that one is taken again."""
    last = len(values) - 1
    t1, t2, t3 = min(t + 1, last), min(t + 2, last), min(t + 3, last)
    t4, t5 = min(t + 4, last), min(t + 5, last)
    s0, s1, s2 = load(out, (t, p), lanes), load(out, (t1, p), lanes), load(out, (t2, p), lanes)
    s3, s4, s5 = load(out, (t3, p), lanes), load(out, (t4, p), lanes), load(out, (t5, p), lanes)
    for a in range(len(weights)):
        prefetch(values, (t + _TILE) * len(weights) + _TILE * a, (0,))  # the next six rows
        row = load(weights, (a, p), lanes)
        s0 += get(values, (t, a)) * row
        s1 += get(values, (t1, a)) * row
        s2 += get(values, (t2, a)) * row
        s3 += get(values, (t3, a)) * row
        s4 += get(values, (t4, a)) * row
        s5 += get(values, (t5, a)) * row
    for place, sums in ((t, s0), (t1, s1), (t2, s2), (t3, s3), (t4, s4), (t5, s5)):
        store(out, (place, p), sums)


@summing_step
def _term_norm(values: Array, t: int, sizes: Array) -> float:
    square = as_item(sizes, 0)
    for a in range(len(sizes)):
        term = as_item(sizes, get(values, (t, a))) * get(sizes, a)
        square += term * term
    return math.sqrt(square)


@chunked
def add_product(
    chunk: int, n_chunks: int, values: Array, weights: Array, out: Array, sizes: Array, norms: Array
) -> None:
    """Add ``values @ weights`` to `out`, whose width is a multiple of 8.

    Unless `norms` is empty, it gets the length of each row of ``values * sizes``.
    """
    first, last = chunk_bounds(chunk, n_chunks, len(values))
    own, width = values[:last], out.shape[1]
    for t in range(first, last, _TILE):
        for p in range(0, width - 8, 16):
            _multiply_tile(own, t, weights, out, p, (0, 0))
        if width % 16:
            _multiply_tile(own, t, weights, out, width - 8, (0,))
        for u in range(t, min(t + _TILE, last, len(norms))):
            put(norms, u, _term_norm(values, u, sizes))


@step
def _transposed_tile(values: Array, a: int, rows: Array, out: Array, p: int, lanes: Lanes) -> None:
    """Add a panel for each of six columns. `out` has spare rows for those past the last."""
    last = values.shape[1] - 1
    a1, a2, a3 = min(a + 1, last), min(a + 2, last), min(a + 3, last)
    a4, a5 = min(a + 4, last), min(a + 5, last)
    s0 = s1 = s2 = s3 = s4 = s5 = zeros(out, lanes)
    for t in range(len(rows)):
        prefetch(values, values.size + a * len(rows) + _TILE * t, (0,))  # the rows after these
        row = load(rows, (t, p), lanes)
        s0 += get(values, (t, a)) * row
        s1 += get(values, (t, a1)) * row
        s2 += get(values, (t, a2)) * row
        s3 += get(values, (t, a3)) * row
        s4 += get(values, (t, a4)) * row
        s5 += get(values, (t, a5)) * row
    for k, sums in enumerate((s0, s1, s2, s3, s4, s5)):
        store(out, (a + k, p), sums + load(out, (a + k, p), lanes))


def transposed_height(n_columns: int) -> int:
    """Return how many rows `add_transposed_product` needs in its output."""
    return n_columns + _TILE


@chunked
def add_transposed_product(chunk: int, values: Array, rows: Array, out: Array) -> None:
    """Add ``values.T @ rows``, over the chunk's share of the tokens, to ``out[chunk]``."""
    (first, last), width = chunk_bounds(chunk, len(out), len(values)), rows.shape[1]
    for t in range(first, last, _TOKENS_AT_ONCE):
        stop = min(t + _TOKENS_AT_ONCE, last)
        for a in range(0, values.shape[1], _TILE):
            for p in range(0, width - 8, 16):
                _transposed_tile(values[t:stop], a, rows[t:stop], out[chunk], p, (0, 0))
            if width % 16:
                _transposed_tile(values[t:stop], a, rows[t:stop], out[chunk], width - 8, (0,))


@kernel
def count_block(
    values: Array, tokens: Array, labels: Array, weights: Array, sums: Array, is_seen: Array
) -> None:
    """For each visit, add weight * the token's values to its label's row, and mark its entries."""
    for n in range(len(tokens)):
        t, label, weight = get(tokens, n), get(labels, n), get(weights, n)
        for a in range(values.shape[1]):
            value = get(values, (t, a))
            put(sums, (label, a), get(sums, (label, a)) + weight * value)
            is_entry = (value != 0) | (math.copysign(1.0, value) < 0)
            put(is_seen, (label, a), get(is_seen, (label, a)) | is_entry)


@kernel
def measure_block(values: Array, out: Array) -> None:
    """Do for each column what `total_columns` and `measure_columns` do for entries."""
    entries, squares = out[ENTRIES], out[SQUARES]
    peaks, inverse_roots = out[PEAK], out[INVERSE_ROOTS]
    for t in range(len(values)):
        for a in range(values.shape[1]):
            size = float(abs(get(values, (t, a))))
            put(entries, a, get(entries, a) + (size > 0))
            put(squares, a, get(squares, a) + size * size)
            put(peaks, a, max(get(peaks, a), size))
            put(inverse_roots, a, get(inverse_roots, a) + (size > 0) / math.sqrt(max(size, 1.0)))


@chunked
def pack_block(
    chunk: int, n_chunks: int, values: Array, order: Array, places: Array, out: Array
) -> None:
    """Add values[order[t], a] to out[t, places[a]], unless that place is negative."""
    first, last = chunk_bounds(chunk, n_chunks, len(order))
    for t in range(first, last):
        for a in range(len(places)):
            if get(places, a) >= 0:
                cell = t, get(places, a)
                put(out, cell, get(out, cell) + get(values, (get(order, t), a)))
