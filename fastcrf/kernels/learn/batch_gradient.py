"""The loss and gradient of any chain in float32, a batch of sequences at a time.

One compiled kernel serves every number of labels, order and kind of label; only edge features make
another. The observed counts of transitions never change, so the caller subtracts them from the
expected counts that are summed here. `chain.lockstep` has the recursions.
"""

from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import step
from fastcrf.jit.parallel import chunked
from fastcrf.jit.primitives import get, load, put, store, view
from fastcrf.kernels.chain import lockstep
from fastcrf.kernels.chain.lockstep import RISK, Batch, BatchTrellis, TiledChain
from fastcrf.kernels.chain.scaled import SAFE_RISK
from fastcrf.kernels.chain.tiles import BATCH_SIZE, add_pairs, flush_pairs
from fastcrf.kernels.chain.varying_edges import VaryingEdges
from fastcrf.kernels.learn import unsafe_lane
from fastcrf.kernels.learn.batch_layout import Observed
from fastcrf.kernels.learn.potentials import Channel, add_expected_counts, emission_scores
from fastcrf.kernels.learn.unsafe_lane import LogSpace
from fastcrf.kernels.linear import add_rows

# The columns of `Sums.totals`: the loss, and how many passes were redone in log space.
LOSS, N_UNSAFE = range(2)

# Pair marginals are summed over this many steps at a time, so that their SIMD vectors stay in
# cache.
_PAIR_STEPS = 64
_FLUSH_STEPS = 512  # float32 pair sums move to float64 this often


class Batches(NamedTuple):
    """Sequences of like length, in sixteens. Their tokens are packed as one sequence per batch."""

    cuts: Array  # per chunk, in batches
    starts: Array  # per batch, in steps
    rows: Array  # as in `BatchLayout`
    lengths: Array  # float32 (batches, 16)
    weights: Array  # float32 (2, batches, 16): as they are, and negated
    first_partial: int  # from this batch on, labels are masks on a second pass
    kinds: Array  # int32 (their steps, 16): each token's row of masks


class Features(NamedTuple):
    """The batches' tokens, with the weights of states or those of edges."""

    channel: Channel
    panel: int  # how many adjacent scores are held in SIMD registers at once
    observed: Observed
    scores: Array  # (chunks, rows, width). Row 0 stays 0
    residuals: Array  # (chunks, 2, rows, width), for each of two passes


class Sums(NamedTuple):
    """What each chunk has added up."""

    totals: Array  # (chunks, 2) float64: LOSS and N_UNSAFE
    cells: Array  # (chunks, cells + 2 * width) float64: the expected count of each transition
    pending: Array  # (chunks, entries + 1, 4, 8): pair sums, not yet times M
    has_ends: bool  # do starts or ends have weights?


@step
def _score(features: Features, chunk: int, b: int) -> None:
    """Fill the chunk's emission scores for batch b.

    A panel's size must be known when compiling, so there is a branch for each size.
    """
    channel, (_, height, width) = features.channel, features.scores.shape
    n_tokens = get(channel.data.starts, b + 1) - get(channel.data.starts, b)
    scores = view(features.scores, (chunk * height + 1) * width, (n_tokens, width))
    if features.panel == 8:
        emission_scores(channel, b, 1.0, scores, (0,))
    elif features.panel == 16:
        emission_scores(channel, b, 1.0, scores, (0, 0))
    elif features.panel == 24:
        emission_scores(channel, b, 1.0, scores, (0, 0, 0))
    elif features.panel == 32:
        emission_scores(channel, b, 1.0, scores, (0, 0, 0, 0))
    else:
        emission_scores(channel, b, 1.0, scores, (0, 0, 0, 0, 0, 0))


@step
def _add_counts(features: Features, chunk: int, b: int) -> None:
    """Add the gradient of batch b, feature values times residuals, to the chunk's buffer."""
    data, (_, height, width) = features.channel.data, features.scores.shape
    out, size = features.channel.buffers, features.channel.buffers.shape[1]
    n_tokens, out = get(data.starts, b + 1) - get(data.starts, b), view(out, chunk * size, (size,))
    residuals = view(features.residuals, (2 * chunk * height + 1) * width, (n_tokens, width))
    if features.panel == 8:
        add_expected_counts(data, b, residuals, out, None, (0,))
    elif features.panel == 16:
        add_expected_counts(data, b, residuals, out, None, (0, 0))
    elif features.panel == 24:
        add_expected_counts(data, b, residuals, out, None, (0, 0, 0))
    elif features.panel == 32:
        add_expected_counts(data, b, residuals, out, None, (0, 0, 0, 0))
    else:
        add_expected_counts(data, b, residuals, out, None, (0, 0, 0, 0, 0, 0))


@step
def _join_passes(features: Features, chunk: int, b: int) -> None:
    """Add the second pass's marginals, which are negated, to the first's, giving residuals."""
    starts, (_, height, width) = features.channel.data.starts, features.scores.shape
    both = view(features.residuals, 2 * chunk * height * width, (2, height * width))
    for k in range(width, (1 + get(starts, b + 1) - get(starts, b)) * width, 8):
        store(both, (0, k), load(both, (0, k), (0,)) + load(both, (1, k), (0,)))


@step
def _observe(features: Features, chunk: int, b: int) -> float:
    """Subtract the gold labels from the marginals, and return the labels' emission score."""
    (starts, cells, weights), (_, height, width) = features.observed, features.scores.shape
    scores = view(features.scores, chunk * height * width, (height * width,))
    residuals = view(features.residuals, 2 * chunk * height * width, (height * width,))
    score = 0.0
    for k in range(get(starts, b), get(starts, b + 1)):
        cell, weight = get(cells, k), get(weights, k)
        score += np.float64(weight) * get(scores, cell)
        put(residuals, cell, get(residuals, cell) - weight)
    return score


