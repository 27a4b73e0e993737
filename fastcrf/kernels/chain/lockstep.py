"""The recursion of `scaled` on a bundle of 16 sequences, one in each lane of a vector.

It is written again because here no step waits for the one before, no lane is padding for labels, no
sum crosses lanes, and a list of edges is as good as a matrix. In the symbols of `scaled`:

    prior[t] = alpha[t-1] @ M + e^-40 * m[t-1]          alpha[t] = prior[t] * E[t] / m[t-1]
    beta[t-1] = M @ carry[t] + e^-40 * sum(carry[t])    carry[t] = beta[t] * E[t] / m[t-1]

The second terms give every edge, allowed or not, the floor that the error bound needs. The first
prior and the last beta are the potentials of the start and the end.

States that have the same slots share an emitter, and E is worked out once for them.
"""

import math
from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import step, view_step
from fastcrf.jit.primitives import FLOOR, above, exp, get, load, maximum, store, view, zeros
from fastcrf.kernels.chain import varying_edges
from fastcrf.kernels.chain.tiles import BUNDLE, LINE, Tiles, product, to_lines, to_rows
from fastcrf.kernels.chain.transitions import OTHER, OWNER
from fastcrf.kernels.chain.varying_edges import VaryingEdges

SLOT_SCORES, SCORES, MARGINALS, SLOT_MARGINALS, OUTGOING, RISK, N_SPARES = range(7)


class Groups(NamedTuple):
    """Group g is members[starts[g]:starts[g + 1]]."""

    starts: Array
    members: Array


class Chain(NamedTuple):
    """A lattice, with its potentials."""

    into: Tiles
    out_of: Tiles
    ends: Array  # (2, states): the potentials of starting and of ending there
    tops: Array  # the scores taken out of the potentials of the start, the end and the edges
    emitters: Array  # per state
    slots: Groups  # of each emitter, as columns of the scores
    sums_slots: bool  # if not, emitter e has just column e, or scores 0 for lack of one
    states: Groups  # of each column; no groups if each emitter is one state with one column
    masks: Array  # (kinds of label, a multiple of 8): 0 for the emitters that fit, or -inf


class Bundle(NamedTuple):
    """Sixteen sequences, and one pass over them."""

    chunk: int
    turn: int  # 0 for all paths, and 1 for those that fit the labels
    rows: Array  # (steps, 16): each token's row of scores and residuals. Past the end, 0
    kinds: Array  # (steps, 16): and its row of masks, in turn 1
    lengths: Array
    weights: Array  # negative in turn 1


class Lines(NamedTuple):
    """Scratch for one bundle, or with one more axis, for each chunk's."""

    alpha: Array  # (steps, over states, 16). The last line holds m
    carry: Array  # the same shape. It holds prior until `backward`
    emitted: Array  # (steps, over emitters, 16): E / m[t-1]. The last line holds the top score
    spare: Array  # (N_SPARES, any, 16)


@view_step
def _at(lines: Array, t: int) -> tuple[Array]:
    return (view(lines, t * lines.shape[1] * BUNDLE, (lines.shape[1], BUNDLE)),)


@view_step
def _picks(rows: Array, t: int) -> tuple[Array]:
    return (view(rows, t * BUNDLE, (BUNDLE,)),)


@step
def _sum_groups(source: Array, groups: Groups, out: Array) -> None:
    for g in range(len(groups.starts) - 1):
        sums = zeros(out, LINE)
        for k in range(get(groups.starts, g), get(groups.starts, g + 1)):
            sums += load(source, (get(groups.members, k), 0), LINE)
        store(out, (g, 0), sums)


@step
def forward(
    scores: Array, bundle: Bundle, chain: Chain, edges: VaryingEdges | None, lines: Lines
) -> None:
    """Fill prior, alpha, E, m and the top scores."""
    emitters, n_emitters = chain.emitters, len(chain.slots.starts) - 1
    n_columns = len(chain.states.starts) - 1 or n_emitters
    zero = zeros(scores, LINE)
    mass = zero + 1
    for t in range(len(bundle.rows)):
        prior, alpha, emitted = _at(lines.carry, t), _at(lines.alpha, t), _at(lines.emitted, t)
        own, picks, taken = _at(lines.spare, SLOT_SCORES), _picks(bundle.rows, t), zero
        to_lines(scores, picks, n_columns, own)
        if t > 0:
            before, floor = _at(lines.alpha, t - 1), FLOOR * mass
            product(before, chain.into, floor, prior)
            if edges is not None:
                taken = varying_edges.exponentiate(edges, bundle.chunk, t, picks)
                varying_edges.complete_product(edges, bundle.chunk, t, before, OTHER, floor, prior)
        else:
            for j in range(len(emitters)):
                store(prior, (j, 0), zero + get(chain.ends, (0, j)))

        if chain.sums_slots:
            _sum_groups(own, chain.slots, _at(lines.spare, SCORES))
            own = _at(lines.spare, SCORES)
        if bundle.turn:
            to_lines(chain.masks, _picks(bundle.kinds, t), n_emitters, emitted)
            for e in range(n_emitters):
                store(emitted, (e, 0), load(emitted, (e, 0), LINE) + load(own, (e, 0), LINE))
            own = emitted
        top = load(own, (0, 0), LINE)
        for e in range(1, n_emitters):
            top = maximum(top, load(own, (e, 0), LINE))

        scale, mass = 1 / mass, zero
        for e in range(n_emitters):
            store(emitted, (e, 0), scale * exp(load(own, (e, 0), LINE) - top))
        for j in range(len(emitters)):
            line = load(prior, (j, 0), LINE) * load(emitted, (get(emitters, j), 0), LINE)
            store(alpha, (j, 0), line)
            mass += line
        store(alpha, (len(alpha) - 1, 0), mass)
        store(emitted, (len(emitted) - 1, 0), top + taken)


