"""The probability that a span of one kind has just these bounds, in whichever layer.

The posterior is a Markov chain, with p(j at t | i at t-1) = p(i at t-1, j at t) / p(i at t-1).
Probability is carried along it from the span's first token to its last. Beside the state, it is
kept apart by a set of layers, as bits: those in which a span of that kind began at the first token
and has gone on since. A path counts once if any of them ends after the last token. For flat spans
there is only one such set.
"""

import math
from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, step
from fastcrf.jit.parallel import chunked
from fastcrf.jit.primitives import get
from fastcrf.kernels.chain.transitions import CELL, OTHER, Edges, row_for


class Chain(NamedTuple):
    """The posterior of a batch. `marginals` and `factors` are per state, as in `Posterior`."""

    starts: Array
    marginals: Array
    factors: Array
    is_in_logs: Array  # per sequence
    potentials: Array
    transition_scores: Array
    into: Edges
    out_of: Edges


class Marking(NamedTuple):
    """How states mark spans. The last two are as in `SpanRules`."""

    labels: Array  # per state
    kinds: Array
    continues: Array


@inline_step
def _pair(chain: Chain, is_in_logs: bool, t: int, i: int, j: int, cell: int) -> float:
    """Return p(i at t-1, j at t)."""
    before, after = get(chain.factors, (0, t - 1, i)), get(chain.factors, (1, t, j))
    if is_in_logs:
        scores = chain.transition_scores
        return math.exp(before + get(scores, (row_for(scores, t), cell)) + after)
    return float(before * get(chain.potentials, cell) * after)


@step
def _begin(chain: Chain, marking: Marking, s: int, t: int, kind: int, out: Array) -> None:
    """Set out[0, j, layers] to the probability of j at t, with the span beginning in just those."""
    labels, edges, is_in_logs = marking.labels, chain.into, chain.is_in_logs[s]
    for j in range(len(labels)):
        own = 0
        for layer in range(marking.kinds.shape[1]):
            own += (1 << layer) * (marking.kinds[labels[j], layer] == kind)
        for layers in range(out.shape[2]):
            out[0, j, layers] = 0.0
        if t == chain.starts[s]:
            out[0, j, own] = chain.marginals[t, j]
        elif own:
            for e in range(edges.starts[j], edges.starts[j + 1]):
                i = get(edges.table, (e, OTHER))
                layers = own - (own & marking.continues[labels[i], labels[j]])
                if layers:
                    cell = get(edges.table, (e, CELL))
                    out[0, j, layers] += _pair(chain, is_in_logs, t, i, j, cell)


@step
def _go_on(chain: Chain, marking: Marking, s: int, t: int, weights: Array, row: int) -> float:
    """Carry weights[row] to token t in the other row. Return how much of it ends before t."""
    labels, edges, is_in_logs, ended = marking.labels, chain.out_of, chain.is_in_logs[s], 0.0
    for j in range(len(labels)):
        for layers in range(weights.shape[2]):
            weights[1 - row, j, layers] = 0.0
    for i in range(len(labels)):
        for layers in range(1, weights.shape[2]):
            if weights[row, i, layers] == 0 or chain.marginals[t - 1, i] == 0:
                continue
            share = weights[row, i, layers] / chain.marginals[t - 1, i]
            for e in range(edges.starts[i], edges.starts[i + 1]):
                j = get(edges.table, (e, OTHER))
                p = share * _pair(chain, is_in_logs, t, i, j, get(edges.table, (e, CELL)))
                left = layers & marking.continues[labels[i], labels[j]]
                if left:
                    weights[1 - row, j, left] += p
                if left != layers:
                    ended += p
    return ended


@chunked
def span_probabilities(
    chunk: int,
    cuts: Array,
    chain: Chain,
    marking: Marking,
    spans: Array,
    weights: Array,
    out: Array,
) -> None:
    """`spans` has rows of sequence, first token, end and kind. `weights` is scratch per chunk."""
    own = weights[chunk]  # (2, states, sets of layers)
    for n in range(cuts[chunk], cuts[chunk + 1]):
        s, first, end, kind = spans[n, 0], spans[n, 1], spans[n, 2], spans[n, 3]
        _begin(chain, marking, s, first, kind, own)
        probability = 0.0
        for t in range(first + 1, min(end + 1, chain.starts[s + 1])):
            probability = _go_on(chain, marking, s, t, own, (t - first - 1) % 2)
        if end == chain.starts[s + 1]:  # here every layer ends
            probability = 0.0
            for j in range(own.shape[1]):
                for layers in range(1, own.shape[2]):
                    probability += own[(end - first - 1) % 2, j, layers]
        out[n] = min(probability, 1.0)
