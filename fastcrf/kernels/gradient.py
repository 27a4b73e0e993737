"""The negative log-likelihood and its gradient, expected minus observed counts.

Counts are added as differences, token by token, so that the float32 sums stay small.
"""

from typing import NamedTuple

from fastcrf.kernels import logspace, scaled
from fastcrf.kernels.arrays import Array
from fastcrf.kernels.jit import step
from fastcrf.kernels.linear import add_outer_products
from fastcrf.kernels.parallel import chunked, share
from fastcrf.kernels.potentials import (
    TOKEN_BLOCK,
    Packed,
    Table,
    add_expected_counts,
    emission_scores,
)
from fastcrf.kernels.scaled import Transitions
from fastcrf.kernels.simd import Lanes, get, put
from fastcrf.kernels.workspace import Workspace, own_log_trellis, own_trellis

_FLUSH_TOKENS = 2048  # float32 pair sums move to float64 this often


class Sums(NamedTuple):
    """One gradient buffer per chunk, so that threads need no atomics."""

    cells: Array  # (chunks, table size)
    pairs: Array  # (chunks, height, width): sum_t alpha[t-1, i] * carry[t, j], not yet times M
    transitions: Array  # (chunks, height, width) float64
    loss: Array  # (chunks,)


@step
def flush_pairs(transitions: Transitions, sums: Sums, chunk: int) -> None:
    """Move a chunk's pair sums into its transition gradient, multiplying by M once for all."""
    for i in range(transitions.n_labels):
        for j in range(transitions.n_labels):
            cell = chunk, i, j
            expected = get(sums.pairs, cell) * get(transitions.potentials, (i, j))
            put(sums.transitions, cell, get(sums.transitions, cell) + expected)
            put(sums.pairs, cell, 0)


@step
def residuals(
    labels: Array,
    weight: float,
    transitions: Transitions,
    work: Workspace,
    sums: Sums,
    chunk: int,
    lanes: Lanes,
) -> float:
    """Return -log p(labels) for the non-empty sequence whose scores are in the chunk's workspace.

    Leaves weight * (expected - observed) in the trellis's marginals, and adds the same for the
    transitions to `sums`.
    """
    trellis, scores = own_trellis(work, chunk)
    n_tokens = len(labels)
    scores, marginals = scores[:n_tokens], trellis.marginals[:n_tokens]
    log_z, done = 0.0, False
    if scores.itemsize == 4:
        log_z = scaled.forward(scores, transitions, trellis, lanes)
        done = scaled.backward(n_tokens, weight, transitions, trellis, lanes)
    if done:
        for t in range(1, n_tokens, TOKEN_BLOCK):
            stop = min(t + TOKEN_BLOCK, n_tokens)
            before, after = trellis.alpha[t - 1 : stop - 1], trellis.carry[t:stop]
            add_outer_products(before, after, sums.pairs[chunk], lanes)
            if stop % _FLUSH_TOKENS == 1:
                flush_pairs(transitions, sums, chunk)
    else:
        alpha, beta, shifts, terms = own_log_trellis(work, chunk)
        log_z = logspace.forward(scores, transitions.scores, alpha, shifts, terms)
        logspace.backward(scores, transitions.scores, beta, shifts, terms)
        logspace.token_marginals(alpha, beta, weight, marginals, terms)
        own_sums = sums.transitions[chunk : chunk + 1]
        logspace.add_pair_marginals(transitions.scores, alpha, marginals, own_sums, terms)

    for t in range(n_tokens):
        j = get(labels, t)
        log_z -= get(scores, (t, j))
        put(marginals, (t, j), get(marginals, (t, j)) - weight)
        if t > 0:
            i = get(labels, t - 1)
            log_z -= get(transitions.scores, (0, i, j))
            put(sums.transitions, (chunk, i, j), get(sums.transitions, (chunk, i, j)) - weight)
    return log_z


@chunked
def sum_gradient(
    chunk: int,
    data: Packed,
    table: Table,
    transitions: Transitions,
    work: Workspace,
    sums: Sums,
    lanes: Lanes,
) -> None:
    """Set a chunk's sums to the loss and gradient of its sequences."""
    trellis, scores = own_trellis(work, chunk)
    cells = sums.cells[chunk]
    for cell in range(len(cells)):
        put(cells, cell, 0)
    out = Table(cells, cells[: table.dense.size].reshape(table.dense.shape))
    loss, unflushed = 0.0, 0
    for s in range(work.cuts[chunk], work.cuts[chunk + 1]):
        labels, weight = data.labels[data.starts[s] : data.starts[s + 1]], data.sequence_weights[s]
        if len(labels) == 0:
            continue
        emission_scores(data, s, table, 1.0, scores[: len(labels)], lanes)
        loss += weight * residuals(labels, weight, transitions, work, sums, chunk, lanes)
        add_expected_counts(data, s, trellis.marginals[: len(labels)], out, None, lanes)
        unflushed += len(labels)
        if unflushed >= _FLUSH_TOKENS:
            flush_pairs(transitions, sums, chunk)
            unflushed = 0
    flush_pairs(transitions, sums, chunk)
    sums.loss[chunk] = loss


@chunked
def scatter(chunk: int, n_chunks: int, weights: Array, cells_of: Array, cells: Array) -> None:
    """Copy each state weight to its cell of the table."""
    first, last = share(chunk, n_chunks, len(cells_of))
    for k in range(first, last):
        put(cells, get(cells_of, k), get(weights, k))


@chunked
def gather(chunk: int, n_chunks: int, buffers: Array, cells_of: Array, gradient: Array) -> None:
    """Sum each state weight's cell over the buffers, always in the same order."""
    first, last = share(chunk, n_chunks, len(cells_of))
    for block in range(first, last, 2048):
        stop = min(block + 2048, last)
        for k in range(block, stop):
            put(gradient, k, get(buffers, (0, get(cells_of, k))))
        for b in range(1, len(buffers)):
            for k in range(block, stop):
                put(gradient, k, get(gradient, k) + get(buffers, (b, get(cells_of, k))))
