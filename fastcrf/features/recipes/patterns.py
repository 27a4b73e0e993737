"""Feature patterns over raw tokens: what templates and the built-in features compile to.

A pattern joins literal text and views of nearby cells. A view other than the cell itself is worked
out in Python, once per distinct value. Joining and hashing, per token, are compiled.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, starts_of
from fastcrf.features.buffer import NameBuffer
from fastcrf.features.recipes.token_table import Table, names_of, padded_text, spans_of
from fastcrf.kernels.text.expansion import (
    ABSENT,
    FROM_TOKEN,
    LITERAL,
    MARKER_REACH,
    Program,
    expand,
)

_CACHED_VALUES = 1 << 16


class Column(NamedTuple):
    """An input column, and a function for all views of a cell: None where there is none."""

    number: int
    views: Callable[[str], Sequence[str | None]] | None = None  # by default, the cell as it is
    marker: str = "_B"  # before the sequence stand _B-1, _B-2, ...; after it, _B+1, ...
    view_markers: bool = False  # whether those are seen through the views too


class Read(NamedTuple):
    column: Column
    view: int
    offset: int
    origin: int = FROM_TOKEN


Pattern = Sequence[str | Read]


def _viewer(column: Column) -> Callable[[str], tuple[bytes, list[int]]]:
    """Return a function from a value to its views' joined bytes and their sizes."""
    views = column.views or (lambda value: (value,))

    @functools.lru_cache(_CACHED_VALUES)
    def view(value: str) -> tuple[bytes, list[int]]:
        seen = [None if text is None else text.encode() for text in views(value)]
        return b"".join(filter(None, seen)), [ABSENT if t is None else len(t) for t in seen]

    return view


def _view_spans(viewed: Sequence[tuple[bytes, list[int]]], start: int) -> tuple[bytes, Array]:
    """Join viewed values, to be put at `start`. Return the text and (values, views, 2) spans."""
    texts, all_sizes = zip(*viewed, strict=True)
    sizes = np.array(all_sizes, np.int64)
    starts = start + starts_of(np.maximum(sizes, 0).ravel())[:-1]
    return b"".join(texts), np.stack((starts.reshape(sizes.shape), sizes), axis=-1)


class Patterns:
    """Safe to share between threads."""

    def __init__(self, patterns: Sequence[Pattern]) -> None:
        parts = [part for pattern in patterns for part in pattern]
        columns = dict.fromkeys(part.column for part in parts if isinstance(part, Read))
        self._viewers = {column: _viewer(column) for column in columns}
        literals = names_of([part.encode() if isinstance(part, str) else b"" for part in parts])
        self._constants = literals.text.tobytes()

        first_field, markers = {}, [np.zeros((0, 2, MARKER_REACH, 2), np.int64)]
        distances = [*range(1, MARKER_REACH), "#"]
        for column, view in self._viewers.items():
            first_field[column] = sum(map(len, markers))
            names = [f"{column.marker}{sign}{far}" for sign in "-+" for far in distances]
            viewed = list(map(view, names))
            if not column.view_markers:
                n_views = len(viewed[0][1])
                viewed = [(name.encode() * n_views, [len(name)] * n_views) for name in names]
            text, spans = _view_spans(viewed, len(self._constants))
            self._constants += text
            markers.append(spans.swapaxes(0, 1).reshape(-1, 2, MARKER_REACH, 2))

        rows = [
            (LITERAL, *span)
            if isinstance(part, str)
            else (part.origin, part.offset, first_field[part.column] + part.view)
            for part, span in zip(parts, spans_of(literals.starts), strict=True)
        ]
        self._program = Program(
            starts_of(list(map(len, patterns))),
            np.array(rows, np.int64).reshape(-1, 3),
            np.ascontiguousarray(np.concatenate(markers)),
        )

    def fill(self, table: Table, buffer: NameBuffer) -> Iterator[None]:
        """Write the table's attributes, yielding whenever the buffer must be emptied."""
        text, fields = self._fields(table)
        position, n_sequences = 0, len(table.starts) - 1
        while True:
            position = expand(self._program, text, fields, table.starts, position, buffer.entries)
            if position == n_sequences:
                return
            if buffer.n_sequences:
                yield
            else:
                buffer.enlarge()

    def _fields(self, table: Table) -> tuple[Array, Array]:
        texts = [self._constants, table.text]
        fields: list[Array] = [np.zeros((len(table.spans), 0, 2), np.int64)]
        for column, view in self._viewers.items() if len(table.spans) else ():
            if column.views is None:
                fields.append(table.spans[:, [column.number]] + (len(self._constants), 0))
                continue
            values, ids = table.distinct(column.number)
            text, spans = _view_spans(list(map(view, values)), sum(map(len, texts)))
            texts.append(text)
            fields.append(spans.take(ids, axis=0))
        return padded_text(*texts), np.ascontiguousarray(np.concatenate(fields, axis=1))
