"""Forward-backward in float64 log space: the exact path, for any scores and for -inf.

It walks the list of allowed steps, so its cost follows their number. Each row of alpha and beta is
stored with its maximum subtracted, so that long sequences lose no precision.
"""

import math

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, step
from fastcrf.jit.primitives import get, put
from fastcrf.kernels.chain.transitions import CELL, OTHER, Edges, row_for
from fastcrf.kernels.chain.workspace import LogTrellis

# The rows of `LogTrellis.spare`. LOGS is the held row, the one that `hold` last put there, and
# LINEAR is its exp. TERMS has a number for each edge of one state.
LOGS, LINEAR, TERMS = range(3)
_SAFE_MASS = 1e-280  # beside a sum this large, the terms that underflow are negligible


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
def hold(rows: Array, t: int, extra: Array | None, spare: Array) -> tuple[float, float]:
    """Put rows[t] + extra[t] - top in LOGS and its exp in LINEAR. Return top and LINEAR's sum.

    `top` is the maximum of rows[t] + extra[t].
    """
    for j in range(spare.shape[1]):
        put(spare, (LOGS, j), get(rows, (t, j)))
        if extra is not None:
            put(spare, (LOGS, j), get(spare, (LOGS, j)) + get(extra, (t, j)))
    top, mass = _subtract_max(spare, LOGS), 0.0
    for j in range(spare.shape[1]):
        put(spare, (LINEAR, j), math.exp(get(spare, (LOGS, j))))
        mass += get(spare, (LINEAR, j))
    return top, mass


@step
def _set_shared_potentials(transition_scores: Array, potentials: Array) -> None:
    """If all steps share one row of scores, store exp(score - top) per cell, and then top."""
    if len(transition_scores) == 1:
        top = -1e308
        for cell in range(transition_scores.shape[1]):
            top = max(top, get(transition_scores, (0, cell)))
        for cell in range(transition_scores.shape[1]):
            put(potentials, cell, math.exp(get(transition_scores, (0, cell)) - top))
        potentials[-1] = top


@inline_step
def weigh_edges(
    edges: Edges, state: int, transition_scores: Array, t: int, trellis: LogTrellis
) -> tuple[float, float]:
    """Set TERMS[n] = exp(held row + score - shift) for the state's n-th edge into token t.

    Returns their sum and the shift. Products of ready-made exponentials serve where the sum shows
    that they did not underflow; otherwise each term gets its own exp.
    """
    first, count = get(edges.starts, state), get(edges.starts, state + 1) - get(edges.starts, state)
    spare, table, mass = trellis.spare, edges.table, 0.0
    if len(transition_scores) == 1:
        for n in range(count):
            term = get(spare, (LINEAR, get(table, (first + n, OTHER))))
            term *= get(trellis.potentials, get(table, (first + n, CELL)))
            put(spare, (TERMS, n), term)
            mass += term
        if mass > _SAFE_MASS:
            return mass, get(trellis.potentials, transition_scores.shape[1])
    top, mass, row = -1e308, 0.0, row_for(transition_scores, t)
    for n in range(count):
        term = get(spare, (LOGS, get(table, (first + n, OTHER))))
        term += get(transition_scores, (row, get(table, (first + n, CELL))))
        put(spare, (TERMS, n), term)
        top = max(top, term)
    for n in range(count):
        put(spare, (TERMS, n), math.exp(get(spare, (TERMS, n)) - top))
        mass += get(spare, (TERMS, n))
    return mass, top


@step
def _propagate(
    edges: Edges, transition_scores: Array, t: int, trellis: LogTrellis, out: Array, row: int
) -> None:
    """Set out[row, j] = log sum over j's edges of exp(held row + score)."""
    for j in range(out.shape[1]):
        mass, shift = weigh_edges(edges, j, transition_scores, t, trellis)
        put(out, (row, j), shift + math.log(mass))


@step
def forward(scores: Array, transition_scores: Array, into: Edges, trellis: LogTrellis) -> float:
    """Fill alpha for a non-empty sequence and return log Z.

    alpha[t, j] = scores[t, j] + log sum_i exp(alpha[t-1, i] + transition(i, j)) - shifts[t].
    """
    alpha, log_z, mass = trellis.alpha, 0.0, 1.0
    _set_shared_potentials(transition_scores, trellis.potentials)
    for t in range(len(scores)):
        if t > 0:
            _propagate(into, transition_scores, t, trellis, alpha, t)
        for j in range(alpha.shape[1]):
            put(alpha, (t, j), get(scores, (t, j)) + (get(alpha, (t, j)) if t > 0 else 0.0))
        trellis.shifts[t] = _subtract_max(alpha, t)
        log_z += trellis.shifts[t]
        _, mass = hold(alpha, t, None, trellis.spare)
    return log_z + math.log(mass)


@step
def backward(scores: Array, transition_scores: Array, out_of: Edges, trellis: LogTrellis) -> None:
    """Fill beta for a non-empty sequence.

    beta[t, i] = log sum_j exp(transition(i, j) + scores[t+1, j] + beta[t+1, j]) - shifts[t].
    """
    beta, last = trellis.beta, len(scores) - 1
    _set_shared_potentials(transition_scores, trellis.potentials)
    for i in range(beta.shape[1]):
        put(beta, (last, i), 0.0)
    trellis.shifts[last] = 0.0
    for t in range(last - 1, -1, -1):
        top, _ = hold(beta, t + 1, scores, trellis.spare)
        _propagate(out_of, transition_scores, t + 1, trellis, beta, t)
        trellis.shifts[t] = top + _subtract_max(beta, t)


@step
def token_marginals(weight: float, trellis: LogTrellis, out: Array) -> None:
    """After both passes, set out[t, j] = weight * p(state j at t), and its padding to 0."""
    spare = trellis.spare
    for t in range(len(out)):
        _, mass = hold(trellis.alpha, t, trellis.beta, spare)
        for j in range(out.shape[1]):
            put(out, (t, j), weight * get(spare, (LINEAR, j)) / mass if j < spare.shape[1] else 0)


@step
def add_pair_marginals(
    transition_scores: Array,
    into: Edges,
    trellis: LogTrellis,
    marginals: Array,
    outputs: Array | None,
    out: Array,
) -> None:
    """Add p(i at t-1, j at t) = p(j at t) * p(i | j) to `out`, in token t's row or its only one.

    An edge's column there is its cell, or outputs[edge].
    """
    for t in range(1, len(marginals)):
        hold(trellis.alpha, t - 1, None, trellis.spare)
        for j in range(trellis.alpha.shape[1]):
            if get(marginals, (t, j)) == 0:
                continue
            scale = get(marginals, (t, j)) / weigh_edges(into, j, transition_scores, t, trellis)[0]
            for n in range(get(into.starts, j + 1) - get(into.starts, j)):
                cell = get(into.table, (get(into.starts, j) + n, CELL))
                if outputs is not None:
                    cell = get(outputs, get(into.starts, j) + n)
                place = row_for(out, t), cell
                put(out, place, get(out, place) + scale * get(trellis.spare, (TERMS, n)))
