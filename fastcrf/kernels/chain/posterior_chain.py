"""Walks along the posterior, which is a Markov chain once beta is known:

p(j at t | i at t-1) is proportional to exp(transition(i, j) + scores[t, j] + beta[t, j]).

Every sequence given to these kernels must have an allowed path.
"""

import math

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, step
from fastcrf.jit.parallel import chunked
from fastcrf.kernels.chain import logspace
from fastcrf.kernels.chain.logspace import LINEAR, TERMS, hold, weigh_edges
from fastcrf.kernels.chain.transitions import OTHER, Scores, Transitions, sequence_rows
from fastcrf.kernels.chain.workspace import LogTrellis, Workspace, chunk_log_trellis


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
def _entropy(
    emissions: Array, transition_scores: Array, transitions: Transitions, trellis: LogTrellis
) -> float:
    """H = H(first state) + the sum over t and i of p(i at t-1) * H(state at t | i at t-1)."""
    edges, (marginals, _, _, spare, _) = transitions.out_of, trellis  # in alpha's rows
    logspace.backward(emissions, transition_scores, edges, trellis)
    entropy = 0.0
    for t in range(len(emissions)):
        _, mass = hold(trellis.beta, t, emissions, spare)
        for j in range(marginals.shape[1]):
            marginals[t, j] = spare[LINEAR, j] / mass if t == 0 else 0.0
            entropy += _entropy_term(marginals[t, j])
        for i in range(marginals.shape[1] if t > 0 else 0):
            if marginals[t - 1, i] == 0:
                continue
            mass, _ = weigh_edges(edges, i, transition_scores, t, trellis)
            for n in range(edges.starts[i + 1] - edges.starts[i]):
                j, p = edges.table[edges.starts[i] + n, OTHER], spare[TERMS, n] / mass
                marginals[t, j] += marginals[t - 1, i] * p
                entropy += marginals[t - 1, i] * _entropy_term(p)
    return entropy


@chunked
def entropies(
    chunk: int, scores: Scores, transitions: Transitions, work: Workspace, out: Array
) -> None:
    for s in range(work.cuts[chunk], work.cuts[chunk + 1]):
        first, last = scores.starts[s], scores.starts[s + 1]
        if first < last:
            trellis = chunk_log_trellis(work, chunk, last - first)
            transition_scores = sequence_rows(scores.transition_scores, first, last)
            out[s] = _entropy(scores.emissions[first:last], transition_scores, transitions, trellis)
