"""Forward-backward on scaled probabilities: the fast path.

With E[t] = exp(scores[t] - their max), M = exp(transitions - their max), m[t] = sum(alpha[t]):

    prior[t] = (alpha[t-1] @ M) / m[t-1]            alpha[t] = prior[t] * E[t]
    carry[t] = beta[t] * E[t] / m[t-1]              beta[t-1] = M @ carry[t]
    p(y[t] = j) = alpha[t, j] * beta[t, j]
    p(y[t-1] = i, y[t] = j) = alpha[t-1, i] * M[i, j] * carry[t, j]

Each row is divided by the previous step's sum m[t-1] rather than by its own, so that the processor
can work out that sum and its reciprocal while it multiplies by M.

E and M are floored at e^-40, so nothing underflows. The paths through a floored entry have a
probability of at most e^-40 * sum(beta * (prior + E)). `backward` adds up that sum, called the
risk. If it is not negligible, the caller works in log space.

Rows are processed a panel at a time: as many adjacent columns as `lanes` puts in SIMD registers.
"""

import math

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import kernel, step
from fastcrf.jit.primitives import (
    FLOOR,
    Lanes,
    as_item,
    get,
    load,
    panel_size,
    put,
    store,
    total,
    view,
    zeros,
)
from fastcrf.kernels.chain import forms
from fastcrf.kernels.chain.transitions import Transitions
from fastcrf.kernels.chain.workspace import Trellis
from fastcrf.kernels.linear import exponentiate

SAFE_RISK = 1e11  # times e^-40, an error below 1e-6
_RENORMALISE_MASK = 31  # rounding makes sum(alpha * beta) drift: reset it every 32 tokens


@step
def derive_potentials(transitions: Transitions, lanes: Lanes) -> None:
    """Make the shared M from the shared scores."""
    row = 1, len(transitions.potentials)
    scores, potentials = view(transitions.scores, 0, row), view(transitions.potentials, 0, row)
    transitions.top[0] = exponentiate(scores, potentials, FLOOR, lanes)
    forms.derive(transitions.form)


update_potentials = kernel(derive_potentials)


@step
def forward(
    scores: Array,
    transition_scores: Array,
    transitions: Transitions,
    trellis: Trellis,
    lanes: Lanes,
) -> float:
    """Fill alpha for a non-empty sequence and return log Z."""
    alpha, carry, priors, scales, _ = trellis
    n_tokens, width = scores.shape
    log_z = forms.prepare(transitions.form, transitions, transition_scores, trellis, lanes)
    log_z += exponentiate(scores, carry, 0.0, lanes)

    product = 1.0  # of the masses since the last logarithm
    scale = as_item(alpha, 1)
    for t in range(n_tokens):
        sums = zeros(alpha, lanes)
        for p in range(0, width, panel_size(lanes)):
            prior = zeros(alpha, lanes) + 1
            if t > 0:
                prior = scale * forms.incoming(transitions.form, transitions, trellis, t, p, lanes)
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
def backward(weight: float, transitions: Transitions, trellis: Trellis, lanes: Lanes) -> bool:
    """After `forward`, fill carry and the marginals, both times `weight`.

    Returns whether the risk is small enough for them to be trusted.
    """
    alpha, carry, marginals, scales, _ = trellis
    n_tokens, width = alpha.shape
    risk = zeros(alpha, lanes)
    for back in range(n_tokens):
        t = n_tokens - 1 - back
        sums = zeros(alpha, lanes)
        for p in range(0, width, panel_size(lanes)):
            beta = zeros(alpha, lanes) + 1
            if back > 0:
                beta = forms.outgoing(transitions.form, transitions, trellis, t, p, lanes)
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
    return bool(abs(total(risk)) < SAFE_RISK * abs(weight))  # False for NaN
