"""The short way to one sequence's labels, for servers that tag a sentence at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.features import cpython
from fastcrf.features.buffer import NameBuffer
from fastcrf.features.dict_reader import Scratch, make_scratch, read_sequences
from fastcrf.features.vocabulary import Vocabulary
from fastcrf.jit.primitives import Lanes
from fastcrf.jit.tasks import bindable
from fastcrf.kernels.predict.one_sequence import Tagger, tag_one
from fastcrf.kernels.text.entries import Entries
from fastcrf.lattice.weights import Weights
from fastcrf.predict.weight_tables import FLOAT32_REACH, WeightTables

_ENTRIES = 8192


@bindable
def _tag(batch: int, entries: Entries, scratch: Scratch, tagger: Tagger, lanes: Lanes) -> int:
    """Tag the one sequence in the list at an address. Return its length, or else -1."""
    return tag_one(entries, tagger, lanes) if read_sequences(batch, 0, entries, scratch)[0] else -1


class QuickTagger:
    """Handles short sequences of plain features under a plain model. Threads may share it."""

    def __init__(self, weights: Weights, tables: WeightTables, classes: Array) -> None:
        self._tables, self._classes, topology = tables, classes, tables.topology
        is_plain = weights.recipe is None and topology.slots is None and not topology.per_step
        is_usable = is_plain and cpython.AVAILABLE and topology.dtype == np.float32
        self._index = (
            weights.columns.index if is_usable and isinstance(weights.columns, Vocabulary) else None
        )
        self._idle: list[tuple[Callable[[int], int], Array]] = []

    def labels(self, x: Any) -> list[Any] | None:
        """Return the best labels, or None if the sequence must take the general way."""
        if self._index is None:
            return None
        try:
            room = self._idle.pop()
        except IndexError:
            room = self._new_room()
        (tag, path), batch = room, [x]
        n_tokens = tag(id(batch))
        labels = self._classes.take(path[:n_tokens]).tolist() if n_tokens >= 0 else None
        self._idle.append(room)
        return labels

    def _new_room(self) -> tuple[Callable[[int], int], Array]:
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
        return _tag(
            entries, make_scratch(keeps_zeros=False), tagger, tables.topology.lanes
        ), tagger.path
