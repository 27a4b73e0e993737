"""The buffers and ready-made kernel arguments that one thread of the quick tagger works with."""

import math
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.concurrency import cached_attribute
from fastcrf.core.tokens import Tokens
from fastcrf.features.buffer import NameBuffer
from fastcrf.features.dict_reader import FULL, make_scratch, read_sequences
from fastcrf.kernels.chain.inference import Posterior, scaled_posteriors
from fastcrf.kernels.chain.transitions import Scores
from fastcrf.kernels.chain.workspace import make_workspace
from fastcrf.kernels.predict.tagging import Emissions, Tagging, score_tokens
from fastcrf.kernels.text.hashing import Names
from fastcrf.lattice.answers import Answers
from fastcrf.predict.weight_tables import FLOAT32_REACH, WeightTables
from fastcrf.results import Row

_ENTRIES = 1 << 15  # the most attributes in a batch, so that it stays in one core's cache


class QuickWorkspace:
    """Single items go through memoryviews, which are quicker than NumPy at that."""

    def __init__(self, tagging: Tagging, tables: WeightTables, answers: Answers) -> None:
        entries = self._entries = NameBuffer(_ENTRIES).entries
        self._scratch, self._tables, self._answers = make_scratch(False), tables, answers
        n_tokens, columns = len(entries.token_starts), np.empty(_ENTRIES, np.int32)
        cuts, peaks = np.zeros(2, np.int64), np.empty(len(entries.sequence_starts))
        self._counts, self._cuts, self._peaks = entries.counts.data, cuts.data, peaks.data
        self._paths, self._one = np.empty(n_tokens, np.int32), entries.sequence_starts[:2]
        self._starts = self._one.data
        table, self._scores = np.empty((2, n_tokens, tables.topology.width), np.float32)
        tagging = tagging._replace(
            names=Names(entries.text, entries.name_starts),
            hashes=np.empty(_ENTRIES, np.uint64),
            paths=self._paths,
            spare=tables.topology.spare_rows(1)[0],
        )
        tokens = Tokens(entries.sequence_starts, entries.token_starts, columns, entries.values)
        inputs, lanes = (
            (cuts, tokens, tables.states, Emissions(table, peaks)),
            tables.topology.lanes,
        )
        self._for_batch = 1, *inputs, tagging, lanes
        self._for_one = 1, *inputs, tagging._replace(kept_scores=self._scores), lanes

    def read(self, X: list[Any], first: int) -> bool:
        """Read a batch. Say if it stopped only because the buffers were full."""
        self._counts[0] = self._counts[1] = 0
        return read_sequences(id(X), first, self._entries, self._scratch)[1] == FULL

    @property
    def size(self) -> int:
        return self._counts[0]

    def tag(self) -> list[list[Any]]:
        """Return the batch's labels, up to any sequence that has no path or needs float64."""
        size = self._cuts[1] = self._counts[0]
        score_tokens(*self._for_batch)
        size = int(np.argmax(np.append(self._peaks[:size], np.inf) > FLOAT32_REACH))
        return self._answers.labels(self._paths, self._entries.sequence_starts[: size + 1], Row)

    def tag_one(self, x: Any) -> tuple[list[Any], Array] | None:
        """Return a sequence's labels and emission scores, unless it cannot be read or tagged."""
        self.read([x], 0)
        size = self._cuts[1] = self._counts[0]
        score_tokens(*self._for_one)
        if not size or self._peaks[0] > FLOAT32_REACH:
            return None
        (labels,) = self._answers.labels(self._paths, self._one)
        return labels, self._scores[: len(labels)].copy()

    def forward_backward(self, scores: Array, with_marginals: bool) -> tuple[float, Array]:
        """Return log Z, which is NaN if float32 will not do, and the marginals if wanted."""
        n_tokens = self._starts[1] = len(scores)
        self._scores[:n_tokens] = scores
        log_z, marginals, arguments = self._posterior
        log_z[0] = math.nan
        scaled_posteriors(*arguments[with_marginals])
        return log_z[0], marginals[:n_tokens].copy() if with_marginals else scores

    @cached_attribute
    def _posterior(self) -> tuple[Any, Array, list[tuple[Any, ...]]]:
        """The outputs of forward-backward, and its arguments without and with marginals.

        Only the pages that a sequence reaches take memory.
        """
        tables, topology, n_tokens = self._tables, self._tables.topology, len(self._scores)
        work = make_workspace([n_tokens], np.array([0, 1], np.int64), tables.transitions)
        inputs = Scores(self._one, self._scores, tables.transition_scores), tables.transitions, work
        log_z, marginals = np.empty(1), np.empty((n_tokens, topology.n_labels))
        rest = marginals[:0], False, topology.state_labels, np.zeros(0, np.int32)
        outputs = (
            Posterior(log_z, rows, *rest, np.zeros((2, 0, 0)))
            for rows in (marginals[:0], marginals)
        )
        return log_z.data, marginals, [(1, *inputs, out, topology.lanes) for out in outputs]
