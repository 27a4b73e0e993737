"""The negative log-likelihood and its gradient, expected minus observed counts.

Counts are added as differences, token by token, so that the float32 sums stay small. A part that a
model lacks is None, and Numba compiles no code for it.
"""

from typing import Any, NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, step
from fastcrf.jit.parallel import chunked
from fastcrf.jit.primitives import Lanes, get, put, view
from fastcrf.kernels.chain import forms, logspace, scaled
from fastcrf.kernels.chain.transitions import Transitions, row_for
from fastcrf.kernels.chain.workspace import (
    MARGINALS,
    SAVED,
    SCORES,
    STEP_RESIDUALS,
    STEP_SCORES,
    Workspace,
    chunk_log_trellis,
    chunk_trellis,
    scratch,
)
from fastcrf.kernels.learn.potentials import (
    TOKEN_BLOCK,
    Channel,
    add_expected_counts,
    emission_scores,
)
from fastcrf.kernels.learn.slots import add_slot_residuals, state_scores
from fastcrf.kernels.linear import add_rows, clear

_FLUSH_TOKENS = 2048  # float32 pair sums move to float64 this often


class Gold(NamedTuple):
    """What is known of the labels."""

    # Per token, its state. In a partly labelled sequence, every token has ~r instead, which is
    # negative, where r is its row of `masks`.
    states: Array
    cells: Array  # per token: where the score of the gold step into it is
    masks: Array | None  # (rows, width): 0 for the states that a token may be in, or -inf
    weights: Array  # per sequence


class GradientJob(NamedTuple):
    """Sequences, the weights to score them by, and one set of sums per chunk (one per thread)."""

    states: Channel
    edges: Channel | None
    slots: Array | None  # see `slots.py`
    gold: Gold
    transitions: Transitions
    work: Workspace
    chain_sums: Array  # (chunks, cells + 2 * width) float64: the gradient of `transitions.scores`


class _Sequence(NamedTuple):
    scores: Array
    transition_scores: Array
    scaled_pairs: Array  # where `forms.add_pairs` adds
    pairs: Array  # where whole pair marginals go


@step
def flush_pairs(job: GradientJob, chunk: int) -> None:
    """Move a chunk's pending pair sums into its gradient, multiplying by M once for all."""
    for cell in range(job.work.pending.shape[1]):
        expected = get(job.work.pending, (chunk, cell)) * get(job.transitions.potentials, cell)
        put(job.chain_sums, (chunk, cell), get(job.chain_sums, (chunk, cell)) + expected)
        put(job.work.pending, (chunk, cell), 0)


@step
def _expect(
    job: GradientJob, chunk: int, sequence: _Sequence, weight: float, lanes: Lanes
) -> float:
    """Return log Z. Leave weight * marginals in the trellis, and add weight * pair marginals."""
    scores = sequence.scores
    transition_scores = sequence.transition_scores
    transitions = job.transitions
    trellis = chunk_trellis(job.work, chunk, len(scores))
    if scores.itemsize == 4:
        log_z = scaled.forward(scores, transition_scores, transitions, trellis, lanes)
        if scaled.backward(weight, transitions, trellis, lanes):
            for t in range(1, len(scores), TOKEN_BLOCK):
                stop, out = min(t + TOKEN_BLOCK, len(scores)), sequence.scaled_pairs
                forms.add_pairs(transitions.form, transitions, trellis, t, stop, out, lanes)
                if stop % _FLUSH_TOKENS == 1:
                    flush_pairs(job, chunk)
            return log_z
    logs = chunk_log_trellis(job.work, chunk, len(scores))
    log_z = logspace.forward(scores, transition_scores, transitions.into, logs)
    logspace.backward(scores, transition_scores, transitions.out_of, logs)
    logspace.token_marginals(weight, logs, trellis.marginals)
    logspace.add_pair_marginals(
        transition_scores, transitions.into, logs, trellis.marginals, None, sequence.pairs
    )
    return log_z


@inline_step
def _observe(
    job: GradientJob,
    masks: Array | None,
    chunk: int,
    first: int,
    sequence: _Sequence,
    weight: float,
    lanes: Lanes,
) -> float:
    """Subtract the observed counts from the expected ones, and return the labels' log score."""
    scores, transition_scores, _, pairs = sequence
    gold, base = job.gold, job.work.bounds[chunk]
    residuals = scratch(job.work.rows, MARGINALS, base, len(scores))
    if masks is not None and gold.states[first] < 0:  # sum over all paths that fit the labels
        saved = scratch(job.work.rows, SAVED, base, len(scores))
        clear(saved)
        for t in range(len(scores)):
            add_rows(saved, t, residuals, t, 0)
            add_rows(scores, t, masks, ~gold.states[first + t], 0)
        score = _expect(job, chunk, sequence, -weight, lanes)
        for t in range(len(scores)):
            add_rows(residuals, t, saved, t, 0)
        return score
    score = 0.0
    for t in range(len(scores)):
        place = t, get(gold.states, first + t)
        score += get(scores, place)
        put(residuals, place, get(residuals, place) - weight)
        if t > 0:
            cell = get(gold.cells, first + t)
            score += get(transition_scores, (row_for(transition_scores, t), cell))
            put(pairs, (row_for(pairs, t), cell), get(pairs, (row_for(pairs, t), cell)) - weight)
    return score


