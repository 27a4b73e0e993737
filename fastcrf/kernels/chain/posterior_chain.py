"""Walks along the posterior, which is a Markov chain once beta is known:

p(j at t | i at t-1) is proportional to exp(transition(i, j) + scores[t, j] + beta[t, j]).

Every sequence given to these kernels must have an allowed path.
"""

import math
from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, step
from fastcrf.jit.parallel import chunked
from fastcrf.kernels.chain import logspace
from fastcrf.kernels.chain.logspace import LINEAR, TERMS, hold, weigh_edges
from fastcrf.kernels.chain.transitions import OTHER, Scores, Transitions, sequence_rows
from fastcrf.kernels.chain.workspace import LogTrellis, Workspace, chunk_log_trellis


class SpanRules(NamedTuple):
    """How states mark spans."""

    labels: Array  # the label of each state
    kinds: Array  # per label, a number for its kind of span
    continues: Array  # (labels, labels): does the second extend the span of the first?


@step
def _pick(spare: Array, row: int, count: int, threshold: float) -> int:
    """Return where the running sum of a row passes `threshold`, and never a place with 0."""
    picked = 0
    for n in range(count):
        if spare[row, n] > 0:
            picked, threshold = n, threshold - spare[row, n]
            if threshold < 0:
                break
    return picked


@chunked
def sample_paths(
    chunk: int,
    scores: Scores,
    transitions: Transitions,
    work: Workspace,
    uniforms: Array,
    out: Array,
) -> None:
    """Turn (tokens, n) numbers in [0, 1) into n paths per sequence."""
    edges = transitions.out_of
    for s in range(work.cuts[chunk], work.cuts[chunk + 1]):
        first, last = scores.starts[s], scores.starts[s + 1]
        if first == last:
            continue
        emissions = scores.emissions[first:last]
        transition_scores = sequence_rows(scores.transition_scores, first, last)
        trellis = chunk_log_trellis(work, chunk, last - first)
        logspace.backward(emissions, transition_scores, edges, trellis)
        spare = trellis.spare
        for t in range(last - first):
            _, mass = hold(trellis.beta, t, emissions, spare)
            for k in range(out.shape[1]):
                if t == 0:
                    out[first, k] = _pick(spare, LINEAR, spare.shape[1], mass * uniforms[first, k])
                    continue
                i = out[first + t - 1, k]
                threshold = (
                    weigh_edges(edges, i, transition_scores, t, trellis)[0] * uniforms[first + t, k]
                )
                n = _pick(spare, TERMS, edges.starts[i + 1] - edges.starts[i], threshold)
                out[first + t, k] = edges.table[edges.starts[i] + n, OTHER]


@inline_step
def _entropy_term(p: float) -> float:
    return -p * math.log(p) if p > 0 else 0.0


@step
def _walk(
    emissions: Array,
    transition_scores: Array,
    transitions: Transitions,
    trellis: LogTrellis,
    rules: SpanRules,
    path: Array,
    out: Array,
) -> float:
    """Return the entropy. At each span's last token in `path`, set `out` to its probability.

    Row t of alpha becomes `marginals`: p(state j at t). Row t of beta, once it has been used,
    becomes `in_span`: the probability of state j at t, and that a span of the same kind as the one
    that `path` has at t began at the same token and has not ended since.
    """
    edges, (marginals, in_span, _, spare, _) = transitions.out_of, trellis
    logspace.backward(emissions, transition_scores, edges, trellis)
    entropy = 0.0
    for t in range(len(emissions)):
        _, mass = hold(trellis.beta, t, emissions, spare)
        kind = rules.kinds[path[t]]
        for j in range(marginals.shape[1]):
            marginals[t, j] = spare[LINEAR, j] / mass if t == 0 else 0.0
            in_span[t, j] = marginals[t, j] * (rules.kinds[rules.labels[j]] == kind)
            entropy += _entropy_term(marginals[t, j])
        for i in range(marginals.shape[1] if t > 0 else 0):
            if marginals[t - 1, i] == 0:
                continue
            mass, _ = weigh_edges(edges, i, transition_scores, t, trellis)
            for n in range(edges.starts[i + 1] - edges.starts[i]):
                j, p = edges.table[edges.starts[i] + n, OTHER], spare[TERMS, n] / mass
                marginals[t, j] += marginals[t - 1, i] * p
                entropy += marginals[t - 1, i] * _entropy_term(p)
                goes_on = rules.continues[rules.labels[i], rules.labels[j]]
                if rules.continues[path[t - 1], path[t]]:
                    in_span[t, j] += in_span[t - 1, i] * p * goes_on
                elif not goes_on:
                    out[t - 1] += in_span[t - 1, i] * p
                    in_span[t, j] += (
                        marginals[t - 1, i] * p * (rules.kinds[rules.labels[j]] == kind)
                    )
    for j in range(marginals.shape[1]):
        out[-1] += in_span[-1, j]
    return entropy


@chunked
def entropies_and_spans(
    chunk: int,
    scores: Scores,
    transitions: Transitions,
    work: Workspace,
    rules: SpanRules,
    paths: Array,
    out: tuple[Array, Array],
) -> None:
    """Fill the entropy per sequence, and per token the probability of the span that ends there."""
    for s in range(work.cuts[chunk], work.cuts[chunk + 1]):
        first, last = scores.starts[s], scores.starts[s + 1]
        if first < last:
            tokens, trellis = slice(first, last), chunk_log_trellis(work, chunk, last - first)
            emissions = scores.emissions[tokens]
            transition_scores = sequence_rows(scores.transition_scores, first, last)
            out[0][s] = _walk(
                emissions,
                transition_scores,
                transitions,
                trellis,
                rules,
                paths[tokens],
                out[1][tokens],
            )
