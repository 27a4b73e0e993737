"""The recursion of `scaled` on a batch of 16 sequences, one in each lane of a vector.

A lane is one place in a SIMD vector. `scaled` puts the labels of one sequence in the lanes. With
sequences there instead, the sums for different states do not wait for one another, no lane is
wasted on padding the labels, no sum crosses lanes, and a list of edges is as fast as a matrix. That
is why the recursion is written a second time. In the symbols of `scaled`:

    prior[t] = alpha[t-1] @ M + e^-40 * m[t-1]          alpha[t] = prior[t] * E[t] / m[t-1]
    beta[t-1] = M @ carry[t] + e^-40 * sum(carry[t])    carry[t] = beta[t] * E[t] / m[t-1]

The second terms give every edge, allowed or not, the floor that the error bound needs. The first
prior and the last beta are the potentials of the start and the end.

A state's emission score is the sum of the scores of its slots, which are the labels of the weights
(see `learn.slots`). States with the same slots form one emitter, and E is computed once for each.
"""

import math
from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import step, view_step
from fastcrf.jit.primitives import FLOOR, above, exp, get, load, maximum, store, view, zeros
from fastcrf.kernels.chain import varying_edges
from fastcrf.kernels.chain.tiles import BATCH_SIZE, VECTOR, Tiles, product, to_rows, to_vectors
from fastcrf.kernels.chain.transitions import OTHER, OWNER
from fastcrf.kernels.chain.varying_edges import VaryingEdges

# The scratch arrays in `BatchTrellis.spare`, and their number.
SLOT_SCORES, SCORES, MARGINALS, SLOT_MARGINALS, OUTGOING, RISK, N_SPARES = range(7)


class Groups(NamedTuple):
    """Group g is members[starts[g]:starts[g + 1]]."""

    starts: Array
    members: Array


class TiledChain(NamedTuple):
    """A lattice, with its potentials."""

    into: Tiles
    out_of: Tiles
    ends: Array  # (2, states): the potentials of starting and of ending there
    tops: Array  # (3,): the maxima subtracted from the start, the end and the edge scores
    emitters: Array  # the emitter of each state
    slots: Groups  # for each emitter, its slots, as columns of the scores
    sums_slots: bool  # if not, emitter e has just column e, or scores 0 for lack of one
    # For each column, the states that use it. Empty if each emitter is one state with one column.
    states: Groups
    # (kinds of label, emitters padded to a multiple of 8): 0 for the emitters that fit, or -inf. A
    # kind of label is what is known of a token: one label, a set of candidates, or nothing.
    masks: Array


class Batch(NamedTuple):
    """Sixteen sequences, and one forward-backward pass over them."""

    chunk: int
    turn: int  # the pass: 0 sums over all paths, and 1 over those that fit partial labels
    rows: Array  # (steps, 16): each token's row of scores and residuals. Past the end, 0
    kinds: Array  # (steps, 16): each token's row of `TiledChain.masks`, in turn 1
    lengths: Array
    weights: Array  # of the sequences; negated in turn 1


class BatchTrellis(NamedTuple):
    """Scratch for one batch, or with one more axis, for each chunk's."""

    alpha: Array  # (steps, states + 2 or more, 16). The last SIMD vector of a step holds m
    carry: Array  # the same shape. It holds prior until `backward`
    # (steps, more than emitters, 16): E / m[t-1]. The last SIMD vector of a step holds the top
    # score, which was subtracted before the exp.
    emitted: Array
    spare: Array  # (N_SPARES, any, 16)


@view_step
def _at(vectors: Array, t: int) -> tuple[Array]:
    """Return ``vectors[t]``, which has a SIMD vector in each row."""
    return (view(vectors, t * vectors.shape[1] * BATCH_SIZE, (vectors.shape[1], BATCH_SIZE)),)


@view_step
def _picks(rows: Array, t: int) -> tuple[Array]:
    """Return ``rows[t]``: for each lane, the row to read for its sequence's token t."""
    return (view(rows, t * BATCH_SIZE, (BATCH_SIZE,)),)


@step
def _sum_groups(source: Array, groups: Groups, out: Array) -> None:
    """Set out[g] to the sum of the SIMD vectors source[k] over the members k of group g."""
    for g in range(len(groups.starts) - 1):
        sums = zeros(out, VECTOR)
        for k in range(get(groups.starts, g), get(groups.starts, g + 1)):
            sums += load(source, (get(groups.members, k), 0), VECTOR)
        store(out, (g, 0), sums)


