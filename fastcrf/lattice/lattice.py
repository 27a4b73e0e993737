"""Inference on a batch of sequences whose scores are known. Callers have checked the arrays."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, int64_range, split_runs
from fastcrf.core.errors import (
    SequenceValueError,
)
from fastcrf.core.spans import SpanRules
from fastcrf.jit.threads import balanced_cuts
from fastcrf.kernels.chain.decoding import best_paths
from fastcrf.kernels.chain.inference import Posterior, exact_posteriors, log_pass, scaled_posteriors
from fastcrf.kernels.chain.posterior_chain import entropies, sample_paths
from fastcrf.kernels.chain.spans import Chain, Marking, span_probabilities
from fastcrf.kernels.chain.transitions import CELL, Scores, Transitions
from fastcrf.kernels.chain.workspace import Workspace, longest_per_chunk, make_workspace
from fastcrf.kernels.predict.ranking import Offers, Ranking, ranked_paths
from fastcrf.lattice.answers import Answers
from fastcrf.lattice.topology import Topology

# Pair marginals come as a row per token, summed into a row per sequence, or not at all.
PairRows = Literal["token", "sequence"] | None

_RANKED_LABELS = 1 << 26  # the most that n-best holds at once, unless one sequence needs more


class NoPathError(SequenceValueError):
    """Scores of -inf leave no way through a sequence."""

    token: int

    def __init__(self, sequence: int, token: int) -> None:
        super().__init__(
            sequence,
            token,
            "no path is allowed up to here; "
            "the known labels, the constraints or scores of -inf rule out every one",
        )
        self.args = sequence, token  # which is how pickle calls this constructor


def add_ends(scores: Array, starts: Array, ends: Array) -> None:
    """Add a start row and an end row to each sequence's first and last scores."""
    filled = starts[1:] > starts[:-1]
    scores[starts[:-1][filled]] += ends[0]
    scores[starts[1:][filled] - 1] += ends[1]


