"""The best path: the forward recursion with max in place of sum."""

import math

from fastcrf.kernels.arrays import Array
from fastcrf.kernels.jit import step
from fastcrf.kernels.linear import row_max
from fastcrf.kernels.logspace import matrix_into
from fastcrf.kernels.simd import Lanes, as_item, get, load, maximum, panel_size, store, zeros


@step
def best_path(scores: Array, transitions: Array, delta: Array, path: Array, lanes: Lanes) -> float:
    """Fill `path` and return its score, or -inf if no path is allowed. Ties go to the first label.

    delta[t, j] = scores[t, j] + max_i (delta[t-1, i] + transitions[i, j]) - max(delta[t-1]).
    There are no back pointers: finding one argmax again per token is cheaper than keeping all.
    """
    n_tokens, width = scores.shape
    height = transitions.shape[1]
    score, top = 0.0, as_item(delta, 0)
    for t in range(n_tokens):
        k = matrix_into(transitions, t)
        for p in range(0, width, panel_size(lanes)):
            panel = load(scores, (t, p), lanes)
            if t > 0:
                even = odd = zeros(delta, lanes) - math.inf
                for half in range(height >> 1):
                    i = 2 * half
                    from_even = get(delta, (t - 1, i)) + load(transitions, (k, i, p), lanes)
                    from_odd = get(delta, (t - 1, i + 1)) + load(transitions, (k, i + 1, p), lanes)
                    even, odd = maximum(from_even, even), maximum(from_odd, odd)
                panel += maximum(even, odd) - top
            store(delta, (t, p), panel)
        top = row_max(delta, t, lanes)
        score += top
        if top == -math.inf:
            return -math.inf

    following = 0
    for t in range(n_tokens - 1, -1, -1):
        k = matrix_into(transitions, t + 1)
        best, best_score = 0, as_item(delta, -math.inf)
        for i in range(height):
            candidate = get(delta, (t, i))
            if t < n_tokens - 1:
                candidate += get(transitions, (k, i, following))
            if candidate > best_score:
                best, best_score = i, candidate
        path[t] = following = best
    return score
