"""The best path: the forward recursion with max in place of sum."""

import math
from typing import Any, NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, step
from fastcrf.jit.primitives import Lanes, as_item, get, load, maximum, panel_size, put, store, zeros
from fastcrf.kernels.chain.transitions import CELL, OTHER, Edges, row_for
from fastcrf.kernels.linear import row_max


class Steps(NamedTuple):
    """What Viterbi needs to know of the transitions."""

    into: Edges
    height: int  # of the dense matrix, or 0 if the cells follow the list of edges


@inline_step
def best_source(delta: Array, moves: Array, into: Edges, t: int, j: int) -> tuple[int, Any]:
    """Return the first state i with the highest delta[t-1, i] + move(i, j), and that score."""
    row, best, best_score = row_for(moves, t), 0, as_item(delta, -math.inf)
    for e in range(get(into.starts, j), get(into.starts, j + 1)):
        i = get(into.table, (e, OTHER))
        score = get(delta, (t - 1, i)) + get(moves, (row, get(into.table, (e, CELL))))
        best, best_score = (i, score) if score > best_score else (best, best_score)
    return best, best_score


@step
def trace_back(delta: Array, moves: Array, into: Edges, path: Array, last: int) -> None:
    """Complete a path from its state at `last`. Finding each argmax again beats storing all."""
    for t in range(last, 0, -1):
        put(path, t - 1, best_source(delta, moves, into, t, get(path, t))[0])


@step
def best_path(delta: Array, moves: Array, steps: Steps, path: Array, lanes: Lanes) -> float:
    """Fill `path` and return its score, or -inf if no path is allowed. Ties go to the first state.

    `delta` comes with the emission scores, and gets added to its row t, in place:
    max_i (delta[t-1, i] + move(i, j)) - max(delta[t-1]).
    """
    n_tokens, width = delta.shape
    n_states, score, top = len(steps.into.starts) - 1, 0.0, as_item(delta, 0)
    for t in range(n_tokens):
        if t > 0 and steps.height:
            row = row_for(moves, t)
            for p in range(0, width, panel_size(lanes)):
                even = odd = zeros(delta, lanes) - math.inf
                for half in range(steps.height >> 1):
                    i, cell = 2 * half, 2 * half * width + p
                    from_even = get(delta, (t - 1, i)) + load(moves, (row, cell), lanes)
                    from_odd = get(delta, (t - 1, i + 1)) + load(moves, (row, cell + width), lanes)
                    even, odd = maximum(from_even, even), maximum(from_odd, odd)
                store(delta, (t, p), load(delta, (t, p), lanes) + (maximum(even, odd) - top))
        elif t > 0:
            for j in range(n_states):
                best_score = best_source(delta, moves, steps.into, t, j)[1]
                put(delta, (t, j), get(delta, (t, j)) + (best_score - top))
        top = row_max(delta, t, lanes)
        score += top
        if top == -math.inf:
            return -math.inf
    if n_tokens:
        last = 0
        while last < n_states - 1 and get(delta, (n_tokens - 1, last)) != top:
            last += 1
        path[n_tokens - 1] = last
        trace_back(delta, moves, steps.into, path, n_tokens - 1)
    return score
