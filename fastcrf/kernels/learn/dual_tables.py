"""The weights that a dual point stands for.

Beside c1 * |w| + c2 * w^2, the ascent's problem pulls the weights toward an anchor, by
c2 * (1 / ease - 1) * (w - anchor)^2. With v = observed minus expected counts, they are

    w = shrunk(u, ease * c1 / (2 * c2)),    u = ease * v / (2 * c2) + (1 - ease) * anchor.

The pull allows longer dual steps. The anchor follows the weights, so it fades at the optimum: the
proximal point method, as in Shalev-Shwartz and Zhang (2014). An attribute with large values would
shorten every step, so its weights have only a share of the ease.
"""

from typing import Any, NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step
from fastcrf.jit.parallel import chunk_bounds, chunked
from fastcrf.jit.primitives import Lanes, get, load, maximum, put, store, total, zeros

BLOCK = 256  # a table is a whole number of these; their float32 sums then move to float64


class Tables(NamedTuple):
    """A copy per chunk of the state weights' table, with the transitions' cells at its end."""

    unshrunk: Array  # (chunks, cells): u, or NaN in a cell that is no weight
    weights: Array  # (chunks, cells): w, or 0 there
    factors: Array  # per cell, of the ease. Empty if all are 1
    threshold: float  # where the share is 1


class ProximalTerm(NamedTuple):
    centre: Array
    follow: float  # the share of the way to the weights that the anchor goes
    scale: float
    new_scale: float


@inline_step
def factor_at(factors: Array, cell: int, lanes: Lanes) -> Any:
    return load(factors, cell, lanes) if len(factors) else zeros(factors, lanes) + 1


@inline_step
def shrunk(panel: Any, threshold: Any, zero: Any) -> Any:
    """Move each lane toward 0 by `threshold`, and no further. NaN gives 0."""
    return maximum(panel - threshold, zero) - maximum(zero - threshold - panel, zero)


@chunked
def merge(chunk: int, tables: Tables, proximal: ProximalTerm, sums: Array) -> None:
    """Average the copies, move the anchor, and go over to the new ease.

    Adds |w|_1, |w|^2 and |g|^2 / (2 * c2)^2 to the chunk's row of `sums`, where g is the gradient
    of the pull, in units in which no attribute is large.
    """
    lanes, centre, n_chunks = (0, 0), proximal.centre, len(tables.weights)
    zero, ratio = zeros(centre, lanes), proximal.new_scale / proximal.scale
    first, last = chunk_bounds(chunk, n_chunks, len(centre) // BLOCK)
    for block in range(first, last):
        absolute = square = force = zero
        for p in range(block * BLOCK, (block + 1) * BLOCK, 16):
            u = zero
            for c in range(n_chunks):
                u += load(tables.unshrunk, (c, p), lanes) * (1 / n_chunks)
            old, factor = load(centre, p, lanes), factor_at(tables.factors, p, lanes)
            away = shrunk(u, factor * tables.threshold, zero) - old
            new = old + proximal.follow * away
            u = new + ratio * (u - old) + factor * proximal.new_scale * (old - new)
            w = shrunk(u, factor * ratio * tables.threshold, zero)
            store(centre, p, new)
            for c in range(n_chunks):
                store(tables.unshrunk, (c, p), u)
                store(tables.weights, (c, p), w)
            absolute += maximum(w, zero - w)
            square += w * w
            pulled = away * (1 / proximal.scale - factor)
            force += pulled * pulled / factor
        for k, panel in enumerate((absolute, square, force)):
            put(sums, (chunk, k), get(sums, (chunk, k)) + total(panel))
