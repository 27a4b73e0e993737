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

_ENTRIES = 1 << 15  # of a batch, which then stays in one core's cache
_CELLS_PER_READ = 1000  # Viterbi over this many transitions takes as long as reading a token


class _Room:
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
        """Read a batch. Say if it stopped only for lack of room."""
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


class _Job:
    """The batches of one X, which threads take in turn."""

    def __init__(self, X: list[Any]) -> None:
        self._X, self._lock = X, threading.Lock()
        self._parts: dict[int, list[list[Any]]] = {}  # by their first sequence
        self.n_read, self.has_more = 0, True

    def take(self, room: _Room) -> int | None:
        """Read the next batch into the room, and return its first sequence if there is one."""
        with self._lock:
            if not self.has_more:
                return None
            first = self.n_read
            if not (room.read(self._X, first) and room.size):
                self.has_more = False
            self.n_read += room.size
        return first

    def work(self, room: _Room, first: int | None) -> None:
        """Tag the batch in the room, and then others until there are none."""
        try:
            while first is not None:
                part = self._parts[first] = room.tag()
                first = self.take(room) if len(part) == room.size else None
        finally:
            self.has_more = False

    def labels(self) -> list[list[Any]]:
        """Return the labels up to the first gap."""
        labels: list[list[Any]] = []
        while part := self._parts.get(len(labels)):
            labels += part
        return labels


class QuickTagger:
    """Handles plain features under a plain model, and leaves the rest. Threads may share it."""

    def __init__(self, weights: Weights, tables: WeightTables, answers: Answers) -> None:
        self._tables, self._answers, topology = tables, answers, tables.topology
        is_plain = weights.recipe is None and topology.slots is None and not topology.per_step
        is_usable = is_plain and cpython.AVAILABLE and topology.dtype == np.float32
        self._tagging = None
        if is_usable and isinstance(weights.columns, Vocabulary):
            self._tagging = tables.tagging._replace(columns_of=weights.columns.index)
            if topology.height:
                leads = leads_of(tables.moves, topology.n_states, topology.width)
                self._tagging = self._tagging._replace(leads=leads)
        self._idle: list[_Room] = []

    def labels(self, x: Any) -> list[Any] | None:
        """Return one sequence's best labels, or None if it must take the general way."""
        if self._tagging is None:
            return None
        room = self._room()
        room.read([x], 0)
        found = room.tag()
        self._idle.append(room)
        return found[0] if found else None

    def first_labels(self, X: list[Any], n_jobs: int | None) -> list[list[Any]]:
        """Return the best labels of X's sequences, up to one that must take the general way."""
        if self._tagging is None:
            return []
        job, room, helpers = _Job(X), self._room(), []
        first = job.take(room)
        try:
            if job.has_more:
                useful = 2 + self._tables.topology.n_cells // _CELLS_PER_READ
                for _ in range(min(thread_count(n_jobs), useful, len(X) // job.n_read) - 1):
                    helper = threading.Thread(target=self._help, args=(job,))
                    with contextlib.suppress(RuntimeError):  # no thread is to be had
                        helper.start()
                        helpers.append(helper)
            job.work(room, first)
        finally:
            job.has_more = False
            for helper in helpers:
                helper.join()
        self._idle.append(room)
        return job.labels()

    def _help(self, job: _Job) -> None:
        room = self._room()
        job.work(room, job.take(room))
        self._idle.append(room)

    def _room(self) -> _Room:
        assert self._tagging is not None
        try:
            return self._idle.pop()
        except IndexError:
            return _Room(self._tagging, self._tables, self._answers)
