"""The recursions, run over a batch of sequences whose emission scores are given."""

import math
from typing import NamedTuple

from fastcrf.kernels import logspace, scaled
from fastcrf.kernels.arrays import Array
from fastcrf.kernels.parallel import chunked
from fastcrf.kernels.scaled import Transitions
from fastcrf.kernels.simd import Lanes, get, put
from fastcrf.kernels.viterbi import best_path
from fastcrf.kernels.workspace import Workspace, own_log_trellis, own_trellis


class Posterior(NamedTuple):
    """What forward-backward yields, in float64. An output without rows is not computed."""

    log_z: Array  # (sequences,): NaN until the sequence is done
    marginals: Array  # (tokens, labels)
    pairwise: Array  # (tokens, labels, labels), zeros at first: row t is the step from t to t + 1


@chunked
def best_paths(
    chunk: int,
    cuts: Array,
    starts: Array,
    scores: Array,
    transitions: Array,
    paths: Array,
    path_scores: Array,
    lanes: Lanes,
) -> None:
    """Decode each sequence. `scores` is overwritten by the table of best partial scores."""
    for s in range(cuts[chunk], cuts[chunk + 1]):
        own = slice(starts[s], starts[s + 1])
        path_scores[s] = best_path(scores[own], transitions, scores[own], paths[own], lanes)


@chunked
def scaled_posteriors(
    chunk: int,
    starts: Array,
    scores: Array,
    transitions: Transitions,
    work: Workspace,
    out: Posterior,
    lanes: Lanes,
) -> None:
    """Fill `out` for each sequence that stays in the safe range of the scaled recursions."""
    trellis, _ = own_trellis(work, chunk)
    n_labels = transitions.n_labels
    for s in range(work.cuts[chunk], work.cuts[chunk + 1]):
        first, n_tokens = starts[s], starts[s + 1] - starts[s]
        if n_tokens == 0:
            out.log_z[s] = 0.0
            continue
        log_z = scaled.forward(scores[first : first + n_tokens], transitions, trellis, lanes)
        if not scaled.backward(n_tokens, 1.0, transitions, trellis, lanes):
            continue
        out.log_z[s] = log_z
        for t in range(n_tokens if len(out.marginals) else 0):
            for j in range(n_labels):
                put(out.marginals, (first + t, j), min(get(trellis.marginals, (t, j)), 1.0))
        for t in range(n_tokens - 1 if len(out.pairwise) else 0):
            for i in range(n_labels):
                for j in range(n_labels):
                    edge = get(transitions.potentials, (i, j)) * get(trellis.carry, (t + 1, j))
                    put(
                        out.pairwise, (first + t, i, j), min(get(trellis.alpha, (t, i)) * edge, 1.0)
                    )


@chunked
def exact_posteriors(
    chunk: int, starts: Array, scores: Array, transitions: Array, work: Workspace, out: Posterior
) -> None:
    """Fill `out` in log space for each sequence not done yet. Pairwise needs the marginals."""
    alpha, beta, shifts, terms = own_log_trellis(work, chunk)
    for s in range(work.cuts[chunk], work.cuts[chunk + 1]):
        own = slice(starts[s], starts[s + 1])
        if starts[s] == starts[s + 1]:
            out.log_z[s] = 0.0
        if not math.isnan(out.log_z[s]):
            continue
        out.log_z[s] = logspace.forward(scores[own], transitions, alpha, shifts, terms)
        if len(out.marginals) and out.log_z[s] > -math.inf:
            logspace.backward(scores[own], transitions, beta, shifts, terms)
            logspace.token_marginals(alpha, beta, 1.0, out.marginals[own], terms)
            if len(out.pairwise):
                pairs = out.pairwise[own]
                logspace.add_pair_marginals(transitions, alpha, out.marginals[own], pairs, terms)


@chunked
def log_tables(
    chunk: int, scores: Array, transitions: Array, work: Workspace, forward: bool, out: Array
) -> None:
    """Fill `out` with log alpha or log beta of one non-empty sequence, without the shifts."""
    _, _, shifts, terms = own_log_trellis(work, chunk)
    if forward:
        logspace.forward(scores, transitions, out, shifts, terms)
    else:
        logspace.backward(scores, transitions, out, shifts, terms)
    shift = 0.0
    for done in range(len(out)):
        t = done if forward else len(out) - 1 - done
        shift += shifts[t]
        for j in range(out.shape[1]):
            out[t, j] += shift
