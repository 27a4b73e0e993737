"""Products with the transitions of any lattice, on a batch of 16 sequences.

A SIMD vector holds one state's numbers in all 16 sequences, one in each lane. In a product, a
receiver is the state being summed for, and its senders are the other ends of its edges.

A tile is up to four receivers with much the same senders, so that each sender's vector is loaded
once for them all. The states of a dense matrix or of a higher order all fall into such wide tiles.
A state that shares too few senders with others has a tile to itself.

Free steps (see `sparse_edges`) go through one more sender, the hub, whose vector is the sum of the
block's senders. It has an edge to each of the block's receivers, and its number is that of the
states.
"""

from typing import Any, NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import step
from fastcrf.jit.primitives import (
    above,
    get,
    load,
    maximum,
    put,
    rows_to_vectors,
    store,
    total,
    vectors_to_rows,
    zeros,
)
from fastcrf.kernels.chain.transitions import CELL, MOST_CANCELLATION, OTHER, Edges

BATCH_SIZE = 16  # sequences
TILE = 4  # states: five were measured to be no faster
PAIR_LANES = 8  # partial sums kept for each edge

VECTOR, _HALF = (0, 0), (0,)  # `lanes` arguments for 16 numbers and for 8


class Tiles(NamedTuple):
    """The edges of a lattice in one direction. An entry is a sender to one tile."""

    n_wide: int  # how many tiles have several receivers. They come first; the rest have one
    starts: Array  # per tile, in entries
    receivers: Array  # (tiles, 4), padded with the number of states
    senders: Array  # per entry
    cells: Array  # (entries, 4): of each edge's score, or -1 where there is no edge
    potentials: Array  # (entries, 4): M, less the hub's for the other edges in the block; or 0
    hub_senders: Array  # the block's senders
    hub_receivers: Array  # the block's receivers if their products may cancel, and else none
    steps: Edges  # all the allowed ones, by receiver
    cell_potentials: Array  # M per cell, and last that of the hub's edges


@step
def to_vectors(rows: Array, picks: Array, count: int, vectors: Array) -> None:
    """Set vectors[j, lane] = rows[picks[lane], j], for `count` columns and up to 7 more.

    It transposes blocks of 8 x 8: two for every 8 columns, one for each half of the lanes.
    """
    for block in range(min(count + 7, rows.shape[1]) >> 3 << 1):
        rows_to_vectors(rows, picks, vectors, (8 * (block >> 1), 8 * (block & 1)))


@step
def to_rows(rows: Array, picks: Array, count: int, vectors: Array) -> None:
    """Set rows[picks[lane], j] = vectors[j, lane]: the reverse of `to_vectors`."""
    for block in range(min(count + 7, rows.shape[1]) >> 3 << 1):
        vectors_to_rows(rows, picks, vectors, (8 * (block >> 1), 8 * (block & 1)))


@step
def _fill_hub(source: Array, tiles: Tiles) -> None:
    senders, even = tiles.hub_senders, zeros(source, VECTOR)
    odd = load(source, (get(senders, len(senders) - 1), 0), VECTOR) * (len(senders) & 1)
    for k in range(len(senders) >> 1):  # two sums, so that neither waits for the other
        even += load(source, (get(senders, 2 * k), 0), VECTOR)
        odd += load(source, (get(senders, 2 * k + 1), 0), VECTOR)
    store(source, (len(tiles.steps.starts) - 1, 0), even + odd)


@step
def _sum_again(source: Array, tiles: Tiles, floor: Any, out: Array) -> None:
    """Sum each product that has cancelled in some lane again, over all its steps."""
    (starts, table), zero = tiles.steps, zeros(out, VECTOR)
    hub = load(source, (len(starts) - 1, 0), VECTOR) * tiles.cell_potentials[-1]
    least = maximum(hub, zero - hub) * (1 / MOST_CANCELLATION)
    for j in tiles.hub_receivers:
        sums = load(out, (j, 0), VECTOR)
        if total(above(least, maximum(sums, zero - sums))) > 0:
            sums = floor
            for e in range(get(starts, j), get(starts, j + 1)):
                potential = get(tiles.cell_potentials, get(table, (e, CELL)))
                sums += potential * load(source, (get(table, (e, OTHER)), 0), VECTOR)
            store(out, (j, 0), sums)


