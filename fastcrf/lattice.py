"""Inference on a batch of sequences whose scores are known. Callers have checked the arrays."""

from typing import NamedTuple

import numpy as np

from fastcrf.kernels.arrays import Array
from fastcrf.kernels.inference import (
    Posterior,
    best_paths,
    exact_posteriors,
    log_tables,
    scaled_posteriors,
)
from fastcrf.kernels.scaled import Transitions
from fastcrf.kernels.simd import Lanes
from fastcrf.kernels.workspace import Workspace, make_workspace


class Lattice(NamedTuple):
    """Emission and transition scores, with -inf for what is not allowed.

    float32 scores take the scaled recursions where those are safe, and float64 ones log space.
    """

    starts: Array  # of sequences, in rows of `scores`
    scores: Array  # (tokens, width), padded with -inf
    transitions: Transitions
    lanes: Lanes
    cuts: Array  # thread c takes sequences cuts[c]:cuts[c + 1]

    def best_paths(self) -> tuple[Array, Array]:
        """Return each token's label on the best path, and each path's score.

        This uses up the lattice: it works in place of the scores.
        """
        starts, scores, transitions, lanes, cuts = self
        paths, totals = np.zeros(len(scores), np.int32), np.empty(len(starts) - 1)
        best_paths(len(cuts) - 1, cuts, starts, scores, transitions.scores, paths, totals, lanes)
        return paths, totals

    def posterior(self, marginals: bool = False, pairwise: bool = False) -> Posterior:
        """Return log Z per sequence, and what else is asked for."""
        starts, scores, transitions, lanes, cuts = self
        n_labels, n_chunks = transitions.n_labels, len(cuts) - 1
        out = Posterior(
            np.full(len(starts) - 1, np.nan),
            np.empty((len(scores) if marginals or pairwise else 0, n_labels)),
            np.zeros((len(scores) if pairwise else 0, n_labels, n_labels)),
        )
        work = self._workspace()
        if scores.dtype == np.float32:
            scaled_posteriors(n_chunks, starts, scores, transitions, work, out, lanes)
        if np.isnan(out.log_z).any():
            exact_posteriors(n_chunks, starts, scores, transitions.scores, work, out)
        return out

    def path_scores(self, labels: Array) -> Array:
        """Return the score of the given labels, per sequence."""
        lengths = np.diff(self.starts)
        sequence = np.repeat(np.arange(len(lengths)), lengths)
        terms = self.scores[np.arange(len(labels)), labels].astype(np.float64)
        inner = np.flatnonzero(sequence[1:] == sequence[:-1])
        terms[inner] += self.transitions.scores[0, labels[inner], labels[inner + 1]]
        return np.bincount(sequence, terms, len(lengths))

    def log_table(self, forward: bool) -> Array:
        """Return log alpha or log beta of a lattice with one sequence."""
        out = np.empty((len(self.scores), self.transitions.n_labels))
        if len(out):
            log_tables(1, self.scores, self.transitions.scores, self._workspace(), forward, out)
        return out

    def _workspace(self) -> Workspace:
        return make_workspace(self.starts, self.cuts, self.transitions.n_labels, self.scores.dtype)