@step
def _add_ends(
    batch: Batch, lane: int, chain: TiledChain, trellis: BatchTrellis, out: Array
) -> None:
    """Add one sequence's marginals at its first and last token to the two rows of `out`."""
    t = int(get(batch.lengths, lane)) - 1
    scale = get(batch.weights, lane) / np.float64(
        get(trellis.alpha, (t, trellis.alpha.shape[1] - 1, lane))
    )
    for j in range(chain.ends.shape[1]):
        first = get(trellis.carry, (0, j, lane)) * get(chain.ends, (0, j))
        put(out, (0, j), get(out, (0, j)) + first)
        last = scale * get(trellis.alpha, (t, j, lane)) * get(chain.ends, (1, j))
        put(out, (1, j), get(out, (1, j)) + last)


@step
def _expect(
    batch: Batch,
    states: Features,
    chain: TiledChain,
    edges: VaryingEdges | None,
    trellis: BatchTrellis,
    logs: LogSpace,
    sums: Sums,
) -> float:
    """Write the marginals, add up the pairs, and return the sum of log Z, all times the weights."""
    chunk, n_cells, log_z = batch.chunk, logs.potentials.shape[1] - 1, 0.0
    scores = states.scores[chunk]
    out = states.residuals[chunk][batch.turn]
    cells = sums.cells[chunk]
    ends = view(cells, n_cells, (2, (len(cells) - n_cells) >> 1))
    lockstep.forward(scores, batch, chain, edges, trellis)
    lockstep.backward(out, batch, chain, edges, trellis)
    for lane in range(BATCH_SIZE):
        length, weight = int(get(batch.lengths, lane)), get(batch.weights, lane)
        if length and get(trellis.spare, (RISK, 0, lane)) < SAFE_RISK:  # False for NaN
            log_z += weight * lockstep.log_partition(lane, length, chain, trellis)
            if sums.has_ends:
                _add_ends(batch, lane, chain, trellis, ends)
        elif length:
            log_z += weight * unsafe_lane.redo(
                scores, out, batch, lane, chain, edges, trellis, logs, cells
            )
            put(sums.totals, (chunk, N_UNSAFE), get(sums.totals, (chunk, N_UNSAFE)) + 1)
    for t in range(1, len(batch.rows), _PAIR_STEPS):
        stop = min(t + _PAIR_STEPS, len(batch.rows))
        add_pairs(trellis.alpha, trellis.carry, t, stop, chain.into, sums.pending[chunk])
    return log_z


@chunked
def sum_batches(
    chunk: int,
    batches: Batches,
    states: Features,
    edge_features: Features | None,
    chain: TiledChain,
    edges: VaryingEdges | None,
    trellises: BatchTrellis,
    logs: LogSpace,
    sums: Sums,
) -> None:
    """Add the loss and gradient of a chunk's batches to its sums and buffers."""
    trellis = BatchTrellis(
        trellises.alpha[chunk],
        trellises.carry[chunk],
        trellises.emitted[chunk],
        trellises.spare[chunk],
    )
    starts, stop = batches.starts, get(batches.cuts, chunk + 1)
    loss, unflushed_steps, first_masked = 0.0, 0, get(starts, batches.first_partial)
    for b in range(get(batches.cuts, chunk), stop):
        first, n_steps = get(starts, b), get(starts, b + 1) - get(starts, b)
        is_partial = b >= batches.first_partial
        _score(states, chunk, b)
        if edge_features is not None:
            _score(edge_features, chunk, b)
        for turn in range(1 + is_partial):
            batch = Batch(
                chunk,
                turn,
                view(batches.rows, first * BATCH_SIZE, (n_steps, BATCH_SIZE)),
                view(
                    batches.kinds,
                    turn * (first - first_masked) * BATCH_SIZE,
                    (turn * n_steps, BATCH_SIZE),
                ),
                view(batches.lengths, b * BATCH_SIZE, (BATCH_SIZE,)),
                view(
                    batches.weights, (turn * len(batches.lengths) + b) * BATCH_SIZE, (BATCH_SIZE,)
                ),
            )
            loss += _expect(batch, states, chain, edges, trellis, logs, sums)

        if is_partial:
            _join_passes(states, chunk, b)
        loss -= _observe(states, chunk, b)
        _add_counts(states, chunk, b)
        if edges is not None:
            loss -= _finish_edges(edge_features, edges, chunk, b, is_partial)
        unflushed_steps += n_steps
        if unflushed_steps >= _FLUSH_STEPS or b + 1 == stop:
            flush_pairs(chain.into, sums.pending[chunk], sums.cells[chunk])
            unflushed_steps = 0
    put(sums.totals, (chunk, LOSS), get(sums.totals, (chunk, LOSS)) + loss)


@step
def _finish_edges(
    features: Any, edges: VaryingEdges, chunk: int, b: int, is_partial: bool
) -> float:
    """Add the gradient of the varying edges and their features, and return the labels' score."""
    starts = features.channel.data.starts
    if is_partial:
        _join_passes(features, chunk, b)
    for row in range(1, 1 + get(starts, b + 1) - get(starts, b)):
        add_rows(edges.sums, chunk, features.residuals[chunk][0], row, 0)
    score = _observe(features, chunk, b)
    _add_counts(features, chunk, b)
    return score
