"""The vector arithmetic of L-BFGS and OWL-QN.

The two-loop recursion runs on dot products. That leaves two passes over the stored vectors per
iteration, each in blocks that stay in cache, in place of four per memory.
"""

from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import step, summing_step
from fastcrf.jit.parallel import chunk_bounds, chunked
from fastcrf.jit.primitives import as_item, get, put

_BLOCK = 2048


class Point(NamedTuple):
    weights: Array
    gradient: Array  # of the likelihood term alone


class Memory(NamedTuple):
    """The optimiser's vectors."""

    steps: Array  # (memories, n): s, the change in weights
    changes: Array  # (memories, n): y, the change in gradient
    # D, the shape of the initial inverse Hessian. It is 0 for the weights of a preconditioner's
    # block, whose L1 term is smoothed and part of the objective: here they have none.
    diagonal: Array
    pseudo_gradient: Array  # g: the full gradient, or with L1 the subgradient nearest to 0
    direction: Array
    c1: float
    c2: float
    is_settled: bool  # with L1: few weights still reach or leave 0, so it is L-BFGS on the others


class Move(NamedTuple):
    """A pair (s, y) to store: new - old, plus `overlap` times the pair in the slot `before`."""

    old: Point
    new: Point
    slot: int
    before: int
    overlap: float


@step
def _record_block(first: int, last: int, move: Move, memory: Memory) -> None:
    old, new, slot, before, _ = move
    zero = as_item(memory.pseudo_gradient, 0)
    c1, twice_c2 = (
        as_item(memory.pseudo_gradient, memory.c1),
        as_item(memory.pseudo_gradient, 2 * memory.c2),
    )
    for k in range(first, last):
        weight = get(new.weights, k)
        smooth = get(new.gradient, k) + twice_c2 * weight
        l1 = c1 if weight > 0 else -c1 if weight < 0 else min(max(-smooth, -c1), c1)
        put(memory.pseudo_gradient, k, smooth + (l1 if get(memory.diagonal, k) > 0 else zero))
    for k in range(first, last):
        moved = get(new.weights, k) - get(old.weights, k)
        change = get(new.gradient, k) - get(old.gradient, k) + twice_c2 * moved
        put(memory.steps, (slot, k), moved)
        put(memory.changes, (slot, k), zero if memory.is_settled & (moved == 0) else change)
    overlap = as_item(memory.pseudo_gradient, move.overlap)
    for k in range(first, last if overlap else first):
        for pairs in (memory.steps, memory.changes):
            put(pairs, (slot, k), get(pairs, (slot, k)) + overlap * get(pairs, (before, k)))


@summing_step
def _add_dots(first: int, last: int, memory: Memory, slot: int, used: int, out: Array) -> None:
    zero = as_item(memory.pseudo_gradient, 0)
    for i in range(used):
        s_y = s_g = y_y = y_g = zero
        for k in range(first, last):
            s, y, g = (
                get(memory.steps, (i, k)),
                get(memory.changes, (slot, k)),
                get(memory.pseudo_gradient, k),
            )
            scaled = get(memory.changes, (i, k)) * get(memory.diagonal, k)
            s_y += s * y
            s_g += s * g
            y_y += scaled * y
            y_g += scaled * g
        out[i, 0] += s_y
        out[i, 1] += s_g
        out[i, 2] += y_y
        out[i, 3] += y_g
    g_g = zero
    for k in range(first, last):
        g_g += get(memory.pseudo_gradient, k) * get(memory.pseudo_gradient, k)
    out[-1, 0] += g_g


@chunked
def record(chunk: int, move: Move, memory: Memory, used: int, dots: Array) -> None:
    """Store a move, and g at its end.

    Adds (s_i.y, s_i.g, y_i.D.y, y_i.D.g) to dots[chunk, i] for i < used, with y the new change,
    and g.g to dots[chunk, -1, 0].
    """
    first, last = chunk_bounds(chunk, len(dots), len(memory.pseudo_gradient))
    for block in range(first, last, _BLOCK):
        stop = min(block + _BLOCK, last)
        _record_block(block, stop, move, memory)
        _add_dots(block, stop, memory, move.slot, used, dots[chunk])


@chunked
def set_direction(chunk: int, n_chunks: int, memory: Memory, gamma: float, mix: Array) -> None:
    """Set direction = -gamma * D * g + sum_i (mix[0, i] * s_i + mix[1, i] * D * y_i)."""
    first, last = chunk_bounds(chunk, n_chunks, len(memory.pseudo_gradient))
    out, diagonal = memory.direction, memory.diagonal
    for block in range(first, last, _BLOCK):
        stop = min(block + _BLOCK, last)
        for k in range(block, stop):
            put(out, k, as_item(out, -gamma) * get(diagonal, k) * get(memory.pseudo_gradient, k))
        for i in range(mix.shape[1]):
            of_s, of_y = as_item(out, mix[0, i]), as_item(out, mix[1, i])
            for k in range(block, stop):
                s, y = get(memory.steps, (i, k)), get(memory.changes, (i, k))
                put(out, k, get(out, k) + of_s * s + of_y * get(diagonal, k) * y)


@summing_step
def _measure(
    first: int, last: int, weights: Array, trial: Array, memory: Memory, out: Array
) -> None:
    descent = absolute = square = 0.0
    active = 0
    for k in range(first, last):
        weight = as_item(out, get(trial, k))
        descent += get(memory.pseudo_gradient, k) * (weight - get(weights, k))
        absolute += abs(weight) if get(memory.diagonal, k) > 0 else 0.0
        square += weight * weight
        active += weight != 0
    out[0] += descent
    out[1] += absolute
    out[2] += square
    out[3] += active


@chunked
def take_step(
    chunk: int, weights: Array, memory: Memory, length: float, trial: Array, sums: Array
) -> None:
    """Set trial = weights + length * direction. With L1, none changes sign.

    Nor does any go uphill; once settled, that holds only for those at 0.
    Adds g.(trial - weights), |trial|_1, |trial|_2^2 and the non-zero count to sums[chunk].
    """
    first, last = chunk_bounds(chunk, len(sums), len(weights))
    zero, has_l1 = as_item(trial, 0), memory.c1 > 0
    for block in range(first, last, _BLOCK):
        stop = min(block + _BLOCK, last)
        for k in range(block, stop):
            weight, downhill = get(weights, k), -get(memory.pseudo_gradient, k)
            move = as_item(trial, length) * get(memory.direction, k)
            orthantwise = has_l1 & (get(memory.diagonal, k) > 0)
            is_aligned = orthantwise & ((weight == 0) | (not memory.is_settled))
            moved = weight if is_aligned & (move * downhill <= 0) else weight + move
            put(trial, k, zero if orthantwise & (moved * weight < 0) else moved)
        _measure(block, stop, weights, trial, memory, sums[chunk])