@step
def forward(
    scores: Array,
    batch: Batch,
    chain: TiledChain,
    edges: VaryingEdges | None,
    trellis: BatchTrellis,
) -> None:
    """Fill prior, alpha, E, m and the top scores."""
    emitters, n_emitters = chain.emitters, len(chain.slots.starts) - 1
    n_columns = len(chain.states.starts) - 1 or n_emitters
    zero = zeros(scores, VECTOR)
    mass = zero + 1
    for t in range(len(batch.rows)):
        prior = _at(trellis.carry, t)
        alpha = _at(trellis.alpha, t)
        emitted = _at(trellis.emitted, t)
        emissions, picks = _at(trellis.spare, SLOT_SCORES), _picks(batch.rows, t)
        edge_top = zero
        to_vectors(scores, picks, n_columns, emissions)
        if t > 0:
            before, floor = _at(trellis.alpha, t - 1), FLOOR * mass
            product(before, chain.into, floor, prior)
            if edges is not None:
                edge_top = varying_edges.exponentiate(edges, batch.chunk, t, picks)
                varying_edges.complete_product(edges, batch.chunk, t, before, OTHER, floor, prior)
        else:
            for j in range(len(emitters)):
                store(prior, (j, 0), zero + get(chain.ends, (0, j)))

        if chain.sums_slots:
            _sum_groups(emissions, chain.slots, _at(trellis.spare, SCORES))
            emissions = _at(trellis.spare, SCORES)
        if batch.turn:
            to_vectors(chain.masks, _picks(batch.kinds, t), n_emitters, emitted)
            for e in range(n_emitters):
                store(
                    emitted, (e, 0), load(emitted, (e, 0), VECTOR) + load(emissions, (e, 0), VECTOR)
                )
            emissions = emitted
        top = load(emissions, (0, 0), VECTOR)
        for e in range(1, n_emitters):
            top = maximum(top, load(emissions, (e, 0), VECTOR))

        scale, mass = 1 / mass, zero
        for e in range(n_emitters):
            store(emitted, (e, 0), scale * exp(load(emissions, (e, 0), VECTOR) - top))
        for j in range(len(emitters)):
            vector = load(prior, (j, 0), VECTOR) * load(emitted, (get(emitters, j), 0), VECTOR)
            store(alpha, (j, 0), vector)
            mass += vector
        store(alpha, (len(alpha) - 1, 0), mass)
        store(emitted, (len(emitted) - 1, 0), top + edge_top)


@step
def backward(
    out: Array, batch: Batch, chain: TiledChain, edges: VaryingEdges | None, trellis: BatchTrellis
) -> None:
    """Fill carry, the risk, and the slots' marginals in `out`, all times the weights.

    The risk bounds the error that the floors cause, as in `scaled`.

    Past a sequence's end, beta is 0. At its end, m becomes sum(alpha * the end's potentials).
    """
    emitters, n_sums = chain.emitters, len(chain.states.starts) - 1
    outgoing, last = _at(trellis.spare, OUTGOING), trellis.alpha.shape[1] - 1
    length, weight = load(batch.lengths, 0, VECTOR), load(batch.weights, 0, VECTOR)
    zero = risk = correction = was_live = zeros(out, VECTOR)
    shortest = get(batch.lengths, 0)
    for lane in range(BATCH_SIZE):
        shortest = min(shortest, get(batch.lengths, lane))
    for j in range(len(emitters)):
        store(outgoing, (j, 0), zero)
    for t in range(len(batch.rows) - 1, -1, -1):
        alpha = _at(trellis.alpha, t)
        carry = _at(trellis.carry, t)
        emitted = _at(trellis.emitted, t)
        before, picks = _at(trellis.alpha, max(t - 1, 0)), _picks(batch.rows, t)
        # 1 in the lanes whose sequence has a token t, and 0 in the others
        is_live = above(length, t)
        if t + 1 >= shortest:  # some sequence may end at t: start its beta there
            is_end, mass, closing = is_live - was_live, load(alpha, (last, 0), VECTOR), zero
            for j in range(len(emitters)):
                closing += get(chain.ends, (1, j)) * load(alpha, (j, 0), VECTOR)
            store(alpha, (last, 0), is_end * closing + (1 - is_end) * mass)
            at_end = is_end * weight / (closing + (1 - is_end))
            risk += at_end * mass
            for j in range(len(emitters)):
                beta = correction * load(outgoing, (j, 0), VECTOR)
                store(outgoing, (j, 0), beta + get(chain.ends, (1, j)) * at_end)
            correction = zero + 1

        marginals = _at(trellis.spare, MARGINALS)
        sums, carried, exposed = 1 - is_live, zero, zero
        for j in range(len(emitters)):
            potential = load(emitted, (get(emitters, j), 0), VECTOR)
            beta = correction * load(outgoing, (j, 0), VECTOR)
            reached = beta * load(carry, (j, 0), VECTOR)
            store(carry, (j, 0), beta * potential)
            store(marginals, (j if n_sums else get(emitters, j), 0), reached * potential)
            carried += beta * potential
            sums += reached * potential
            exposed += reached
        mass = load(before, (last, 0), VECTOR) if t > 0 else zero + 1
        risk += exposed / mass + carried * mass
        correction, was_live = weight / sums, is_live  # rounding would make the sums drift
        if n_sums:
            _sum_groups(marginals, chain.states, _at(trellis.spare, SLOT_MARGINALS))
            marginals = _at(trellis.spare, SLOT_MARGINALS)
        to_rows(out, picks, n_sums or len(emitters), marginals)

        if t > 0:
            floor = FLOOR * carried
            product(carry, chain.out_of, floor, outgoing)
            if edges is not None:
                varying_edges.complete_product(edges, batch.chunk, t, carry, OWNER, floor, outgoing)
        if edges is not None:
            varying_edges.write_pairs(edges, batch.chunk, t, before, carry, picks, batch.turn)
    store(trellis.spare, (RISK, 0, 0), risk / weight)


@step
def log_partition(lane: int, length: int, chain: TiledChain, trellis: BatchTrellis) -> float:
    """After both passes, return log Z of one sequence."""
    alpha, emitted = trellis.alpha, trellis.emitted
    log_z = get(chain.tops, 0) + get(chain.tops, 1) + (length - 1) * get(chain.tops, 2)
    masses = 1.0
    for t in range(length):
        log_z += get(emitted, (t, emitted.shape[1] - 1, lane))
        masses *= get(alpha, (t, alpha.shape[1] - 1, lane))
        if not 1e-200 < masses < 1e200:
            log_z, masses = log_z + math.log(masses), 1.0
    return log_z + math.log(masses)
