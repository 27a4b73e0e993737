"""Works out again, in log space, a sequence of a batch that left the scaled recursion's range.

The sequence is named by its lane: its place among the 16 of the batch (see `chain.lockstep`).
"""

from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import step
from fastcrf.jit.primitives import get, put, view
from fastcrf.kernels.chain import logspace
from fastcrf.kernels.chain.lockstep import Batch, BatchTrellis, TiledChain
from fastcrf.kernels.chain.transitions import CELL, Edges
from fastcrf.kernels.chain.varying_edges import VaryingEdges
from fastcrf.kernels.chain.workspace import LogTrellis


class LogSpace(NamedTuple):
    """The transitions, as in `Transitions`, and scratch for each chunk."""

    into: Edges
    out_of: Edges
    scores: Array
    rows: Array  # (chunks, 3, steps + 3, states): alpha and the spare rows, beta, and scores
    shifts: Array  # (chunks, steps)
    potentials: Array  # (chunks, cells + 1)
    steps: Array  # (chunks, 2, steps, cells): scores and marginals of edges, if they vary


@step
def _state_scores(scores: Array, batch: Batch, lane: int, chain: TiledChain, out: Array) -> None:
    """Set out[t, j] to the lane's emission score of state j, with its mask in the second pass."""
    starts, columns = chain.slots
    for t in range(len(out)):
        for j in range(len(chain.emitters)):
            e = get(chain.emitters, j)
            score = get(chain.masks, (get(batch.kinds, (t, lane)), e)) if batch.turn else 0.0
            for k in range(get(starts, e), get(starts, e + 1)):
                score += get(scores, (get(batch.rows, (t, lane)), get(columns, k)))
            put(out, (t, j), score)


@step
def _slot_marginals(
    marginals: Array, batch: Batch, lane: int, chain: TiledChain, out: Array
) -> None:
    """Replace the lane's rows of `out` with its state marginals, summed by slot."""
    starts, columns = chain.slots
    for t in range(len(marginals)):
        row = get(batch.rows, (t, lane))
        for column in range(out.shape[1]):
            put(out, (row, column), 0)
        for j in range(len(chain.emitters)):
            e = get(chain.emitters, j)
            for k in range(get(starts, e), get(starts, e + 1)):
                place = row, get(columns, k)
                put(out, place, get(out, place) + get(marginals, (t, j)))


@step
def _fill_edge_scores(
    edges: VaryingEdges,
    batch: Batch,
    lane: int,
    shared: Array,
    transition_scores: Array,
    pairs: Array,
) -> None:
    """Set each token's transition scores to the shared ones plus its features'. Clear `pairs`."""
    for t in range(len(transition_scores)):
        for cell in range(transition_scores.shape[1]):
            put(transition_scores, (t, cell), get(shared, cell))
            put(pairs, (t, cell), 0)
        for e in range(len(edges.table)):
            place = t, get(edges.table, (e, CELL))
            feature_score = get(edges.scores, (batch.chunk, get(batch.rows, (t, lane)), e))
            put(transition_scores, place, get(transition_scores, place) + feature_score)


@step
def _collect_edges(edges: VaryingEdges, batch: Batch, lane: int, pairs: Array, sums: Array) -> None:
    """Move the varying edges' pair marginals to their residuals, and add the others to `sums`."""
    for t in range(len(pairs)):
        for e in range(len(edges.table)):
            place, row = (t, get(edges.table, (e, CELL))), get(batch.rows, (t, lane))
            put(edges.residuals, (batch.chunk, batch.turn, row, e), get(pairs, place))
            put(pairs, place, 0)
        for cell in range(pairs.shape[1]):
            put(sums, cell, get(sums, cell) + get(pairs, (t, cell)))


@step
def redo(
    scores: Array,
    out: Array,
    batch: Batch,
    lane: int,
    chain: TiledChain,
    edges: VaryingEdges | None,
    trellis: BatchTrellis,
    logs: LogSpace,
    sums: Array,
) -> float:
    """Replace the lane's marginals, add its pairs and ends to `sums`, and return its log Z."""
    chunk, length = batch.chunk, int(get(batch.lengths, lane))
    for t in range(len(batch.rows)):  # so that the tiles add nothing for it
        for j in range(trellis.alpha.shape[1]):
            put(trellis.alpha, (t, j, lane), 0)
            put(trellis.carry, (t, j, lane), 0)

    _, _, height, n_states = logs.rows.shape
    n_cells, first, shape = logs.potentials.shape[1] - 1, 3 * chunk * height, (length, n_states)
    log_trellis = LogTrellis(
        view(logs.rows, first * n_states, shape),
        view(logs.rows, (first + height) * n_states, shape),
        view(logs.shifts, chunk * logs.shifts.shape[1], (length,)),
        view(logs.rows, (first + length) * n_states, (3, n_states)),
        view(logs.potentials, chunk * (n_cells + 1), (n_cells + 1,)),
    )
    emissions = view(logs.rows, (first + 2 * height) * n_states, shape)
    width = (len(sums) - n_cells) >> 1
    _state_scores(scores, batch, lane, chain, emissions)
    for side in range(2):
        for j in range(n_states):
            place = side * (length - 1), j
            put(
                emissions,
                place,
                get(emissions, place) + get(logs.scores, n_cells + side * width + j),
            )
    transition_scores, pairs = view(logs.scores, 0, (1, n_cells)), view(sums, 0, (1, n_cells))
    if edges is not None:
        transition_scores, pairs = logs.steps[chunk][0][:length], logs.steps[chunk][1][:length]
        _fill_edge_scores(edges, batch, lane, logs.scores, transition_scores, pairs)

    log_z = logspace.forward(emissions, transition_scores, logs.into, log_trellis)
    logspace.backward(emissions, transition_scores, logs.out_of, log_trellis)
    marginals = emissions  # the scores are no longer needed
    logspace.token_marginals(np.float64(get(batch.weights, lane)), log_trellis, marginals)
    logspace.add_pair_marginals(transition_scores, logs.into, log_trellis, marginals, None, pairs)

    if edges is not None:
        _collect_edges(edges, batch, lane, pairs, sums)
    _slot_marginals(marginals, batch, lane, chain, out)
    for side in range(2):
        for j in range(n_states):
            cell = n_cells + side * width + j
            put(sums, cell, get(sums, cell) + get(marginals, (side * (length - 1), j)))
    return log_z
