"""The short way from lists of dicts to labels: read a batch, tag it in one call, make its lists.

Reading holds the GIL and is about half of the work. So threads take whole batches in turn, and one
reads while the others tag. One sequence's marginals take the same way, in the same buffers.
"""

import math
import threading
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.concurrency import Task, cached_attribute
from fastcrf.features import cpython
from fastcrf.features.numbers import vectors_in
from fastcrf.features.vocabulary import Vocabulary
from fastcrf.jit.decorators import gil_kernel
from fastcrf.jit.threads import thread_count
from fastcrf.kernels.chain.transitions import CELL, OTHER, OWNER
from fastcrf.kernels.chain.viterbi import leads_of
from fastcrf.lattice.answers import Answers
from fastcrf.lattice.lattice import Lattice
from fastcrf.lattice.weights import Weights
from fastcrf.predict.quick_workspace import QuickWorkspace
from fastcrf.predict.weight_tables import WeightTables

_CELLS_PER_READ = 1000  # Viterbi over this many transitions takes as long as reading a token


@gil_kernel
def _path_score(labels: int, numbers: int, emissions: Array, transitions: Array) -> float:
    """Sum the scores along the list `labels`. Return NaN if the dict `numbers` lacks one."""
    score, previous = 0.0, 0
    for t in range(len(emissions)):
        number = cpython.dict_item(numbers, cpython.list_item(labels, t))
        if number == 0:
            return math.nan
        label = cpython.as_integer(number)
        score += emissions[t, label]
        score += transitions[previous, label] if t else 0.0
        previous = label
    return score


class _BatchQueue:
    """The batches of one X, which threads take in turn."""

    def __init__(self, X: list[Any]) -> None:
        self._X, self._lock = X, threading.Lock()
        self._parts: dict[int, list[list[Any]]] = {}  # by their first sequence
        self.n_read, self.has_more = 0, True

    def take(self, workspace: QuickWorkspace) -> int | None:
        """Read the next batch into a workspace. Return its first sequence, if there is one."""
        with self._lock:
            if not self.has_more:
                return None
            first = self.n_read
            if not (workspace.read(self._X, first) and workspace.size):
                self.has_more = False
            self.n_read += workspace.size
        return first

    def work(self, workspace: QuickWorkspace, first: int | None) -> None:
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
        self.classes, self._tagging = weights.classes, None
        if is_usable and isinstance(weights.columns, Vocabulary):
            self._tagging = tables.tagging._replace(columns_of=weights.columns.index)
            if topology.height:
                leads = leads_of(tables.transition_scores, topology.n_states, topology.width)
                self._tagging = self._tagging._replace(leads=leads)
        self._idle: list[QuickWorkspace] = []

    def tag_one(self, x: Any) -> tuple[list[Any], Array] | None:
        """Return one sequence's best labels and emission scores, or None for the general way.

        The scores have the start and end scores added in. The next three methods take them.
        """
        if self._tagging is None:
            return None
        workspace = self._workspace()
        found = workspace.tag_one(x)
        self._idle.append(workspace)
        return found

    def marginals(self, scores: Array) -> Array:
        workspace = self._workspace()
        log_z, marginals = workspace.forward_backward(scores, True)
        self._idle.append(workspace)
        return self.lattice(scores).posterior(True).marginals if math.isnan(log_z) else marginals

    def log_likelihood(self, scores: Array, labels: list[Any]) -> float:
        """Return log p(labels), or NaN unless each token has one of the model's labels."""
        if len(labels) != len(scores):
            return math.nan
        workspace = self._workspace()
        log_z, _ = workspace.forward_backward(scores, False)
        self._idle.append(workspace)
        if math.isnan(log_z):
            (log_z,) = self.lattice(scores).log_z()
        score = _path_score(id(labels), id(self._answers.numbers), scores, self._transition_matrix)
        return 0.0 if score > log_z else score - log_z

    def lattice(self, scores: Array) -> Lattice:
        tables, starts, cuts = self._tables, *np.array([[0, len(scores)], [0, 1]], np.int64)
        shared = tables.transition_scores, tables.transitions, tables.topology
        return Lattice(starts, scores.copy(), *shared, cuts)

    @cached_attribute
    def _transition_matrix(self) -> Array:
        """The transition scores by [from, to], with -inf for what is not allowed."""
        edges, (scores,) = self._tables.transitions.into.table, self._tables.transition_scores
        matrix = np.full((len(self.classes),) * 2, -np.inf, np.float32)
        matrix[edges[:, OTHER], edges[:, OWNER]] = scores[edges[:, CELL]]
        return matrix

    def first_labels(self, X: list[Any], n_jobs: int | None) -> list[list[Any]]:
        """Return the best labels of X's sequences, up to one that must take the general way."""
        if self._tagging is None:
            return []
        queue, workspace, helpers = _BatchQueue(X), self._workspace(), []
        first = queue.take(workspace)
        if queue.has_more and vectors_in(X[0]):  # the general way does not spell them out
            self._idle.append(workspace)
            return []
        try:
            if queue.has_more:
                useful = 2 + self._tables.topology.n_cells // _CELLS_PER_READ
                for _ in range(min(thread_count(n_jobs), useful, len(X) // queue.n_read) - 1):
                    helpers.append(Task(self._help, queue))
            queue.work(workspace, first)
        finally:
            queue.has_more = False
            for helper in helpers:
                helper.wait()
        self._idle.append(workspace)
        return queue.labels()

    def _help(self, queue: _BatchQueue) -> None:
        workspace = self._workspace()
        queue.work(workspace, queue.take(workspace))
        self._idle.append(workspace)

    def _workspace(self) -> QuickWorkspace:
        assert self._tagging is not None
        try:
            return self._idle.pop()
        except IndexError:
            return QuickWorkspace(self._tagging, self._tables, self._answers)