class Lattice(NamedTuple):
    """Emission and transition scores, with -inf for what is not allowed.

    float32 scores take the scaled recursions where those are safe, and float64 ones log space.
    Results are per label unless they say per state.
    """

    starts: Array  # of sequences, in rows of `scores`
    scores: Array  # (tokens, width), padded with -inf, with the start and end scores added in
    transition_scores: Array  # (1 or tokens, cells)
    transitions: Transitions
    topology: Topology
    cuts: Array  # thread c takes sequences cuts[c]:cuts[c + 1]

    def whole(self) -> "Lattice":
        """Return itself. Callers need not know if they have a `LongLattice`, which builds one."""
        return self

    def masked(self, masks: Callable[[Topology], Array], rows: Array) -> "Lattice":
        """Return the lattice in which token t also has the scores in row rows[t] of the masks."""
        return self._replace(scores=self.scores + masks(self.topology)[rows])

    def part(self, first: int, last: int) -> "Lattice":
        """Return sequences first..last - 1, with the same memory."""
        rows, starts = slice(self.starts[first], self.starts[last]), self.starts[first : last + 1]
        transition_scores = (
            self.transition_scores[rows]
            if len(self.transition_scores) > 1
            else self.transition_scores
        )
        cuts = balanced_cuts(starts - starts[0], len(self.cuts) - 1)
        return self._replace(
            starts=starts - starts[0],
            scores=self.scores[rows],
            transition_scores=transition_scores,
            cuts=cuts,
        )

    def best_states(self) -> tuple[Array, Array]:
        """Return each token's state on the best path, and each path's score.

        This uses up the lattice: `scores` becomes Viterbi's table.
        """
        topology = self.topology
        cuts = self.cuts
        scores = Scores(self.starts, self.scores, self.transition_scores)
        paths, totals = np.empty(len(self.scores), np.int32), np.empty(len(self.starts) - 1)
        out = paths, totals, topology.spare_rows(len(cuts) - 1)
        best_paths(len(cuts) - 1, cuts, scores, topology.steps, out, topology.lanes)
        if -math.inf in totals.tolist():
            raise self._dead_end(totals)
        return paths, totals

    def best_labels(self) -> Array:
        """Return each token's label on the best path. This uses up the lattice."""
        return self._labels_of(self.best_states()[0])

    def _labels_of(self, states: Array) -> Array:
        return states if self.topology.slots is None else self.topology.state_labels[states]

    def most_right_labels(self) -> Array:
        """Return the allowed path with the most labels expected to be right."""
        gains = np.where(self.scores > -np.inf, self.scores.dtype.type(0), self.scores)
        marginals = self.posterior(marginals=True).marginals
        gains[:, : self.topology.n_states] += marginals[:, self.topology.state_labels]
        free = np.where(
            self.transition_scores > -np.inf,
            self.transition_scores.dtype.type(0),
            self.transition_scores,
        )
        return self._replace(scores=gains, transition_scores=free).best_labels()

    def ranked_labels(self, n: int) -> Iterator[tuple[Array, Array]]:
        """Yield each sequence's best paths, (n or fewer, tokens), and their scores.

        This uses up the lattice.
        """
        longest = int(np.diff(self.starts).max(initial=0))
        n = min(n, self.topology.n_labels ** min(longest, 64))
        n_sequences = len(self.starts) - 1
        group = max(1, _RANKED_LABELS // (n * max(longest, 1)))
        best, best_scores = self.best_states()
        for first in range(0, n_sequences, group):
            last = min(first + group, n_sequences)
            starts, tables, transition_scores, _, topology, cuts = self.part(first, last)
            out = Ranking(np.zeros(n * len(tables), np.int32), np.full((last - first, n), -np.inf))
            out.scores[:, 0] = best_scores[first:last]
            n_chunks = len(cuts) - 1
            offers = Offers(np.zeros((n_chunks, n)), *np.zeros((3, n_chunks, n), np.int64))
            best_of_group = best[self.starts[first] : self.starts[last]]
            scores = Scores(starts, tables, transition_scores)
            ranked_paths(n_chunks, cuts, scores, topology.steps, best_of_group, out, offers)
            counts = np.count_nonzero(out.scores > -np.inf, axis=1).tolist()
            blocks = split_runs(self._labels_of(out.paths), n * starts)
            for block, totals, count in zip(blocks, out.scores, counts, strict=True):
                yield block.reshape(n, len(block) // n)[:count], totals[:count]

    def most_probable(self, n: int, names: Array) -> list[list[tuple[list[Any], float]]]:
        """Return each sequence's best (named labels, probability). This uses up the lattice."""
        results, answers = [], Answers(names.tolist())
        for log_z, (paths, scores) in zip(
            self.posterior().log_z, self.ranked_labels(n), strict=True
        ):
            probabilities = np.exp(np.minimum(scores - log_z, 0)).tolist()
            rows = answers.labels(paths.ravel(), int64_range(len(paths) + 1) * paths.shape[1])
            results.append(list(zip(rows, probabilities, strict=True)))
        return results

    def log_z(self) -> Array:
        """Return log Z per sequence: -inf where no path is allowed."""
        return self._run(False, None, False)[0].log_z

    def posterior(
        self, marginals: bool = False, pairs: PairRows = None, per_state: bool = False
    ) -> Posterior:
        """Return log Z and what else is asked for. With `per_state`, pairs are per cell."""
        out = self._run(marginals, pairs, per_state)[0]
        if np.isneginf(out.log_z).any():
            self._replace(scores=self.scores.copy()).best_states()  # raises NoPathError
        return out

    def sampled_labels(self, n: int, random: np.random.Generator) -> Array:
        """Return (tokens, n) labels: n draws from the posterior."""
        self.posterior()  # raises NoPathError if a sequence has no path
        out = np.empty((len(self.scores), n), np.int32)
        uniforms = random.random((len(self.scores), n))
        sample_paths(len(self.cuts) - 1, *self._arguments(self.cuts), uniforms, out)
        return self._labels_of(out)

    def entropies(self) -> Array:
        self.posterior()  # raises NoPathError if a sequence has no path
        out = np.zeros(len(self.starts) - 1)
        entropies(len(self.cuts) - 1, *self._arguments(self.cuts), out)
        return out

    def best_spans(self, rules: SpanRules) -> tuple[Array, Array]:
        """Return the best paths' spans and their probabilities. This uses up the lattice.

        Each span is a row: its sequence, its first token and its end in the batch, and its kind.
        """
        topology, transitions, n_chunks = self.topology, self.transitions, len(self.cuts) - 1
        posterior, is_in_logs = self._run(True, None, per_state=True, with_factors=True)
        spans = rules.spans(self.best_labels(), self.starts)
        sequences = self.starts.searchsorted(spans[:, 0], side="right") - 1
        spans, out = np.column_stack((sequences, spans)), np.empty(len(spans))
        chain = Chain(
            self.starts,
            posterior.marginals,
            posterior.factors,
            is_in_logs,
            transitions.potentials,
            self.transition_scores,
            transitions.into,
            transitions.out_of,
        )
        marking = Marking(topology.state_labels, rules.kinds, rules.continues)
        weights = np.empty((n_chunks, 2, topology.n_states, 1 << rules.kinds.shape[1]))
        span_probabilities(
            n_chunks, sequences.searchsorted(self.cuts), chain, marking, spans, weights, out
        )
        return spans, out

    def log_rows(self, forward: bool) -> tuple[Array, Array]:
        """Return log alpha or beta of one sequence's states: rows with a max of 0, and offsets."""
        scores, transitions, work = self._arguments(int64_range(2))
        n_tokens = len(self.scores)
        if n_tokens:
            log_pass(1, scores, transitions, work, forward)
        shifts = work.per_token[:n_tokens]
        offsets = np.cumsum(shifts) if forward else np.cumsum(shifts[::-1])[::-1]
        return work.log_rows[int(not forward), :n_tokens], offsets

    def _run(
        self, marginals: bool, pairs: PairRows, per_state: bool, with_factors: bool = False
    ) -> tuple[Posterior, Array]:
        """Also say which sequences were done in log space."""
        topology, n_tokens, n_sequences = self.topology, len(self.scores), len(self.starts) - 1
        state_outputs, edge_outputs = topology.state_labels, np.zeros(0, np.int32)
        sizes = (topology.n_labels, topology.n_labels**2)
        if per_state:
            sizes = topology.n_states, topology.n_cells
            state_outputs = np.arange(sizes[0], dtype=np.int32)
        if pairs:
            edge_outputs = topology.into.table[:, CELL].copy() if per_state else topology.edge_pairs
        out = Posterior(
            np.full(n_sequences, np.nan),
            np.zeros((n_tokens if marginals else 0, sizes[0])),
            np.zeros(({"token": n_tokens, "sequence": n_sequences, None: 0}[pairs], sizes[1])),
            pairs == "token",
            state_outputs,
            edge_outputs,
            np.empty((2, n_tokens * with_factors, topology.n_states)),
        )
        arguments, n_chunks = self._arguments(self.cuts), len(self.cuts) - 1
        # Factors are of use only with the M that they go with, and those per token are not kept.
        if self.scores.dtype == np.float32 and not (with_factors and topology.per_step):
            scaled_posteriors(n_chunks, *arguments, out, topology.lanes)
        if (is_in_logs := np.isnan(out.log_z)).any():
            exact_posteriors(n_chunks, *arguments, out)
        return out, is_in_logs

    def _arguments(self, cuts: Array) -> tuple[Scores, Transitions, Workspace]:
        work = make_workspace(longest_per_chunk(self.starts, cuts), cuts, self.transitions)
        return Scores(self.starts, self.scores, self.transition_scores), self.transitions, work

    def _dead_end(self, totals: Array) -> NoPathError:
        """After Viterbi, find the first sequence without a path, and where its table dies out."""
        s = int(np.argmin(totals))
        table = self.scores[self.starts[s] : self.starts[s + 1]]
        return NoPathError(s, int(np.argmin(table.max(axis=1))))
