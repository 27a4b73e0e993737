"""The short way to one sequence's labels, for servers that tag a sentence at a time."""

from typing import Any

import numpy as np

from fastcrf.features import cpython
from fastcrf.features.buffer import NameBuffer
from fastcrf.features.vocabulary import Vocabulary
from fastcrf.features.walk import Scratch, make_scratch, walk
from fastcrf.kernels.arrays import Array
from fastcrf.kernels.entries import Entries
from fastcrf.kernels.single import Tagger, tag_one
from fastcrf.tables import FLOAT32_REACH, Tables
from fastcrf.weights import Weights

_ENTRIES = 8192


class QuickTagger:
    """Handles short sequences of plain features under a plain model. Threads may share it."""

    def __init__(self, weights: Weights, tables: Tables, classes: Array) -> None:
        self._tables, self._classes, topology = tables, classes, tables.topology
        is_plain = weights.recipe is None and topology.slots is None and not topology.per_step
        is_usable = is_plain and cpython.AVAILABLE and topology.dtype == np.float32
        self._index = (
            weights.columns.index if is_usable and isinstance(weights.columns, Vocabulary) else None
        )
        self._idle: list[tuple[Entries, Scratch, Tagger]] = []

    def labels(self, x: Any) -> list[Any] | None:
        """Return the best labels, or None if the sequence must take the general way."""
        if self._index is None:
            return None
        try:
            room = self._idle.pop()
        except IndexError:
            room = self._new_room()
        (entries, scratch, tagger), batch, labels = room, [x], None
        if walk(id(batch), 0, entries, scratch)[0] == 1:
            n_tokens = tag_one(entries, tagger, self._tables.topology.lanes)
            labels = self._classes.take(tagger.path[:n_tokens]).tolist() if n_tokens >= 0 else None
        self._idle.append(room)
        return labels

    def _new_room(self) -> tuple[Entries, Scratch, Tagger]:
        assert self._index is not None
        entries, tables, steps = (
            NameBuffer(_ENTRIES).entries,
            self._tables,
            self._tables.topology.steps,
        )
        n_tokens = len(entries.token_starts)
        scores = np.empty((n_tokens, tables.topology.width), np.float32)
        room = np.empty(_ENTRIES, np.int32), scores, np.empty(n_tokens, np.int32)
        tagger = Tagger(
            self._index, tables.states, tables.moves, tables.ends, steps, FLOAT32_REACH**2, *room
        )
        return entries, make_scratch(), tagger
