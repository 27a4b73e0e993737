"""The best path: the forward recursion with max in place of sum."""

import math
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, step
from fastcrf.jit.primitives import (
    Lanes,
    above,
    as_item,
    get,
    largest,
    load,
    maximum,
    panel_size,
    put,
    store,
    total,
    zeros,
)
from fastcrf.kernels.chain.transitions import CELL, OTHER, OWNER, SOURCES, TARGETS, Edges, row_for
from fastcrf.kernels.linear import row_max

_SLACK = 1 / 64  # added to each lead: far more than the rounding error of float32
# The numbers of states for which leads are used. With fewer they save no time, and with more they
# take too long to compute.
LEAD_STATES = range(25, 401)


class Steps(NamedTuple):
    """What Viterbi needs to know of the transitions."""

    into: Edges
    height: int  # of the dense matrix, or 0 if the cells follow the list of edges
    listed: Edges  # without a matrix: the steps that are not free, by their source
    # Without a matrix: rows of 0 for a set of states, and -inf for the others. The sets are the
    # block's SOURCES and TARGETS, and then for each state the sources of its free steps.
    masks: Array


def leads_of(transition_scores: Array, n_states: int, width: int) -> Array:
    """Return leads[b, i] = max_j (transition(i, j) - transition(b, j)) for a dense matrix.

    This is the most that state i can gain on state b in one step. If b's Viterbi score is ahead of
    every other i's by more than that lead, b is the best predecessor of all next states. A trained
    model is usually that sure, and a step of Viterbi then reads one row of the matrix.

    An extra last row numbers the states from 1, so that SIMD operations can find an argmax. The
    result has no rows if leads do not pay for this number of states.
    """
    if n_states not in LEAD_STATES:
        return np.zeros((0, width), transition_scores.dtype)
    matrix = transition_scores.reshape(-1, width)[:n_states, :n_states]
    leads = np.zeros((n_states + 1, width), transition_scores.dtype)
    with np.errstate(invalid="ignore"):  # a step that both are denied gives NaN, which fmax skips
        for b in range(n_states):
            leads[b, :n_states] = np.fmax.reduce(matrix - matrix[b], axis=1, initial=-np.inf)
    np.fill_diagonal(leads, 0)
    leads[:n_states] += _SLACK
    leads[-1, :n_states] = np.arange(1, n_states + 1)
    return leads


@inline_step
def _sole_source(delta: Array, t: int, top: Any, leads: Array, lanes: Lanes) -> int:
    """Return the state at t that is the best predecessor of all next states, or -1.

    `top` is the maximum of delta[t]. The best state b qualifies if no other is within its lead of
    b, so that the only rival counted is b itself.
    """
    nothing = numbers = rivals = zeros(delta, lanes)
    for p in range(0, delta.shape[1], panel_size(lanes)):
        is_top = 1 - above(nothing + top, load(delta, (t, p), lanes))
        numbers = maximum(is_top * load(leads, (len(leads) - 1, p), lanes), numbers)
    b = max(int(largest(numbers)) - 1, 0)
    for p in range(0, delta.shape[1], panel_size(lanes)):
        rivals += above(load(delta, (t, p), lanes) - top + load(leads, (b, p), lanes), nothing)
    return b if total(rivals) == 1 else -1


@inline_step
def best_source(
    delta: Array, transition_scores: Array, into: Edges, t: int, j: int
) -> tuple[int, Any]:
    """Return the first state i with the highest delta[t-1, i] + transition(i, j), and that sum."""
    row, best, best_score = row_for(transition_scores, t), 0, as_item(delta, -math.inf)
    for e in range(get(into.starts, j), get(into.starts, j + 1)):
        i = get(into.table, (e, OTHER))
        score = get(delta, (t - 1, i)) + get(transition_scores, (row, get(into.table, (e, CELL))))
        best, best_score = (i, score) if score > best_score else (best, best_score)
    return best, best_score


@inline_step
def _masked_max(row: Array, masks: Array, k: int, lanes: Lanes) -> Any:
    top = zeros(row, lanes) - math.inf
    for p in range(0, len(row), panel_size(lanes)):
        top = maximum(load(row, p, lanes) + load(masks, (k, p), lanes), top)
    return largest(top)


