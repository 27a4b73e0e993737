"""Forward-backward in float64 log space: the exact path, for any scores and for -inf.

`scores` is (tokens, labels or more). `transitions` is (1 or tokens - 1, labels or more, same).
Each row of alpha and beta is kept less its maximum, so that long sequences lose no precision.
"""

import math

from fastcrf.kernels.arrays import Array
from fastcrf.kernels.jit import inline_step, step
from fastcrf.kernels.simd import get, put

_NEGLIGIBLE = -50.0  # e^-50 does not change a float64 sum that holds e^0


@inline_step
def matrix_into(transitions: Array, t: int) -> int:
    """Return the index of the matrix that leads into token t."""
    return min(t - 1, len(transitions) - 1)


@step
def _subtract_max(rows: Array, t: int) -> float:
    top = -math.inf
    for j in range(rows.shape[1]):
        top = max(top, get(rows, (t, j)))
    if top > -math.inf:
        for j in range(rows.shape[1]):
            put(rows, (t, j), get(rows, (t, j)) - top)
    return top


@step
def log_sum_exp(rows: Array, t: int) -> float:
    """Return log(sum(exp(rows[t])))."""
    top = -math.inf
    for j in range(rows.shape[1]):
        top = max(top, get(rows, (t, j)))
    if top == -math.inf:
        return top
    mass = 0.0
    for j in range(rows.shape[1]):
        gap = get(rows, (t, j)) - top
        if gap > _NEGLIGIBLE:
            mass += math.exp(gap)
    return top + math.log(mass)


@step
def forward(scores: Array, transitions: Array, alpha: Array, shifts: Array, terms: Array) -> float:
    """Fill alpha for a non-empty sequence and return log Z.

    alpha[t, j] = scores[t, j] + log sum_i exp(alpha[t-1, i] + transitions[i, j]) - shifts[t].
    `terms` is a (1, labels) scratch row.
    """
    n_tokens, n_labels = len(scores), alpha.shape[1]
    log_z = 0.0
    for t in range(n_tokens):
        k = matrix_into(transitions, t)
        for j in range(n_labels):
            incoming = 0.0
            if t > 0:
                for i in range(n_labels):
                    put(terms, (0, i), get(alpha, (t - 1, i)) + get(transitions, (k, i, j)))
                incoming = log_sum_exp(terms, 0)
            put(alpha, (t, j), incoming + get(scores, (t, j)))
        shifts[t] = _subtract_max(alpha, t)
        log_z += shifts[t]
    return log_z + log_sum_exp(alpha, n_tokens - 1)


@step
def backward(scores: Array, transitions: Array, beta: Array, shifts: Array, terms: Array) -> None:
    """Fill beta for a non-empty sequence.

    beta[t, i] = log sum_j exp(transitions[i, j] + scores[t+1, j] + beta[t+1, j]) - shifts[t].
    """
    n_tokens, n_labels = len(scores), beta.shape[1]
    for t in range(n_tokens - 1, -1, -1):
        k = matrix_into(transitions, t + 1)
        for i in range(n_labels):
            outgoing = 0.0
            if t < n_tokens - 1:
                for j in range(n_labels):
                    rest = get(beta, (t + 1, j)) + get(scores, (t + 1, j))
                    put(terms, (0, j), rest + get(transitions, (k, i, j)))
                outgoing = log_sum_exp(terms, 0)
            put(beta, (t, i), outgoing)
        shifts[t] = _subtract_max(beta, t)


@step
def token_marginals(alpha: Array, beta: Array, weight: float, out: Array, terms: Array) -> None:
    """Set out[t, j] = weight * p(y[t] = j) for each row of `out`, and its padding to 0."""
    n_labels = alpha.shape[1]
    for t in range(len(out)):
        for j in range(n_labels):
            put(terms, (0, j), get(alpha, (t, j)) + get(beta, (t, j)))
        _subtract_max(terms, 0)
        log_mass = log_sum_exp(terms, 0)
        for j in range(out.shape[1]):
            p = math.exp(get(terms, (0, j)) - log_mass) if j < n_labels else 0.0
            put(out, (t, j), weight * p)


@step
def add_pair_marginals(
    transitions: Array, alpha: Array, marginals: Array, out: Array, terms: Array
) -> None:
    """Add p(y[t-1] = i, y[t] = j) = p(y[t] = j) * p(i | j) to out[t-1, i, j].

    If `out` holds one matrix, that one gets the sum over t.
    """
    n_labels = alpha.shape[1]
    for t in range(1, len(marginals)):
        k, target = matrix_into(transitions, t), matrix_into(out, t)
        for j in range(n_labels):
            if get(marginals, (t, j)) == 0:
                continue
            for i in range(n_labels):
                put(terms, (0, i), get(alpha, (t - 1, i)) + get(transitions, (k, i, j)))
            _subtract_max(terms, 0)
            mass = 0.0
            for i in range(n_labels):
                put(terms, (0, i), math.exp(get(terms, (0, i))))
                mass += get(terms, (0, i))
            scale = get(marginals, (t, j)) / mass
            for i in range(n_labels):
                put(out, (target, i, j), get(out, (target, i, j)) + scale * get(terms, (0, i)))
