"""What a step on one sequence does to the expected counts, summed per weight.

The step's length depends on the norm of these sums, so they are collected before any is applied.
"""

from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import step
from fastcrf.jit.parallel import chunked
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
from fastcrf.kernels.learn.dual_tables import Tables, soft_threshold
from fastcrf.kernels.learn.potentials import AHEAD, Packed


class Distinct(NamedTuple):
    """The cells of the table that each sequence's hot or cold entries name, without repeats."""

    starts: Array  # per sequence, in `cells`
    cells: Array
    places: Array  # per entry: which of its sequence's cells it names


class Change(NamedTuple):
    """One chunk's sums for one sequence. Between steps they are all 0."""

    rows: Array  # (rows, width): transitions, starts, ends, dense attributes, then the hot ones
    row_cells: Array  # where each row is in the table
    cold: Array
    cold_cells: Array


@chunked
def find_distinct(
    chunk: int, cuts: Array, starts: Array, cells: Array, scratch: Array, out: Distinct
) -> None:
    """Fill `out` from each sequence's run of `cells`. A chunk's cells begin where its input does.

    `scratch` has a row per chunk, with a 0 for each cell of the table.
    """
    latest, count = scratch[chunk], starts[cuts[chunk]]
    for s in range(cuts[chunk], cuts[chunk + 1]):
        first = count
        for k in range(starts[s], starts[s + 1]):
            prefetch(latest, get(cells, k + AHEAD), (0,))
            cell = get(cells, k)
            number = get(latest, cell) + 0  # from 1, in `out.cells`
            put(out.cells, count, cell)
            is_new = number <= first  # no branch: it could not be predicted
            count += is_new
            number += is_new * (count - number)
            put(latest, cell, number)
            put(out.places, k, number - 1 - first)
        out.starts[s + 1] = count


@step
def collect_hot(
    rows: Array,
    data: Packed,
    places: Array,
    first: int,
    deltas: Array,
    u: Array,
    scales: Array,
    lanes: Lanes,
) -> None:
    """Sum value * deltas for the tokens from `first` on. Prefetch their u and scales meanwhile."""
    for t in range(len(deltas)):
        start, stop = get(data.hot_starts, first + t), get(data.hot_starts, first + t + 1)
        for p in range(0, rows.shape[1], panel_size(lanes)):
            delta = load(deltas, (t, p), lanes)
            for k in range(start, stop):
                prefetch(u, get(data.hot_cells, k) + p, lanes)
                prefetch(scales, get(data.hot_cells, k) + p, lanes)
                term = get(data.hot_values, k) * delta if len(data.hot_values) else delta
                place = get(places, k), p
                store(rows, place, load(rows, place, lanes) + term)


@step
def collect_cold(
    sums: Array, data: Packed, places: Array, s: int, deltas: Array, u: Array, scales: Array
) -> None:
    flat = view(deltas, 0, (deltas.size,))
    for k in range(get(data.cold_starts, s), get(data.cold_starts, s + 1)):
        prefetch(u, get(data.cold_cells, k), (0,))
        prefetch(scales, get(data.cold_cells, k), (0,))
        term = get(flat, get(data.cold_targets, k))
        if len(data.cold_values):
            term *= get(data.cold_values, k)
        put(sums, get(places, k), get(sums, get(places, k)) + term)


@step
def square_norm(change: Change, tables: Tables, chunk: int, gain: float, lanes: Lanes) -> float:
    """Return sum(scale * change^2), over the weights that a whole step would leave away from 0.

    A weight that L1 holds at zero adds no curvature.
    """
    u, scales = tables.unshrunk[chunk], tables.scales
    c1, step_gain = as_item(u, tables.c1 if tables.c1 > 0 else -1), as_item(u, gain)
    zero = squares = zeros(u, lanes)
    for row in range(len(change.row_cells)):
        for p in range(0, change.rows.shape[1], panel_size(lanes)):
            cell, panel = get(change.row_cells, row) + p, load(change.rows, (row, p), lanes)
            scale = load(scales, cell, lanes)
            end = load(u, cell, lanes) - step_gain * (scale * panel)
            squares += scale * panel * panel * above(maximum(end, zero - end), scale * c1)
    square = total(squares)
    for k in range(len(change.cold_cells)):
        place, term = get(change.cold_cells, k), get(change.cold, k)
        cold_scale = get(scales, place)
        is_free = abs(get(u, place) - step_gain * (cold_scale * term)) > cold_scale * c1
        square += cold_scale * term * term * as_item(u, is_free)
    return float(square)


@step
def apply(change: Change, tables: Tables, chunk: int, gain: float, lanes: Lanes) -> None:
    """Take gain * scale * the sums off u, bring w up to date, and clear the sums."""
    u, w, scales = tables.unshrunk[chunk], tables.weights[chunk], tables.scales
    c1, step_gain, zero = as_item(u, tables.c1), as_item(u, gain), zeros(u, lanes)
    for row in range(len(change.row_cells)):
        start = get(change.row_cells, row)
        for p in range(0, change.rows.shape[1], panel_size(lanes)):
            scale, sums = load(scales, start + p, lanes), load(change.rows, (row, p), lanes)
            panel = load(u, start + p, lanes) - step_gain * scale * sums
            store(change.rows, (row, p), zero)
            store(u, start + p, panel)
            store(w, start + p, soft_threshold(panel, scale * c1, zero))
    for k in range(len(change.cold_cells)):
        cell = get(change.cold_cells, k)
        threshold = get(scales, cell) * c1
        moved = get(u, cell) - step_gain * get(scales, cell) * get(change.cold, k)
        put(change.cold, k, 0)
        put(u, cell, moved)
        put(w, cell, moved - min(max(moved, -threshold), threshold))