@step
def _best_over_listed(before: Array, scores: Array, steps: Steps, out: Array, lanes: Lanes) -> None:
    """Set out[j] = max_i (before[i] + transition(i, j)), and visit only the listed steps.

    No free step can beat the block's best source b. So that is where every target starts from,
    unless b's own step there scores below 0, when it starts from its best free step.
    """
    (starts, edges), masks = steps.listed, steps.masks
    top, b = _masked_max(before, masks, SOURCES, lanes), 0
    for p in range(0, len(before), panel_size(lanes)):
        store(out, p, top + load(masks, (TARGETS, p), lanes))
    if top > -math.inf:
        while get(before, b) + get(masks, (SOURCES, b)) != top:
            b += 1
        for e in range(get(starts, b), get(starts, b + 1)):
            if get(scores, get(edges, (e, CELL))) < 0:
                j = get(edges, (e, OTHER))
                put(out, j, _masked_max(before, masks, 2 + j, lanes))
    for e in range(len(edges)):
        score = get(before, get(edges, (e, OWNER))) + get(scores, get(edges, (e, CELL)))
        put(out, get(edges, (e, OTHER)), max(get(out, get(edges, (e, OTHER))), score))


@step
def best_path_with_leads(
    delta: Array,
    transition_scores: Array,
    steps: Steps,
    leads: Array | None,
    path: Array,
    spare: Array,
    lanes: Lanes,
) -> float:
    """Fill `path` and return its score, or -inf if no path is allowed. Ties go to the first state.

    `delta` holds the emission scores at first, and becomes Viterbi's table in place:

        delta[t, j] += max_i (delta[t-1, i] + transition(i, j)) - max(delta[t-1])

    `leads`, from `leads_of`, only save time: the result is the same to the last bit. `spare` is a
    row of scratch, which a dense matrix does not need.
    """
    n_tokens, width = delta.shape
    n_states, score, top = len(steps.into.starts) - 1, 0.0, as_item(delta, 0)
    for t in range(n_tokens):
        sole = -1
        if leads is not None and panel_size(lanes) > 24 and t > 0 and len(leads):
            sole = _sole_source(delta, t - 1, top, leads, lanes)
        if leads is not None:
            put(path, max(t - 1, 0), sole)
        if leads is not None and sole >= 0:
            for p in range(0, width, panel_size(lanes)):
                best = top + load(transition_scores, (0, sole * width + p), lanes)
                store(delta, (t, p), load(delta, (t, p), lanes) + (best - top))
        elif t > 0 and steps.height:
            row = row_for(transition_scores, t)
            for p in range(0, width, panel_size(lanes)):
                even = odd = zeros(delta, lanes) - math.inf
                for half in range(steps.height >> 1):
                    i, cell = 2 * half, 2 * half * width + p
                    from_even = get(delta, (t - 1, i)) + load(transition_scores, (row, cell), lanes)
                    from_odd = get(delta, (t - 1, i + 1)) + load(
                        transition_scores, (row, cell + width), lanes
                    )
                    even, odd = maximum(from_even, even), maximum(from_odd, odd)
                store(delta, (t, p), load(delta, (t, p), lanes) + (maximum(even, odd) - top))
        elif t > 0:
            _best_over_listed(delta[t - 1], transition_scores[0], steps, spare, lanes)
            for p in range(0, width, panel_size(lanes)):
                store(delta, (t, p), load(delta, (t, p), lanes) + (load(spare, p, lanes) - top))
        top = row_max(delta, t, lanes)
        score += top
        if top == -math.inf:
            return -math.inf
    if n_tokens:
        last = 0
        while last < n_states - 1 and get(delta, (n_tokens - 1, last)) != top:
            last += 1
        path[n_tokens - 1] = last
    for t in range(n_tokens - 1, 0, -1):  # finding each argmax again beats storing all
        if leads is None or get(path, t - 1) < 0:
            put(path, t - 1, best_source(delta, transition_scores, steps.into, t, get(path, t))[0])
    return score


@inline_step
def best_path(
    delta: Array, transition_scores: Array, steps: Steps, path: Array, spare: Array, lanes: Lanes
) -> float:
    """Run Viterbi without leads. See `best_path_with_leads`."""
    return best_path_with_leads(delta, transition_scores, steps, None, path, spare, lanes)
