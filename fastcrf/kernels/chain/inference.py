"""Forward-backward over a batch of sequences whose scores are given.

The symbols alpha, carry and M are defined in `scaled`.
"""

import math
from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import step, view_step
from fastcrf.jit.parallel import chunked
from fastcrf.jit.primitives import Lanes, get, put, view
from fastcrf.kernels.chain import forms, logspace, scaled
from fastcrf.kernels.chain.transitions import (
    CELL,
    OTHER,
    OWNER,
    Scores,
    Transitions,
    row_for,
    sequence_rows,
)
from fastcrf.kernels.chain.workspace import (
    LogTrellis,
    Trellis,
    Workspace,
    chunk_log_trellis,
    chunk_trellis,
)
from fastcrf.kernels.learn.potentials import TOKEN_BLOCK


class Posterior(NamedTuple):
    """What forward-backward yields, in float64. An output without rows is not computed."""

    log_z: Array  # (sequences,): NaN until the sequence is done
    marginals: Array  # (tokens, labels or states), zeros at first
    # Pairwise marginals p(y[t-1], y[t]): a row per token t, or their sum in a row per sequence.
    pairs: Array
    pairs_per_token: bool
    state_outputs: Array  # the column of `marginals` that each state adds to
    edge_outputs: Array  # the column of `pairs` that each edge of `Transitions.into` adds to
    # (2, tokens, states): p(i at t-1, j at t) = factors[0, t-1, i] * M[i, j] * factors[1, t, j].
    # For a sequence that was done in log space, they are logs, to be added to the step's score.
    factors: Array


@view_step
def _pair_rows(out: Posterior, starts: Array, s: int) -> tuple[Array]:
    """Return the rows of `out.pairs` that belong to sequence s."""
    return (out.pairs[starts[s] : starts[s + 1]] if out.pairs_per_token else out.pairs[s : s + 1],)


@step
def _add_marginals(marginals: Array, out: Posterior, first: int) -> None:
    """Sum one sequence's state marginals into the output, in which its first token is `first`."""
    for t in range(len(marginals) if len(out.marginals) else 0):
        # Reading a fresh page before writing it would fault twice, and stop the other threads.
        for j in range(out.marginals.shape[1]):
            put(out.marginals, (first + t, j), 0)
        for j in range(len(out.state_outputs)):
            place = first + t, get(out.state_outputs, j)
            put(out.marginals, place, min(get(out.marginals, place) + get(marginals, (t, j)), 1.0))


@step
def _add_scaled_pairs(
    transitions: Transitions, trellis: Trellis, outputs: Array, out: Array
) -> None:
    """Add each edge's alpha[t-1, i] * M[i, j] * carry[t, j] to column outputs[edge] of `out`."""
    edges, potentials = transitions.into.table, trellis.steps
    if potentials.shape[1] == 0:  # there is no M per token, so all tokens share one
        potentials = view(transitions.potentials, 0, (1, len(transitions.potentials)))
    for t in range(1, len(trellis.alpha)):
        row, out_row = row_for(potentials, t), row_for(out, t)
        for e in range(len(edges)):
            cell = get(edges, (e, CELL))
            pair = get(potentials, (row, cell)) * get(trellis.carry, (t, get(edges, (e, OWNER))))
            pair *= get(trellis.alpha, (t - 1, get(edges, (e, OTHER))))
            place = out_row, get(outputs, e)
            put(out, place, get(out, place) + pair)


@step
def _add_summed_pairs(
    transitions: Transitions,
    trellis: Trellis,
    pending: Array,
    outputs: Array,
    out: Array,
    lanes: Lanes,
) -> None:
    """Do as `_add_scaled_pairs` for one shared M and one row of `out`, with a matrix product.

    Free steps are left out: they have no weight whose gradient this could be.
    """
    edges, n_tokens = transitions.into.table, len(trellis.alpha)
    for t in range(1, n_tokens, TOKEN_BLOCK):
        forms.add_pairs(
            transitions.form,
            transitions,
            trellis,
            t,
            min(t + TOKEN_BLOCK, n_tokens),
            pending,
            lanes,
        )
        for e in range(len(edges)):
            cell = get(edges, (e, CELL))
            pairs = get(pending, (0, cell)) * get(transitions.potentials, cell)
            put(out, (0, get(outputs, e)), get(out, (0, get(outputs, e))) + pairs)
            put(pending, (0, cell), 0)


