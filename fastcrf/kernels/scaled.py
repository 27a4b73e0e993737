"""Forward-backward on scaled probabilities: the fast path.

With E[t] = exp(scores[t] - their max), M = exp(transitions - their max), m[t] = sum(alpha[t]):

    alpha[t] = (alpha[t-1] @ M) * E[t] / m[t-1]
    carry[t] = beta[t] * E[t] / m[t-1]              beta[t-1] = M @ carry[t]
    p(y[t] = j) = alpha[t, j] * beta[t, j]
    p(y[t-1] = i, y[t] = j) = alpha[t-1, i] * M[i, j] * carry[t, j]

Dividing by the previous step's mass keeps the sum and the division off the critical path.

E and M are floored at e^-40. The floors add at most 2 * e^-40 * sum(beta) to Z, relatively, so
`backward` can tell whether the result is good. If it is not, the caller works in log space.
"""

import math
from typing import NamedTuple

from fastcrf.kernels.arrays import Array
from fastcrf.kernels.jit import kernel, step
from fastcrf.kernels.linear import row_max, row_times_matrix
from fastcrf.kernels.simd import Lanes, as_item, exp, get, load, panel_size, put, store, total, zeros

_SAFE_BETA_SUM = 1e11  # a relative error below 1e-6
_RENORMALISE_MASK = 31  # rounding makes sum(alpha * beta) drift: reset it every 32 tokens


class Transitions(NamedTuple):
    """Transition scores in the forms that the recursions need, padded to (even height, width)."""

    scores: Array  # (1, height, width), padded with -inf
    potentials: Array  # M
    transposed: Array  # M.T
    top: Array  # (1,): the max taken out of M
    n_labels: int


class Trellis(NamedTuple):
    """Scratch rows for one sequence."""

    alpha: Array
    carry: Array  # E, then E / m, then carry
    marginals: Array


@kernel
def update_potentials(transitions: Transitions, lanes: Lanes) -> None:
    """Derive the other forms of the transitions from their scores."""
    scores, potentials = transitions.scores[0], transitions.potentials
    top = row_max(scores, 0, lanes)
    for i in range(1, transitions.n_labels):
        top = max(top, row_max(scores, i, lanes))
    transitions.top[0] = top
    for i in range(transitions.n_labels):
        for p in range(0, scores.shape[1], panel_size(lanes)):
            store(potentials, (i, p), exp(load(scores, (i, p), lanes) - top))
        for j in range(transitions.n_labels):
            put(transitions.transposed, (j, i), get(potentials, (i, j)))


@step
def forward(scores: Array, transitions: Transitions, trellis: Trellis, lanes: Lanes) -> float:
    """Fill alpha for a non-empty sequence and return log Z."""
    alpha, carry = trellis.alpha, trellis.carry
    n_tokens, width = scores.shape
    log_z = (n_tokens - 1) * transitions.top[0]
    for t in range(n_tokens):
        top = row_max(scores, t, lanes)
        log_z += top
        for p in range(0, width, panel_size(lanes)):
            store(carry, (t, p), exp(load(scores, (t, p), lanes) - top))

    product = 1.0  # of the masses since the last logarithm
    scale = as_item(alpha, 1)
    for t in range(n_tokens):
        sums = zeros(alpha, lanes)
        for p in range(0, width, panel_size(lanes)):
            panel = load(carry, (t, p), lanes) * scale
            store(carry, (t, p), panel)
            if t > 0:
                panel *= row_times_matrix(alpha, t - 1, transitions.potentials, p, lanes)
            store(alpha, (t, p), panel)
            sums += panel
        mass = total(sums)
        scale = as_item(alpha, 1) / mass
        product *= mass
        if not 1e-200 < product < 1e200:
            log_z += math.log(product)
            product = 1.0
    return log_z + math.log(product)


@step
def backward(
    n_tokens: int, weight: float, transitions: Transitions, trellis: Trellis, lanes: Lanes
) -> bool:
    """After `forward`, fill carry and the marginals, both times `weight`. Say if they are good."""
    alpha, carry, marginals = trellis
    width = alpha.shape[1]
    beta_sum = zeros(alpha, lanes)
    for back in range(n_tokens):
        t = n_tokens - 1 - back
        sums = beta = zeros(alpha, lanes)
        for p in range(0, width, panel_size(lanes)):
            if back == 0:
                beta = zeros(alpha, lanes) + 1
            else:
                beta = row_times_matrix(carry, t + 1, transitions.transposed, p, lanes)
                beta_sum += beta
            panel = beta * load(alpha, (t, p), lanes)
            store(marginals, (t, p), panel)
            store(carry, (t, p), beta * load(carry, (t, p), lanes))
            sums += panel
        if back & _RENORMALISE_MASK == 0:
            correction = weight / total(sums)
            if back == 0:
                beta_sum += correction
            for p in range(0, width, panel_size(lanes)):
                store(marginals, (t, p), correction * load(marginals, (t, p), lanes))
                store(carry, (t, p), correction * load(carry, (t, p), lanes))
    return bool(total(beta_sum) < _SAFE_BETA_SUM * weight)  # False for NaN