@step
def backward(
    out: Array, bundle: Bundle, chain: Chain, edges: VaryingEdges | None, lines: Lines
) -> None:
    """Fill carry, the risk, and the slots' marginals in `out`, all times the weights.

    Past a sequence's end, beta is 0. At its end, m becomes sum(alpha * the end's potentials).
    """
    emitters, n_sums = chain.emitters, len(chain.states.starts) - 1
    outgoing, last = _at(lines.spare, OUTGOING), lines.alpha.shape[1] - 1
    length, weight = load(bundle.lengths, 0, LINE), load(bundle.weights, 0, LINE)
    zero = risk = correction = was_live = zeros(out, LINE)
    shortest = get(bundle.lengths, 0)
    for lane in range(BUNDLE):
        shortest = min(shortest, get(bundle.lengths, lane))
    for j in range(len(emitters)):
        store(outgoing, (j, 0), zero)
    for t in range(len(bundle.rows) - 1, -1, -1):
        alpha, carry, emitted = _at(lines.alpha, t), _at(lines.carry, t), _at(lines.emitted, t)
        before, picks = _at(lines.alpha, max(t - 1, 0)), _picks(bundle.rows, t)
        is_live = above(length, t)
        if t + 1 >= shortest:
            is_end, mass, closing = is_live - was_live, load(alpha, (last, 0), LINE), zero
            for j in range(len(emitters)):
                closing += get(chain.ends, (1, j)) * load(alpha, (j, 0), LINE)
            store(alpha, (last, 0), is_end * closing + (1 - is_end) * mass)
            at_end = is_end * weight / (closing + (1 - is_end))
            risk += at_end * mass
            for j in range(len(emitters)):
                beta = correction * load(outgoing, (j, 0), LINE)
                store(outgoing, (j, 0), beta + get(chain.ends, (1, j)) * at_end)
            correction = zero + 1

        own, sums, carried, exposed = _at(lines.spare, MARGINALS), 1 - is_live, zero, zero
        for j in range(len(emitters)):
            potential = load(emitted, (get(emitters, j), 0), LINE)
            beta = correction * load(outgoing, (j, 0), LINE)
            reached = beta * load(carry, (j, 0), LINE)
            store(carry, (j, 0), beta * potential)
            store(own, (j if n_sums else get(emitters, j), 0), reached * potential)
            carried += beta * potential
            sums += reached * potential
            exposed += reached
        mass = load(before, (last, 0), LINE) if t > 0 else zero + 1
        risk += exposed / mass + carried * mass
        correction, was_live = weight / sums, is_live  # rounding would make the sums drift
        if n_sums:
            _sum_groups(own, chain.states, _at(lines.spare, SLOT_MARGINALS))
            own = _at(lines.spare, SLOT_MARGINALS)
        to_rows(out, picks, n_sums or len(emitters), own)

        if t > 0:
            floor = FLOOR * carried
            product(carry, chain.out_of, floor, outgoing)
            if edges is not None:
                varying_edges.complete_product(
                    edges, bundle.chunk, t, carry, OWNER, floor, outgoing
                )
        if edges is not None:
            varying_edges.write_pairs(edges, bundle.chunk, t, before, carry, picks, bundle.turn)
    store(lines.spare, (RISK, 0, 0), risk / weight)


@step
def log_partition(lane: int, length: int, chain: Chain, lines: Lines) -> float:
    """After both passes, return log Z of one sequence."""
    alpha, emitted = lines.alpha, lines.emitted
    log_z = get(chain.tops, 0) + get(chain.tops, 1) + (length - 1) * get(chain.tops, 2)
    masses = 1.0
    for t in range(length):
        log_z += get(emitted, (t, emitted.shape[1] - 1, lane))
        masses *= get(alpha, (t, alpha.shape[1] - 1, lane))
        if not 1e-200 < masses < 1e200:
            log_z, masses = log_z + math.log(masses), 1.0
    return log_z + math.log(masses)