@inline_step
def _with_shared_transitions(
    form: object, job: GradientJob, chunk: int, s: int, scale: float, scores: Array, lanes: Lanes
) -> _Sequence:
    chunk_row = slice(chunk, chunk + 1)
    transition_scores = view(job.transitions.scores, 0, (1, job.work.pending.shape[1]))
    return _Sequence(
        scores, transition_scores, job.work.pending[chunk_row], job.chain_sums[chunk_row]
    )


@inline_step
def _with_transitions_per_token(
    form: object, job: Any, chunk: int, s: int, scale: float, scores: Array, lanes: Lanes
) -> _Sequence:
    transition_scores = scratch(job.work.steps, STEP_SCORES, job.work.bounds[chunk], len(scores))
    pairs = scratch(job.work.steps, STEP_RESIDUALS, job.work.bounds[chunk], len(scores))
    emission_scores(job.edges, s, scale, transition_scores, lanes)
    clear(pairs)
    return _Sequence(scores, transition_scores, pairs, pairs)


_with_transitions = forms.by_form(
    _with_shared_transitions, _with_transitions_per_token, _with_shared_transitions
)


@inline_step
def score_sequence(job: GradientJob, chunk: int, s: int, scale: float, lanes: Lanes) -> _Sequence:
    """Fill a sequence's emission and transition scores."""
    work, starts = job.work, job.states.data.starts
    base, n_tokens = work.bounds[chunk], starts[s + 1] - starts[s]
    scores = scratch(work.rows, SCORES, base, n_tokens)
    slot_rows = scratch(work.slot_rows, 0, base, n_tokens)
    state_scores(job.states, job.slots, s, scale, slot_rows, scores, lanes)
    ends = view(job.transitions.scores, job.work.pending.shape[1], (2, scores.shape[1]))
    add_rows(scores, 0, ends, 0, 0)
    add_rows(scores, n_tokens - 1, ends, 1, 0)
    return _with_transitions(job.transitions.form, job, chunk, s, scale, scores, lanes)


@inline_step
def _add_edge_counts(
    job: GradientJob, edges: Channel | None, chunk: int, s: int, pairs: Array, lanes: Lanes
) -> None:
    if edges is not None:
        add_expected_counts(edges.data, s, pairs, edges.buffers[chunk], edges.exists, lanes)
        for t in range(1, len(pairs)):
            add_rows(job.chain_sums, chunk, pairs, t, 0)


@step
def add_sequence(
    job: GradientJob, chunk: int, s: int, scale: float, gain: float, lanes: Lanes
) -> float:
    """Add gain * the gradient of sequence s to the chunk's sums, and return its loss.

    Both count the sequence's weight. The state and edge weights are scale * their tables.
    """
    first, last = job.states.data.starts[s], job.states.data.starts[s + 1]
    if first == last or job.gold.weights[s] == 0:
        return 0.0
    sequence = score_sequence(job, chunk, s, scale, lanes)
    weight = gain * job.gold.weights[s]
    loss = _expect(job, chunk, sequence, weight, lanes)
    loss -= _observe(job, job.gold.masks, chunk, first, sequence, weight, lanes)

    base, n_cells = job.work.bounds[chunk], job.work.pending.shape[1]
    residuals = scratch(job.work.rows, MARGINALS, base, last - first)
    add_rows(job.chain_sums, chunk, residuals, 0, n_cells)
    add_rows(job.chain_sums, chunk, residuals, last - first - 1, n_cells + residuals.shape[1])
    slot_rows = scratch(job.work.slot_rows, 0, base, last - first)
    add_slot_residuals(job.states, job.slots, chunk, s, residuals, slot_rows, lanes)
    _add_edge_counts(job, job.edges, chunk, s, sequence.pairs, lanes)
    return job.gold.weights[s] * loss


@chunked
def sum_gradient(chunk: int, job: GradientJob, losses: Array, lanes: Lanes) -> None:
    """Add the loss and gradient of a chunk's sequences to its sums."""
    starts, cuts = job.states.data.starts, job.work.cuts
    loss, flushed = 0.0, starts[cuts[chunk]]
    for s in range(cuts[chunk], cuts[chunk + 1]):
        loss += add_sequence(job, chunk, s, 1.0, 1.0, lanes)
        if starts[s + 1] - flushed >= _FLUSH_TOKENS or s + 1 == cuts[chunk + 1]:
            flush_pairs(job, chunk)
            flushed = starts[s + 1]
    losses[chunk] += loss