@chunked
def scaled_posteriors(
    chunk: int,
    scores: Scores,
    transitions: Transitions,
    work: Workspace,
    out: Posterior,
    lanes: Lanes,
) -> None:
    """Fill `out` by scaled forward-backward. Where that may be inaccurate, log Z stays NaN."""
    for s in range(work.cuts[chunk], work.cuts[chunk + 1]):
        first, last = scores.starts[s], scores.starts[s + 1]
        if first == last:
            out.log_z[s] = 0.0
            continue
        trellis = chunk_trellis(work, chunk, last - first)
        transition_scores = sequence_rows(scores.transition_scores, first, last)
        log_z = scaled.forward(
            scores.emissions[first:last], transition_scores, transitions, trellis, lanes
        )
        if scaled.backward(1.0, transitions, trellis, lanes) and log_z > -math.inf:
            out.log_z[s] = log_z
            _add_marginals(trellis.marginals, out, first)
            for t in range(last - first if out.factors.size else 0):
                for j in range(out.factors.shape[2]):
                    out.factors[0, first + t, j] = get(trellis.alpha, (t, j))
                    out.factors[1, first + t, j] = get(trellis.carry, (t, j))
            if len(out.pairs):
                pairs = _pair_rows(out, scores.starts, s)
                if out.pairs_per_token or trellis.steps.size:
                    _add_scaled_pairs(transitions, trellis, out.edge_outputs, pairs)
                else:
                    pending = work.pending[chunk : chunk + 1]
                    _add_summed_pairs(transitions, trellis, pending, out.edge_outputs, pairs, lanes)


@step
def _set_log_factors(emissions: Array, trellis: LogTrellis, factors: Array, first: int) -> None:
    """`factors[1, t, 0]` holds at first what the forward pass subtracted from row t of alpha."""
    for t in range(len(emissions)):
        top, mass = logspace.hold(trellis.alpha, t, trellis.beta, trellis.spare)
        log_total = factors[1, first + t, 0] + top + math.log(mass)
        for j in range(factors.shape[2]):
            factors[0, first + t, j] = trellis.alpha[t, j]
            factors[1, first + t, j] = emissions[t, j] + trellis.beta[t, j] - log_total


@chunked
def exact_posteriors(
    chunk: int, scores: Scores, transitions: Transitions, work: Workspace, out: Posterior
) -> None:
    """Fill `out` in log space for each sequence not done yet."""
    for s in range(work.cuts[chunk], work.cuts[chunk + 1]):
        first, last = scores.starts[s], scores.starts[s + 1]
        if first == last:
            out.log_z[s] = 0.0
        if not math.isnan(out.log_z[s]):
            continue
        emissions = scores.emissions[first:last]
        transition_scores = sequence_rows(scores.transition_scores, first, last)
        trellis = chunk_log_trellis(work, chunk, last - first)
        out.log_z[s] = logspace.forward(emissions, transition_scores, transitions.into, trellis)
        if len(out.marginals) + len(out.pairs) and out.log_z[s] > -math.inf:
            for t in range(last - first if out.factors.size else 0):
                out.factors[1, first + t, 0] = trellis.shifts[t]  # which `backward` overwrites
            logspace.backward(emissions, transition_scores, transitions.out_of, trellis)
            if out.factors.size:
                _set_log_factors(emissions, trellis, out.factors, first)
            marginals = trellis.beta  # each row is read before it is written
            logspace.token_marginals(1.0, trellis, marginals)
            _add_marginals(marginals, out, first)
            if len(out.pairs):
                pairs, into = _pair_rows(out, scores.starts, s), transitions.into
                logspace.add_pair_marginals(
                    transition_scores, into, trellis, marginals, out.edge_outputs, pairs
                )


@chunked
def log_pass(
    chunk: int, scores: Scores, transitions: Transitions, work: Workspace, forward: bool
) -> None:
    """Leave log alpha or log beta of one non-empty sequence in the workspace, with its shifts."""
    trellis = chunk_log_trellis(work, chunk, len(scores.emissions))
    if forward:
        logspace.forward(scores.emissions, scores.transition_scores, transitions.into, trellis)
    else:
        logspace.backward(scores.emissions, scores.transition_scores, transitions.out_of, trellis)