@step
def product(source: Array, tiles: Tiles, floor: Any, out: Array) -> None:
    """Set out[j] = floor + sum_i source[i] * M[i, j].

    Both arrays need a spare row after the states: for the hub, and for the padding of the tiles.
    """
    starts, receivers, senders = tiles.starts, tiles.receivers, tiles.senders
    potentials = tiles.potentials
    if len(tiles.hub_senders):
        _fill_hub(source, tiles)
    for tile in range(tiles.n_wide):
        s0 = s1 = s2 = s3 = floor
        for k in range(get(starts, tile), get(starts, tile + 1)):
            vector = load(source, (get(senders, k), 0), VECTOR)
            s0 += get(potentials, (k, 0)) * vector
            s1 += get(potentials, (k, 1)) * vector
            s2 += get(potentials, (k, 2)) * vector
            s3 += get(potentials, (k, 3)) * vector
        store(out, (get(receivers, (tile, 0)), 0), s0)
        store(out, (get(receivers, (tile, 1)), 0), s1)
        store(out, (get(receivers, (tile, 2)), 0), s2)
        store(out, (get(receivers, (tile, 3)), 0), s3)
    for tile in range(tiles.n_wide, len(receivers)):
        sums = floor
        for k in range(get(starts, tile), get(starts, tile + 1)):
            sums += get(potentials, (k, 0)) * load(source, (get(senders, k), 0), VECTOR)
        store(out, (get(receivers, (tile, 0)), 0), sums)
    if len(tiles.hub_receivers):
        _sum_again(source, tiles, floor, out)


@step
def add_pairs(alpha: Array, carry: Array, first: int, last: int, into: Tiles, out: Array) -> None:
    """Add sum_t alpha[t-1, i] * carry[t, j] over first <= t < last to each edge's 8 partial sums.

    `out` is (entries + 1, 4, 8). Places without an edge get meaningless values.
    """
    starts, receivers, senders = into.starts, into.receivers, into.senders
    for tile in range(into.n_wide):
        j0, j1, j2 = get(receivers, (tile, 0)), get(receivers, (tile, 1)), get(receivers, (tile, 2))
        j3, stop = get(receivers, (tile, 3)), get(starts, tile + 1)
        for k in range(get(starts, tile), stop, 2):
            i0, i1 = get(senders, k), get(senders, min(k + 1, stop - 1))
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = zeros(out, _HALF)
            for t in range(first, last):
                for lane in range(0, BATCH_SIZE, PAIR_LANES):
                    a = load(alpha, (t - 1, i0, lane), _HALF)
                    b = load(alpha, (t - 1, i1, lane), _HALF)
                    c0, c1 = load(carry, (t, j0, lane), _HALF), load(carry, (t, j1, lane), _HALF)
                    c2, c3 = load(carry, (t, j2, lane), _HALF), load(carry, (t, j3, lane), _HALF)
                    a0, a1, a2, a3 = a0 + a * c0, a1 + a * c1, a2 + a * c2, a3 + a * c3
                    b0, b1, b2, b3 = b0 + b * c0, b1 + b * c1, b2 + b * c2, b3 + b * c3
            _add_to_entry(out, k, (a0, a1, a2, a3))
            _add_to_entry(out, k + 1 if k + 1 < stop else len(senders), (b0, b1, b2, b3))
    for tile in range(into.n_wide, len(receivers)):
        j = get(receivers, (tile, 0))
        for k in range(get(starts, tile), get(starts, tile + 1)):
            i, low, high = get(senders, k), load(out, (k, 0, 0), _HALF), zeros(out, _HALF)
            for t in range(first, last):
                low += load(alpha, (t - 1, i, 0), _HALF) * load(carry, (t, j, 0), _HALF)
                high += load(alpha, (t - 1, i, 8), _HALF) * load(carry, (t, j, 8), _HALF)
            store(out, (k, 0, 0), low + high)


@step
def _add_to_entry(out: Array, k: int, sums: tuple[Any, ...]) -> None:
    for n in range(TILE):
        store(out, (k, n, 0), load(out, (k, n, 0), _HALF) + sums[n])


@step
def flush_pairs(into: Tiles, pending: Array, sums: Array) -> None:
    """Move what `add_pairs` has added into float64 sums per cell, multiplying by M once for all."""
    for k in range(len(into.cells)):
        for n in range(TILE):
            cell = get(into.cells, (k, n))
            if cell >= 0:
                expected = total(load(pending, (k, n, 0), _HALF)) * get(into.cell_potentials, cell)
                put(sums, cell, get(sums, cell) + expected)
            store(pending, (k, n, 0), zeros(pending, _HALF))
