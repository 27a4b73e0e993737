"""Stochastic dual coordinate ascent on a first-order chain, after Shalev-Shwartz and Zhang.

Each sequence keeps marginals mu, which start at its labels and give the expected counts that
`dual_tables` turns into weights. A visit works out the model's marginals nu, and moves mu by

    rate * (nu - mu),    rate = G / (G + gain * sum(scale * change of the expected counts^2)),

which is the top of a parabola through the dual. Its slope G is the symmetric divergence of mu and
nu, and G / 2 is the sequence's share of the duality gap. A token's own divergence is about
G[t] = 2 * sum((nu - mu)^2 / (nu + mu)). Neighbours that move together, as in a span, must count
once or the step overshoots, so G sums the rises of G[t].

There is no path through log space: floored potentials still give a distribution to move toward.
"""

import math
from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, kernel, step, view_step
from fastcrf.jit.parallel import chunked
from fastcrf.jit.primitives import (
    FLOOR,
    Lanes,
    as_item,
    get,
    load,
    panel_size,
    prefetch,
    put,
    rows_to_vectors,
    store,
    total,
    view,
    zeros,
)
from fastcrf.kernels.chain import scaled
from fastcrf.kernels.chain.transitions import SharedMatrix, Transitions
from fastcrf.kernels.chain.workspace import SCORES, Workspace, chunk_trellis, scratch
from fastcrf.kernels.learn.dual_change import (
    Change,
    Distinct,
    apply,
    collect_cold,
    collect_hot,
    square_norm,
)
from fastcrf.kernels.learn.dual_tables import Tables
from fastcrf.kernels.learn.potentials import AHEAD, TOKEN_BLOCK, Channel, Packed, emission_scores
from fastcrf.kernels.linear import add_outer_products, exponentiate

WEIGHT, LOSS, GAP = range(3)  # the columns of `Sequences.notes`

# Pair counts are stored as 16-bit square roots, so that each rounding step has the same divergence.
PAIR_STEPS = 65535

_OVERSTEP = 1.25  # steps are lengthened by this, since summing the rises leaves out some of G
_TINY = 1e-9
_FETCHED = 2048  # cells of an array that are fetched ahead, at most


class Sequences(NamedTuple):
    """Labelled tokens with their dual variables."""

    data: Packed
    hot: Distinct
    cold: Distinct
    labels: Array
    marginals: Array  # (tokens, width): mu
    pairs: Array  # uint16 (sequences, cells): PAIR_STEPS * sqrt(mu's count of the pair / length)
    notes: Array  # (sequences, 4): the sample weight, and the loss and the gap at the last visit


class FixedScores(NamedTuple):
    """The scores that do not come from weights: constraints, class offsets and padding."""

    bias: Array  # as `Channel.bias`
    fixed: Array  # as `Transitions.scores`, when all weights are 0
    transitions: Transitions  # only for its shape and its edges


class DualWorkspace(NamedTuple):
    """Scratch beside the workspace. All but the last have a row per chunk."""

    matrices: Array  # (chunks, 4, (width + 2) * width): scores, M, M transposed, and mu's pairs
    tops: Array
    rates: Array  # the weighted sum of the steps' rates, and the sum of those weights
    rows: Array  # these three as in `Change`
    row_cells: Array
    cold: Array
    in_order: Array  # int32: 0 to width - 1


class Sweep(NamedTuple):
    order: Array  # non-empty sequences. None may be in two chunks
    firsts: Array  # chunk c takes order[firsts[c] : lasts[c]]
    lasts: Array
    n_copies: int  # of the weights, in all processes
    is_reset: bool  # each mu goes all the way, to the marginals under `target`
    target: Array  # a table of weights, if `is_reset`


