"""The row operations and matrix products that recursions and dense features are made of.

Rows are processed a panel at a time: as many adjacent columns as `lanes` puts in SIMD registers.
"""

from typing import Any

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, step
from fastcrf.jit.primitives import (
    Lanes,
    exp,
    get,
    largest,
    load,
    maximum,
    narrowed,
    panel_size,
    put,
    store,
    view,
    zeros,
)


@step
def add_rows(target: Array, row: int, source: Array, source_row: int, start: int) -> None:
    """Add a row of `source` to a row of `target`, from the column `start` on."""
    for j in range(source.shape[1]):
        put(target, (row, start + j), get(target, (row, start + j)) + get(source, (source_row, j)))


@step
def clear(array: Array) -> None:
    flat = view(array, 0, (array.size,))
    for k in range(len(flat)):
        put(flat, k, 0)


@inline_step
def row_max(rows: Array, t: int, lanes: Lanes) -> Any:
    top = load(rows, (t, 0), lanes)
    for p in range(panel_size(lanes), rows.shape[1], panel_size(lanes)):
        top = maximum(top, load(rows, (t, p), lanes))
    return largest(top)


@inline_step
def row_times_matrix(rows: Array, t: int, matrix: Array, p: int, lanes: Lanes) -> Any:
    """Return the panel at column p of ``rows[t] @ matrix``. The matrix has an even height."""
    even = odd = zeros(matrix, lanes)  # two sums, so that neither waits for the other
    for half in range(len(matrix) >> 1):
        i = 2 * half
        even += get(rows, (t, i)) * load(matrix, (i, p), lanes)
        odd += get(rows, (t, i + 1)) * load(matrix, (i + 1, p), lanes)
    return even + odd


@step
def add_outer_products(left: Array, right: Array, out: Array, lanes: Lanes) -> None:
    """Add ``left.T @ right`` to `out`, which has an even height."""
    tile = narrowed(lanes)
    for p in range(0, out.shape[1], panel_size(tile)):
        for i in range(0, len(out), 4):
            k = min(i + 2, len(out) - 2)  # the last two rows may be worked out twice
            first = second = third = fourth = zeros(out, tile)
            for t in range(len(left)):
                panel = load(right, (t, p), tile)
                first += get(left, (t, i)) * panel
                second += get(left, (t, i + 1)) * panel
                third += get(left, (t, k)) * panel
                fourth += get(left, (t, k + 1)) * panel
            store(out, (i, p), first + load(out, (i, p), tile))
            store(out, (i + 1, p), second + load(out, (i + 1, p), tile))
            if k > i:
                store(out, (k, p), third + load(out, (k, p), tile))
                store(out, (k + 1, p), fourth + load(out, (k + 1, p), tile))


@step
def exponentiate(scores: Array, out: Array, floor: float, lanes: Lanes) -> float:
    """Set each row of `out` to exp(scores - their max), at least `floor`.

    Returns the sum of the rows' maxima.
    """
    tops = 0.0
    for t in range(len(scores)):
        top = row_max(scores, t, lanes)
        tops += top
        for p in range(0, scores.shape[1], panel_size(lanes)):
            panel = exp(load(scores, (t, p), lanes) - top)
            store(out, (t, p), maximum(zeros(out, lanes) + floor, panel))
    return tops
