"""For each token of one sequence, the best path that gives it another label.

One Viterbi sweep from each end serves all tokens. The sweeps count what a path loses against the
best one, so that every stretch which the two share adds exactly 0.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, int64_range
from fastcrf.kernels.chain.transitions import CELL, OTHER, OWNER
from fastcrf.lattice.lattice import Lattice


class RunnersUp(NamedTuple):
    """Per token, of its runner-up."""

    states: Array
    states_before: Array
    margins: Array  # inf if there is no runner-up
    transitions: Array  # the part of the margin that is the chain weights'
    other_tokens: Array  # and that of the other tokens' features


class _Sweep(NamedTuple):
    """Per token and state, of the best way there from one end. Losses leave out its emission."""

    sources: Array
    transitions: Array
    other_tokens: Array
    last_edges: Array  # the edge features of the last step, which are not in `other_tokens`


def _end_scores(lattice: Lattice) -> Array:
    topology = lattice.topology
    return lattice.transitions.scores[topology.n_cells :].reshape(2, -1)[:, : topology.n_states]


def _emission_losses(lattice: Lattice, best: Array) -> Array:
    """Return how much lower each state's emission score is than that of the best path's state."""
    emissions = lattice.scores[:, : lattice.topology.n_states].copy()
    for token, ends in zip((0, -1), _end_scores(lattice), strict=True):
        emissions[token] -= np.where(ends > -np.inf, ends, 0)
    return emissions[int64_range(len(best)), best, np.newaxis] - emissions


def _sweep(lattice: Lattice, best: Array, emissions: Array, forward: bool) -> _Sweep:
    """Run Viterbi from one end on losses against the best path, keeping their parts apart."""
    topology, shared = lattice.topology, lattice.transitions.scores
    starts, table = topology.into if forward else topology.out_of
    others, cells = table[:, OTHER], table[:, CELL]
    owners = np.flatnonzero(np.diff(starts))
    firsts, groups = starts[owners], np.searchsorted(owners, table[:, OWNER])
    best_cells, transition_scores = topology.cells_of(best[:-1], best[1:]), shared[cells]

    out = _Sweep(np.zeros(emissions.shape, np.int32), *np.zeros((3, *emissions.shape)))
    tokens, ends = range(len(best))[:: 1 if forward else -1], _end_scores(lattice)[int(not forward)]
    out.transitions[:] = np.inf
    out.transitions[tokens[0]] = ends[best[tokens[0]]] - ends
    for before, t in pairwise(tokens):
        later = max(before, t)
        best_cell = best_cells[later - 1]
        transitions = out.transitions[before, others] + (shared[best_cell] - transition_scores)
        features = (out.other_tokens[before] + out.last_edges[before] + emissions[before])[others]
        losses = transitions + features
        if topology.per_step:
            row = lattice.transition_scores[later]
            edges = (row[best_cell] - shared[best_cell]) - (row[cells] - transition_scores)
            losses += edges
        is_least = np.flatnonzero(losses == np.minimum.reduceat(losses, firsts)[groups])
        picks = is_least[np.searchsorted(is_least, firsts)]
        out.sources[t, owners] = others[picks]
        out.transitions[t, owners] = transitions[picks]
        out.other_tokens[t, owners] = features[picks]
        if topology.per_step:
            out.last_edges[t, owners] = edges[picks]
        # A path that ties with the best one must not take its place.
        out.sources[t, best[t]] = best[before]
        for part in out[1:]:
            part[t, best[t]] = 0
    return out


def runners_up(lattice: Lattice, best: Array) -> RunnersUp:
    """Take a float64 lattice of one sequence, and the states of its best path."""
    emissions, labels = _emission_losses(lattice, best), lattice.topology.state_labels
    left, right = (_sweep(lattice, best, emissions, forward) for forward in (True, False))
    transitions = left.transitions + right.transitions
    # The edge features of a step belong to the token that it enters.
    other_tokens = left.other_tokens + right.other_tokens + right.last_edges
    margins = transitions + other_tokens + left.last_edges + emissions
    margins[labels == labels[best, np.newaxis]] = np.inf
    states = margins.argmin(axis=1)
    parts = left.sources, np.maximum(margins, 0), transitions, other_tokens
    return RunnersUp(states, *(part[int64_range(len(best)), states] for part in parts))
