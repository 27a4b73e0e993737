"""The loss and gradient of a plain first-order chain, a bundle of sequences at a time.

A sequence that leaves the scaled recursion's safe range adds nothing here. It is marked for the
caller to give to `gradient`, which can work in log space.
"""

import math
from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, step
from fastcrf.jit.parallel import chunked
from fastcrf.jit.primitives import Lanes, get, load, put, store, total, view, zeros
from fastcrf.kernels.chain import lockstep
from fastcrf.kernels.chain.lockstep import BUNDLE, SPARE_STEPS, Lines
from fastcrf.kernels.chain.scaled import SAFE_RISK
from fastcrf.kernels.chain.transitions import SharedMatrix
from fastcrf.kernels.learn.potentials import Channel, add_expected_counts, emission_scores
from fastcrf.kernels.linear import add_rows, clear

_FLUSH_STEPS = 512  # float32 pair sums move to float64 this often


class Bundles(NamedTuple):
    """Sequences of like length, in sixteens. Their tokens are packed as one sequence per bundle."""

    starts: Array  # per bundle, in steps
    rows: Array  # int32 (steps, 16): a token's place in its bundle. Past the end, one past the last
    labels: Array  # int32 (steps, 16)
    lengths: Array  # float32 (bundles, 16)
    weights: Array  # float32 (bundles, 16)
    losses: Array  # float64 (bundles, 16): filled with each sequence's loss, or NaN if unsafe


class PlainChain(NamedTuple):
    """The transitions, as in `Transitions`, and their gradient."""

    form: SharedMatrix
    scores: Array
    top: Array
    sums: Array  # (chunks, cells + 2 * width) float64
    n_labels: int
    has_ends: bool  # do starts or ends have weights or constraints?


class Room(NamedTuple):
    """Scratch for every chunk."""

    bounds: Array  # chunk c owns steps bounds[c]:bounds[c + 1]: its longest bundle's, and spares
    rows: Array  # (steps * 16, width): scores, then residuals
    lines: Array  # (2, steps, width + 1, 16)
    pending: Array  # (chunks, height, width, 8): pair sums, not yet times M


@step
def _flush_pairs(chain: PlainChain, chunk: int, pending: Array) -> None:
    for i in range(chain.n_labels):
        for j in range(chain.n_labels):
            cell = chunk, i * pending.shape[1] + j
            expected = total(load(pending, (i, j, 0), (0,))) * get(chain.form.matrix, (i, j))
            put(chain.sums, cell, get(chain.sums, cell) + expected)
            store(pending, (i, j, 0), zeros(pending, (0,)))


@inline_step
def _loss(
    bundles: Bundles, b: int, lane: int, scores: Array, chain: PlainChain, lines: Lines
) -> float:
    """After `forward`, return log Z - the labels' score for one sequence."""
    first, width, length = bundles.starts[b], scores.shape[1], int(get(bundles.lengths, (b, lane)))
    loss, product, before = max(length - 1, 0) * get(chain.top, 0), 1.0, 0
    for t in range(length):
        row, label = get(bundles.rows, (first + t, lane)), get(bundles.labels, (first + t, lane))
        move = get(chain.scores, before * width + label) if t > 0 else 0.0
        loss += np.float64(get(lines.carry, (t, width, lane))) - move - get(scores, (row, label))
        product, before = product * get(lines.alpha, (t, width, lane)), label
        if not 1e-200 < product < 1e200:
            loss, product = loss + math.log(product), 1.0
    return loss + math.log(product)


@inline_step
def _observe(
    bundles: Bundles, b: int, lane: int, residuals: Array, chain: PlainChain, chunk: int
) -> None:
    """Take one sequence's labels off the expected counts."""
    first, width, length = (
        bundles.starts[b],
        residuals.shape[1],
        int(get(bundles.lengths, (b, lane))),
    )
    weight, before = get(bundles.weights, (b, lane)), 0
    for t in range(length):
        row, label = get(bundles.rows, (first + t, lane)), get(bundles.labels, (first + t, lane))
        put(residuals, (row, label), get(residuals, (row, label)) - weight)
        if t > 0:
            cell = chunk, before * width + label
            put(chain.sums, cell, get(chain.sums, cell) - weight)
        before = label
    for side in range(2 if chain.has_ends and length else 0):
        row = get(bundles.rows, (first + side * (length - 1), lane))
        add_rows(chain.sums, chunk, residuals, row, len(chain.scores) - (2 - side) * width)


@inline_step
def _leave_out(rows: Array, lane: int, residuals: Array, lines: Lines) -> None:
    for t in range(len(rows)):
        for j in range(residuals.shape[1]):
            put(residuals, (get(rows, (t, lane)), j), 0)
            put(lines.alpha, (t, j, lane), 0)
            put(lines.carry, (t, j, lane), 0)


@chunked
def sum_bundles(
    chunk: int,
    cuts: Array,
    states: Channel,
    bundles: Bundles,
    chain: PlainChain,
    room: Room,
    lanes: Lanes,
) -> None:
    """Add the gradient of the bundles cuts[chunk]:cuts[chunk + 1] to the chunk's sums."""
    width, base, pending = room.rows.shape[1], room.bounds[chunk], room.pending[chunk]
    own = slice(base, room.bounds[chunk + 1] - SPARE_STEPS)
    lines = Lines(chain.n_labels, room.lines[0][own], room.lines[1][own], room.lines[0][own.stop :])
    ends, flushed = view(chain.scores, len(chain.scores) - 2 * width, (2, width)), 0
    for b in range(cuts[chunk], cuts[chunk + 1]):
        rows = bundles.rows[bundles.starts[b] : bundles.starts[b + 1]]
        n_tokens = states.data.starts[b + 1] - states.data.starts[b]
        scores = view(room.rows, base * BUNDLE * width, (n_tokens + 1, width))
        emission_scores(states, b, 1.0, scores[:n_tokens], lanes)
        clear(scores[n_tokens:])  # the row of lanes past their end
        for lane in range(BUNDLE if chain.has_ends else 0):
            for side in range(2 if get(bundles.lengths, (b, lane)) else 0):
                t = side * (int(get(bundles.lengths, (b, lane))) - 1)
                add_rows(scores, get(rows, (t, lane)), ends, side, 0)

        lockstep.forward(scores, rows, chain.form.matrix, lines)
        for lane in range(BUNDLE):
            put(bundles.losses, (b, lane), _loss(bundles, b, lane, scores, chain, lines))
        lengths, weights = bundles.lengths[b], bundles.weights[b]
        lockstep.backward(scores, rows, lengths, weights, chain.form.transposed, lines)
        for lane in range(BUNDLE):
            if get(lines.spare, (0, width, lane)) < SAFE_RISK:  # False for NaN
                _observe(bundles, b, lane, scores, chain, chunk)
            else:
                _leave_out(rows, lane, scores, lines)
                put(bundles.losses, (b, lane), math.nan)

        lockstep.add_pairs(len(rows), lines, pending)
        add_expected_counts(states.data, b, scores[:n_tokens], states.buffers[chunk], None, lanes)
        flushed += len(rows)
        if flushed >= _FLUSH_STEPS or b + 1 == cuts[chunk + 1]:
            _flush_pairs(chain, chunk, pending)
            flushed = 0
