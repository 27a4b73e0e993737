"""The short way from lists of dicts to labels: read a batch, tag it in one call, make its lists.

Reading holds the GIL and is about half of the work. So threads take whole batches in turn, and one
reads while the others tag.
"""

import contextlib
import threading
from typing import Any

import numpy as np

from fastcrf.core.tokens import Tokens
from fastcrf.features import cpython
from fastcrf.features.buffer import NameBuffer
from fastcrf.features.dict_reader import FULL, make_scratch, read_sequences
from fastcrf.features.vocabulary import Vocabulary
from fastcrf.jit.threads import thread_count
from fastcrf.kernels.chain.viterbi import leads_of
from fastcrf.kernels.predict.tagging import Emissions, Tagging, score_tokens
from fastcrf.kernels.text.hashing import Names
from fastcrf.lattice.answers import Answers
from fastcrf.lattice.weights import Weights
from fastcrf.predict.weight_tables import FLOAT32_REACH, WeightTables

_ENTRIES = 1 << 15  # the most attributes in a batch, so that it stays in one core's cache
_CELLS_PER_READ = 1000  # Viterbi over this many transitions takes as long as reading a token


class _Workspace:
    """One thread's buffers. Items go through memoryviews, which are quicker than NumPy at that."""

    def __init__(self, tagging: Tagging, tables: WeightTables, answers: Answers) -> None:
        entries = self._entries = NameBuffer(_ENTRIES).entries
        self._scratch, self._answers = make_scratch(keeps_zeros=False), answers
        n_tokens, columns = len(entries.token_starts), np.empty(_ENTRIES, np.int32)
        cuts, peaks = np.zeros(2, np.int64), np.empty(len(entries.sequence_starts))
        self._counts, self._cuts, self._peaks = entries.counts.data, cuts.data, peaks.data
        self._paths, self._one = np.empty(n_tokens, np.int32), entries.sequence_starts[:2]
        self._arguments = (
            cuts,
            Tokens(entries.sequence_starts, entries.token_starts, columns, entries.values),
            tables.states,
            Emissions(np.empty((n_tokens, tables.topology.width), np.float32), peaks),
            tagging._replace(
                names=Names(entries.text, entries.name_starts),
                hashes=np.empty(_ENTRIES, np.uint64),
                paths=self._paths,
            ),
            tables.topology.lanes,
        )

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
        score_tokens(1, *self._arguments)
        if size == 1 and self._peaks[0] <= FLOAT32_REACH:
            return self._answers.labels(self._paths, self._one)
        size = int(np.argmax(np.append(self._peaks[:size], np.inf) > FLOAT32_REACH))
        return self._answers.labels(self._paths, self._entries.sequence_starts[: size + 1])


class _BatchQueue:
    """The batches of one X, which threads take in turn."""

    def __init__(self, X: list[Any]) -> None:
        self._X, self._lock = X, threading.Lock()
        self._parts: dict[int, list[list[Any]]] = {}  # by their first sequence
        self.n_read, self.has_more = 0, True

    def take(self, workspace: _Workspace) -> int | None:
        """Read the next batch into a workspace. Return its first sequence, if there is one."""
        with self._lock:
            if not self.has_more:
                return None
            first = self.n_read
            if not (workspace.read(self._X, first) and workspace.size):
                self.has_more = False
            self.n_read += workspace.size
        return first

    def work(self, workspace: _Workspace, first: int | None) -> None:
        """Tag the batch in the workspace, and then others until there are none."""
        try:
            while first is not None:
                part = self._parts[first] = workspace.tag()
                first = self.take(workspace) if len(part) == workspace.size else None
        finally:
            self.has_more = False

    def labels(self) -> list[list[Any]]:
        """Return the labels up to the first gap."""
        labels: list[list[Any]] = []
        while part := self._parts.get(len(labels)):
            labels += part
        return labels


class QuickTagger:
    """Tags ready-made features under a first-order float32 model without edge weights.

    Whatever it cannot take is left for `LatticeBuilder.run`, the general way. Threads may share it.
    """

    def __init__(self, weights: Weights, tables: WeightTables, answers: Answers) -> None:
        self._tables, self._answers, topology = tables, answers, tables.topology
        is_plain = weights.extractor is None and topology.slots is None and not topology.per_step
        is_usable = is_plain and cpython.AVAILABLE and topology.dtype == np.float32
        self._tagging = None
        if is_usable and isinstance(weights.columns, Vocabulary):
            self._tagging = tables.tagging._replace(columns_of=weights.columns.index)
            if topology.height:
                leads = leads_of(tables.transition_scores, topology.n_states, topology.width)
                self._tagging = self._tagging._replace(leads=leads)
        self._idle: list[_Workspace] = []

    def labels(self, x: Any) -> list[Any] | None:
        """Return one sequence's best labels, or None if it must take the general way."""
        if self._tagging is None:
            return None
        workspace = self._workspace()
        workspace.read([x], 0)
        found = workspace.tag()
        self._idle.append(workspace)
        return found[0] if found else None

    def first_labels(self, X: list[Any], n_jobs: int | None) -> list[list[Any]]:
        """Return the best labels of X's sequences, up to one that must take the general way."""
        if self._tagging is None:
            return []
        queue, workspace, helpers = _BatchQueue(X), self._workspace(), []
        first = queue.take(workspace)
        try:
            if queue.has_more:
                useful = 2 + self._tables.topology.n_cells // _CELLS_PER_READ
                for _ in range(min(thread_count(n_jobs), useful, len(X) // queue.n_read) - 1):
                    helper = threading.Thread(target=self._help, args=(queue,))
                    with contextlib.suppress(RuntimeError):  # no thread is to be had
                        helper.start()
                        helpers.append(helper)
            queue.work(workspace, first)
        finally:
            queue.has_more = False
            for helper in helpers:
                helper.join()
        self._idle.append(workspace)
        return queue.labels()

    def _help(self, queue: _BatchQueue) -> None:
        workspace = self._workspace()
        queue.work(workspace, queue.take(workspace))
        self._idle.append(workspace)

    def _workspace(self) -> _Workspace:
        assert self._tagging is not None
        try:
            return self._idle.pop()
        except IndexError:
            return _Workspace(self._tagging, self._tables, self._answers)
