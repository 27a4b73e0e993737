"""The weights that a dual point stands for.

Beside c1 * |w| + c2 * w^2, the ascent's problem has a proximal term, rho / 2 * (w - centre)^2, with
a rho for each weight. With v = observed minus expected counts, the weights are then

    w = soft_threshold(u, c1 * scale)
    u = centre + scale * (v - 2 * c2 * centre),    scale = 1 / (2 * c2 + rho).

A stronger proximal term allows longer dual steps, but its centre then needs more passes to reach
the optimum. The centre follows the weights, so the term vanishes there: this is the proximal point
method, as in Shalev-Shwartz and Zhang (2014). It also makes the dual well defined when c2 is 0.
"""

from typing import Any, NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step
from fastcrf.jit.parallel import chunk_bounds, chunked
from fastcrf.jit.primitives import above, as_item, get, load, maximum, put, store, total, zeros

BLOCK = 256  # a table is a whole number of these; their float32 sums then move to float64


class Tables(NamedTuple):
    """A copy per chunk of the state weights' table, with the transitions' cells at its end."""

    unshrunk: Array  # (chunks, cells): u, or NaN in a cell that is no weight
    weights: Array  # (chunks, cells): w, or 0 there
    scales: Array  # per cell
    c1: float


class ProximalTerm(NamedTuple):
    centre: Array
    conditions: Array  # per cell: rho = strength * this
    strength: float  # for the next round
    relaxation: float  # how much of the way to the weights the centre goes
    c2: float


@inline_step
def soft_threshold(panel: Any, threshold: Any, zero: Any) -> Any:
    """Move each lane toward 0 by `threshold`, and no further. NaN gives 0."""
    return maximum(panel - threshold, zero) - maximum(zero - threshold - panel, zero)


@chunked
def fill_copy(
    chunk: int, tables: Tables, proximal: ProximalTerm, cells_of: Array, unshrunk: Array
) -> None:
    """Set each weight's u and w in the chunk's copy. Chunk 0 also sets the scales."""
    c1, twice_c2 = as_item(unshrunk, tables.c1), as_item(unshrunk, 2 * proximal.c2)
    strength, one = as_item(unshrunk, proximal.strength), as_item(unshrunk, 1)
    for k in range(len(cells_of)):
        cell, u = get(cells_of, k), get(unshrunk, k)
        scale = one / (twice_c2 + strength * get(proximal.conditions, cell))
        put(tables.unshrunk, (chunk, cell), u)
        put(tables.weights, (chunk, cell), u - min(max(u, -c1 * scale), c1 * scale))
        if chunk == 0:
            put(tables.scales, cell, scale)


@chunked
def merge(chunk: int, tables: Tables, proximal: ProximalTerm, sums: Array) -> None:
    """Average the copies, move the centre, and go over to the new strength. v stays as it is.

    Adds to the chunk's row of `sums`: |w|_1, |w|^2, how many w are not 0, sum((w - centre)^2 /
    scale), and the squared norm of the proximal term's gradient.
    """
    lanes, centre, n_chunks = (0, 0), proximal.centre, len(tables.weights)
    zero, twice_c2 = zeros(centre, lanes), 2 * proximal.c2
    first, last = chunk_bounds(chunk, n_chunks, len(centre) // BLOCK)
    for block in range(first, last):
        absolute = square = n_active = drift = gradient_square = zero
        for p in range(block * BLOCK, (block + 1) * BLOCK, 16):
            u = zero
            for c in range(n_chunks):
                u += load(tables.unshrunk, (c, p), lanes) * (1 / n_chunks)
            old_centre, old_scale = load(centre, p, lanes), load(tables.scales, p, lanes)
            offset = soft_threshold(u, tables.c1 * old_scale, zero) - old_centre
            new_centre = old_centre + proximal.relaxation * offset
            inverse = 1 / old_scale
            scale = 1 / (twice_c2 + proximal.strength * load(proximal.conditions, p, lanes))
            descent = (u - old_centre) * inverse + twice_c2 * (old_centre - new_centre)
            u = new_centre + scale * descent
            w = soft_threshold(u, tables.c1 * scale, zero)
            store(centre, p, new_centre)
            store(tables.scales, p, scale)
            for c in range(n_chunks):
                store(tables.unshrunk, (c, p), u)
                store(tables.weights, (c, p), w)
            absolute += maximum(w, zero - w)
            square += w * w
            n_active += above(maximum(w, zero - w), zero)
            drift += offset * offset * inverse
            gradient = offset * (inverse - twice_c2)
            gradient_square += gradient * gradient
        for k, panel in enumerate((absolute, square, n_active, drift, gradient_square)):
            put(sums, (chunk, k), get(sums, (chunk, k)) + total(panel))
