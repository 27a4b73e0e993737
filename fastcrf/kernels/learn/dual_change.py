"""What a step on one sequence does to the expected counts, summed per weight.

The step's length depends on the norm of these sums, so they are collected before any is applied.
"""

from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, step
from fastcrf.jit.primitives import (
    Lanes,
    above,
    as_item,
    get,
    load,
    maximum,
    panel_size,
    prefetch,
    put,
    store,
    total,
    view,
    zeros,
)
from fastcrf.kernels.learn.dual_tables import Tables, shrunk
from fastcrf.kernels.learn.potentials import Packed


class Change(NamedTuple):
    """Scratch, with one more axis in front for the chunks. Between steps all sums are 0."""

    rows: Array  # (rows, width): transitions, starts, ends, dense attributes, then the hot ones met
    row_cells: Array  # where each row is in the table
    row_of: Array  # per 8 cells of the table: the row of the hot attribute that starts there, or 0
    cold_sums: Array  # per cell of the table
    cold: Array  # per cold entry of the sequence: its weight's sum if it is the first, or else 0


@inline_step
def own_change(change: Change, chunk: int) -> Change:
    rows, row_cells, row_of, cold_sums, cold = change
    return Change(rows[chunk], row_cells[chunk], row_of[chunk], cold_sums[chunk], cold[chunk])


@step
def collect(
    change: Change, data: Packed, s: int, deltas: Array, n_rows: int, ahead: Array, lanes: Lanes
) -> int:
    """Sum value * deltas for the hot and cold attributes of sequence s. Return the rows in use.

    Their cells of the table `ahead` are fetched meanwhile.
    """
    rows, first, flat = change.rows, get(data.starts, s), view(deltas, 0, (deltas.size,))
    for t in range(len(deltas)):
        for k in range(get(data.hot_starts, first + t), get(data.hot_starts, first + t + 1)):
            cell = get(data.hot_cells, k)
            prefetch(ahead, cell, lanes)
            row = get(change.row_of, cell >> 3)
            is_new = row == 0  # no branch: it could not be predicted
            row += is_new * n_rows
            put(change.row_of, cell >> 3, row)
            put(change.row_cells, n_rows, cell)
            n_rows += is_new
            value = get(data.hot_values, k) if len(data.hot_values) else as_item(rows, 1)
            for p in range(0, rows.shape[1], panel_size(lanes)):
                term = value * load(deltas, (t, p), lanes)
                store(rows, (row, p), load(rows, (row, p), lanes) + term)
    for k in range(get(data.cold_starts, s), get(data.cold_starts, s + 1)):
        cell, term = get(data.cold_cells, k), get(flat, get(data.cold_targets, k))
        prefetch(ahead, cell, (0,))
        if len(data.cold_values):
            term *= get(data.cold_values, k)
        put(change.cold_sums, cell, get(change.cold_sums, cell) + term)
    return n_rows


@step
def square_norm(
    change: Change, n_rows: int, cells: Array, u: Array, threshold: float, gain: float, lanes: Lanes
) -> float:
    """Return the sum of squares, over the weights that a whole step would leave outside ±threshold.

    One that L1 holds at zero adds no curvature. `cells` are those of the sequence's cold entries.
    """
    least, factor = as_item(u, threshold if threshold > 0 else -1), as_item(u, gain)
    zero = squares = zeros(u, lanes)
    for row in range(n_rows):
        for p in range(0, change.rows.shape[1], panel_size(lanes)):
            panel = load(change.rows, (row, p), lanes)
            end = load(u, get(change.row_cells, row) + p, lanes) - factor * panel
            squares += panel * panel * above(maximum(end, zero - end), zero + least)
    square = total(squares)
    for k in range(len(cells)):
        cell = get(cells, k)
        term = get(change.cold_sums, cell)
        put(change.cold_sums, cell, 0)
        put(change.cold, k, term)
        square += term * term * as_item(u, abs(get(u, cell) - factor * term) > least)
    return float(square)


@step
def apply(
    change: Change, n_rows: int, cells: Array, tables: Tables, chunk: int, gain: float, lanes: Lanes
) -> None:
    """After `square_norm`, take gain * the sums off the chunk's tables, and clear them."""
    u, w = tables.unshrunk[chunk], tables.weights[chunk]
    threshold, factor, zero = as_item(u, tables.threshold), as_item(u, gain), zeros(u, lanes)
    for row in range(n_rows):
        start = get(change.row_cells, row)
        put(change.row_of, start >> 3, 0)
        for p in range(0, change.rows.shape[1], panel_size(lanes)):
            panel = load(u, start + p, lanes) - factor * load(change.rows, (row, p), lanes)
            store(change.rows, (row, p), zero)
            store(u, start + p, panel)
            store(w, start + p, shrunk(panel, threshold, zero))
    for k in range(len(cells)):
        cell = get(cells, k)
        moved = get(u, cell) - factor * get(change.cold, k)
        put(u, cell, moved)
        put(w, cell, moved - min(max(moved, -threshold), threshold))