@inline_step
def _chunk_transitions(chain: FixedScores, buffers: DualWorkspace, chunk: int) -> Transitions:
    width, n_cells = len(chain.bias), len(chain.transitions.potentials)
    shape, matrices = (n_cells // width, width), buffers.matrices[chunk]
    return Transitions(
        SharedMatrix(view(matrices[1], 0, shape), view(matrices[2], 0, shape)),
        chain.transitions.into,
        chain.transitions.out_of,
        view(matrices[0], 0, (len(chain.fixed),)),
        view(matrices[1], 0, (n_cells,)),
        buffers.tops[chunk],
    )


@step
def _set_transitions(
    transitions: Transitions,
    fixed: Array,
    table: Array,
    buffers: DualWorkspace,
    chunk: int,
    lanes: Lanes,
) -> None:
    """As `scaled.derive_potentials`, but with square matrices, which transpose in blocks."""
    transition_scores, row, width = (
        transitions.scores,
        (1, len(transitions.potentials)),
        len(buffers.in_order),
    )
    for p in range(0, len(transition_scores), panel_size(lanes)):
        store(
            transition_scores,
            p,
            load(fixed, p, lanes) + load(table, len(table) - len(transition_scores) + p, lanes),
        )
    matrices, height = buffers.matrices[chunk], len(transitions.potentials) // width
    put(
        transitions.top,
        0,
        exponentiate(view(transition_scores, 0, row), view(matrices[1], 0, row), FLOOR, lanes),
    )
    matrix, transposed = view(matrices[1], 0, (width, width)), view(matrices[2], 0, (width, width))
    for i in range(0, height, 8):
        for j in range(0, height, 8):
            rows_to_vectors(matrix, buffers.in_order, transposed, (j, i))


@view_step
def _cells_of(distinct: Distinct, s: int) -> tuple[Array]:
    first = get(distinct.starts, s)
    return (view(distinct.cells, first, (get(distinct.starts, s + 1) - first,)),)


@step
def _fetch(array: Array, first: int, last: int) -> None:
    for k in range(first, min(last, first + _FETCHED), 64 // array.itemsize):
        prefetch(array, k, (0,))


@step
def _fetch_ahead(sequences: Sequences, order: Array, n: int, table: Array) -> None:
    """Prefetch for the next three visits, which in a random order would all miss the cache.

    It goes in stages, because each array gives the places to fetch in the next.
    """
    data, last = sequences.data, len(order) - 1
    s = get(order, min(n + 3, last))
    prefetch(data.starts, s, (0,))
    prefetch(data.cold_starts, s, (0,))
    prefetch(sequences.hot.starts, s, (0,))
    prefetch(sequences.cold.starts, s, (0,))
    prefetch(sequences.notes, 4 * s, (0,))
    s = get(order, min(n + 2, last))
    prefetch(data.hot_starts, get(data.starts, s), (0,))
    prefetch(data.hot_starts, get(data.starts, s + 1), (0,))
    prefetch(sequences.labels, get(data.starts, s), (0,))
    s = get(order, min(n + 1, last))
    first, stop, n_dense = get(data.starts, s), get(data.starts, s + 1), data.dense.shape[1]
    _fetch(data.dense, first * n_dense, stop * n_dense)
    _fetch(data.hot_cells, get(data.hot_starts, first), get(data.hot_starts, stop))
    _fetch(data.cold_cells, get(data.cold_starts, s), get(data.cold_starts, s + 1))
    _fetch(data.cold_targets, get(data.cold_starts, s), get(data.cold_starts, s + 1))
    s = get(order, n)
    first, stop, width = get(data.starts, s), get(data.starts, s + 1), sequences.marginals.shape[1]
    start = get(data.hot_starts, first)
    for k in range(start, min(start + AHEAD, get(data.hot_starts, stop))):
        prefetch(table, get(data.hot_cells, k), (0,))
    _fetch(sequences.hot.places, start, get(data.hot_starts, stop))
    _fetch(sequences.cold.places, get(data.cold_starts, s), get(data.cold_starts, s + 1))
    for distinct in (sequences.hot, sequences.cold):
        _fetch(distinct.cells, get(distinct.starts, s), get(distinct.starts, s + 1))
    _fetch(sequences.marginals, first * width, stop * width)
    _fetch(sequences.pairs, s * sequences.pairs.shape[1], (s + 1) * sequences.pairs.shape[1])


@step
def _add_scaled(
    target: Array, start: int, source: Array, count: int, factor: float, lanes: Lanes
) -> None:
    """Add factor * the first `count` cells of `source` to `target`, from the cell `start` on."""
    into, cells = view(target, start, (count,)), view(source, 0, (count,))
    for p in range(0, count, panel_size(lanes)):
        store(into, p, load(into, p, lanes) + as_item(into, factor) * load(cells, p, lanes))


@step
def _add_products(left: Array, right: Array, out: Array, lanes: Lanes) -> None:
    """Add ``left[: len(right)].T @ right`` to `out`."""
    for t in range(0, len(right), TOKEN_BLOCK):
        stop = min(t + TOKEN_BLOCK, len(right))
        add_outer_products(left[t:stop], right[t:stop], out, lanes)


@step
def _subtract(new: Array, old: Array, lanes: Lanes) -> float:
    """Take each row of mu off that of nu, and sum the rises of their divergence."""
    slope = before = 0.0
    for t in range(len(new)):
        terms = zeros(new, lanes)
        for p in range(0, new.shape[1], panel_size(lanes)):
            nu, mu = load(new, (t, p), lanes), load(old, (t, p), lanes)
            store(new, (t, p), nu - mu)
            terms += (nu - mu) * (nu - mu) / (nu + mu + _TINY)
        divergence = 2.0 * total(terms)
        slope += max(divergence - before, 0.0)
        before = divergence
    return slope


@step
def _unpack_pairs(stored: Array, length: int, counts: Array) -> None:
    unit = as_item(counts, length / PAIR_STEPS**2)
    for k in range(len(stored)):
        root = as_item(counts, get(stored, k))
        put(counts, (0, k), unit * root * root)


@step
def _move_pairs(stored: Array, length: int, counts: Array, deltas: Array, rate: float) -> None:
    """Store counts + rate * deltas. The deltas take on the rounding, so that it cannot add up."""
    unit, per_unit = (
        as_item(counts, length / PAIR_STEPS**2),
        as_item(counts, PAIR_STEPS**2 / length),
    )
    factor, inverse = as_item(counts, rate), as_item(counts, 1 / rate)
    zero, half, most = as_item(counts, 0), as_item(counts, 0.5), as_item(counts, length)
    for k in range(len(stored)):
        moved = get(counts, (0, k)) + factor * get(deltas, (0, k))
        steps = as_item(stored, math.sqrt(per_unit * min(max(moved, zero), most)) + half)
        put(stored, k, steps)
        root = as_item(counts, steps)
        put(deltas, (0, k), (unit * root * root - get(counts, (0, k))) * inverse)


@kernel
def start_at_labels(sequences: Sequences, counts: Array, left_out: Array) -> None:
    """Set each mu, which is 0, to its labels. `counts` is scratch, with a 0 for each cell.

    Adds to `left_out` what rounding takes off the weighted count of each pair.
    """
    starts, labels, width = sequences.data.starts, sequences.labels, sequences.marginals.shape[1]
    for s in range(len(starts) - 1):
        unit = (starts[s + 1] - starts[s]) / PAIR_STEPS**2
        for t in range(starts[s], starts[s + 1]):
            sequences.marginals[t, labels[t]] = 1
        for t in range(starts[s] + 1, starts[s + 1]):
            counts[labels[t - 1] * width + labels[t]] += 1
        for t in range(starts[s] + 1, starts[s + 1]):
            cell = labels[t - 1] * width + labels[t]
            if counts[cell]:
                root = int(math.sqrt(counts[cell] / unit) + 0.5)
                sequences.pairs[s, cell] = root
                left_out[cell] += sequences.notes[s, WEIGHT] * (counts[cell] - unit * root * root)
                counts[cell] = 0


@step
def _gold_score(labels: Array, scores: Array, transition_scores: Array) -> float:
    score = 0.0 + get(scores, (0, get(labels, 0)))
    for t in range(1, len(scores)):
        score += get(scores, (t, get(labels, t)))
        score += get(transition_scores, get(labels, t - 1) * scores.shape[1] + get(labels, t))
    return score


@chunked
def sweep(
    chunk: int,
    visits: Sweep,
    sequences: Sequences,
    tables: Tables,
    chain: FixedScores,
    work: Workspace,
    buffers: DualWorkspace,
    lanes: Lanes,
) -> None:
    """Visit the chunk's sequences in turn, and update its copy of the tables."""
    data, notes, width = sequences.data, sequences.notes, len(chain.bias)
    transitions = _chunk_transitions(chain, buffers, chunk)
    hot, cold = sequences.hot, sequences.cold
    rows, row_cells, cold_sums = buffers.rows[chunk], buffers.row_cells[chunk], buffers.cold[chunk]
    u, table, n_cells = tables.unshrunk[chunk], tables.weights[chunk], len(transitions.potentials)
    if visits.is_reset:
        table = visits.target
    channel = Channel(data, chain.bias, table, tables.weights, None)
    transition_scores, height = transitions.scores, n_cells // width
    pairs, n_fixed_rows = view(rows, 0, (1, n_cells)), height + 2 + data.dense.shape[1]
    mu_pairs = view(buffers.matrices[chunk, 3], 0, (1, n_cells))
    for n in range(get(visits.firsts, chunk), get(visits.lasts, chunk)):
        _fetch_ahead(sequences, visits.order, n, table)
        s = get(visits.order, n)
        first, length = get(data.starts, s), get(data.starts, s + 1) - get(data.starts, s)

        _set_transitions(transitions, chain.fixed, table, buffers, chunk, lanes)
        scores = scratch(work.rows, SCORES, get(work.bounds, chunk), length)
        emission_scores(channel, s, 1.0, scores, lanes)
        _add_scaled(scores, 0, view(transition_scores, n_cells, (1, width)), width, 1.0, lanes)
        ends = view(transition_scores, n_cells + width, (1, width))
        _add_scaled(scores, (length - 1) * width, ends, width, 1.0, lanes)

        trellis = chunk_trellis(work, chunk, length)
        loss = scaled.forward(
            scores, view(transition_scores, 0, (1, n_cells)), transitions, trellis, lanes
        )
        loss -= _gold_score(view(sequences.labels, first, (length,)), scores, transition_scores)
        scaled.backward(1.0, transitions, trellis, lanes)
        weight = get(notes, (s, WEIGHT))
        deltas, mu = trellis.marginals, view(sequences.marginals, first * width, (length, width))
        slope = _subtract(deltas, mu, lanes)
        _add_products(trellis.alpha, trellis.carry[1:length], rows[:height], lanes)
        for p in range(0, n_cells, panel_size(lanes)):
            expected = load(pairs, (0, p), lanes) * load(transitions.potentials, p, lanes)
            store(pairs, (0, p), expected)

        # G is also at least the mean divergence of the pair counts. That matters when the
        # transitions are wrong although each token's marginals are right.
        _unpack_pairs(sequences.pairs[s], length, mu_pairs)
        slope = max(slope, _subtract(pairs, mu_pairs, lanes) / length)
        _add_scaled(rows, n_cells, deltas, width, 1.0, lanes)
        _add_scaled(rows, n_cells + width, deltas[length - 1 :], width, 1.0, lanes)
        _add_products(data.dense[first:], deltas, rows[height + 2 : n_fixed_rows], lanes)
        collect_hot(rows[n_fixed_rows:], data, hot.places, first, deltas, u, tables.scales, lanes)
        collect_cold(cold_sums, data, cold.places, s, deltas, u, tables.scales)
        hot_cells = _cells_of(hot, s)
        for k in range(len(hot_cells)):
            put(row_cells, n_fixed_rows + k, get(hot_cells, k))
        in_use = view(row_cells, 0, (n_fixed_rows + len(hot_cells),))
        change = Change(rows, in_use, cold_sums, _cells_of(cold, s))

        gain = visits.n_copies * weight
        square = square_norm(change, tables, chunk, gain, lanes)
        rate = (slope + _TINY) / (slope + _TINY + gain * square / _OVERSTEP)
        if visits.is_reset:
            rate = 1.0
        _add_scaled(mu, 0, deltas, deltas.size, rate, lanes)
        _move_pairs(sequences.pairs[s], length, mu_pairs, pairs, rate)
        apply(change, tables, chunk, rate * gain, lanes)
        put(notes, (s, LOSS), weight * loss)
        put(notes, (s, GAP), weight * slope / 2)
        # Most sequences soon take whole steps. Those with a gap left must count for more.
        importance = math.sqrt(length * weight * (slope + _TINY))
        buffers.rates[chunk, 0] += importance * rate
        buffers.rates[chunk, 1] += importance
