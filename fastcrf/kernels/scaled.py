"""Forward-backward on scaled probabilities: the fast path.

With E[t] = exp(scores[t] - their max), M = exp(transitions - their max), m[t] = sum(alpha[t]):

    prior[t] = (alpha[t-1] @ M) / m[t-1]            alpha[t] = prior[t] * E[t]
    carry[t] = beta[t] * E[t] / m[t-1]              beta[t-1] = M @ carry[t]
    p(y[t] = j) = alpha[t, j] * beta[t, j]
    p(y[t-1] = i, y[t] = j) = alpha[t-1, i] * M[i, j] * carry[t, j]

Dividing by the previous step's mass keeps the sum and the division off the critical path.

E and M are floored at e^-40, so nothing underflows. The paths through a floored entry have a
probability of at most e^-40 * sum(beta * (prior + E)), the risk that `backward` adds up. If that
is not negligible, the caller works in log space.
"""

import math
from typing import NamedTuple

from fastcrf.kernels.arrays import Array
from fastcrf.kernels.jit import kernel, step
from fastcrf.kernels.linear import row_max, row_times_matrix
from fastcrf.kernels.simd import (
    Lanes,
    as_item,
    exp,
    get,
    load,
    panel_size,
    put,
    store,
    total,
    zeros,
)

_SAFE_RISK = 1e11  # times e^-40, an error below 1e-6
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
    carry: Array  # E, until `backward`
    marginals: Array  # prior, until `backward`
    scales: Array  # 1 / m[t-1]


@step
def derive_potentials(transitions: Transitions, lanes: Lanes) -> None:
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


update_potentials = kernel(derive_potentials)


@step
def forward(scores: Array, transitions: Transitions, trellis: Trellis, lanes: Lanes) -> float:
    """Fill alpha for a non-empty sequence and return log Z."""
    alpha, carry, priors, scales = trellis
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
            prior = zeros(alpha, lanes) + 1
            if t > 0:
                prior = scale * row_times_matrix(alpha, t - 1, transitions.potentials, p, lanes)
            store(priors, (t, p), prior)
            panel = prior * load(carry, (t, p), lanes)
            store(alpha, (t, p), panel)
            sums += panel
        put(scales, t, scale)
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
    alpha, carry, marginals, scales = trellis
    width = alpha.shape[1]
    risk = zeros(alpha, lanes)
    for back in range(n_tokens):
        t = n_tokens - 1 - back
        sums = zeros(alpha, lanes)
        for p in range(0, width, panel_size(lanes)):
            beta = zeros(alpha, lanes) + 1
            if back > 0:
                beta = row_times_matrix(carry, t + 1, transitions.transposed, p, lanes)
            prior, emitted = load(marginals, (t, p), lanes), load(carry, (t, p), lanes)
            store(carry, (t, p), beta * (emitted * get(scales, t)))
            panel = beta * (prior * emitted)
            store(marginals, (t, p), panel)
            sums += panel
            risk += beta * (prior + emitted)
        if back & _RENORMALISE_MASK == 0:
            correction = weight / total(sums)
            if back == 0:
                risk *= correction
            for p in range(0, width, panel_size(lanes)):
                store(marginals, (t, p), correction * load(marginals, (t, p), lanes))
                store(carry, (t, p), correction * load(carry, (t, p), lanes))
    return bool(total(risk) < _SAFE_RISK * weight)  # False for NaN
