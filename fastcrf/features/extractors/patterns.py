"""Feature patterns over raw tokens: what templates and the built-in features compile to.

A pattern joins literal text and views of nearby cells. A view is a string derived from a cell, such
as its lower case or its suffix, and a field is one view of one column. Views other than the cell
itself are computed in Python, once per distinct value. Joining and hashing, per token, are
compiled.
"""

import functools
from array import array
from collections.abc import Callable, Iterator, Mapping, Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, starts_of
from fastcrf.features.buffer import NameBuffer
from fastcrf.features.extractors.token_table import Distinct, Table, names_of, padded_text, spans_of
from fastcrf.kernels.text.expansion import (
    ABSENT,
    FROM_TOKEN,
    LITERAL,
    MARKER_REACH,
    Program,
    expand,
)

_CACHED_VALUES = 1 << 16


class Lookup:
    """Finds the views of all tokens in a batch at once, from tables of its own."""

    reads_neighbours = False  # may a token's views depend on other tokens?

    def views(self, table: Table, words: Distinct) -> tuple[bytes, Array]:
        """Return some text, and each token's views as (tokens, views, 2) spans in it."""
        raise NotImplementedError


class Column(NamedTuple):
    """An input column, and a function that returns all views of a cell.

    A view may be None, as for a suffix longer than the word. Patterns that read it make no
    attribute.
    """

    number: int
    views: Callable[[str], Sequence[str | None]] | None = None  # by default, the cell as it is
    marker: str = "_B"  # before the sequence stand _B-1, _B-2, ...; after it, _B+1, ...
    view_markers: bool = False  # whether `views` is applied to those markers too
    lookup: Lookup | None = None  # in place of `views`
    reach: int = MARKER_REACH  # from this distance on, the markers are _B-# and _B+#


class Read(NamedTuple):
    """A part of a pattern: one view of the cell that is `offset` tokens from `origin`."""

    column: Column
    view: int
    offset: int
    origin: int = FROM_TOKEN


Pattern = Sequence[str | Read]


def window(name: str, reads: list[Read]) -> Pattern:
    """Return the pattern of attributes such as ``lower[-1,0]=the|cat``."""
    parts: list[str | Read] = [f"{name}[{','.join(str(read.offset) for read in reads)}]="]
    for read in reads:
        parts += [read, "|"]
    return parts[:-1]


# A value's views joined, and their sizes as int64. Bytes, because those join the fastest.
_Viewed = tuple[bytes, bytes]


def _viewer(column: Column) -> Callable[[str], _Viewed]:
    """Return a cached function from the value of a cell to its encoded views."""
    views = column.views or (lambda value: (value,))

    @functools.lru_cache(_CACHED_VALUES)
    def view(value: str) -> _Viewed:
        seen = [
            None if text is None else text.encode(errors="surrogateescape") for text in views(value)
        ]
        sizes = array("q", [ABSENT if text is None else len(text) for text in seen])
        return b"".join(filter(None, seen)), sizes.tobytes()

    return view


def _view_spans(viewed: Sequence[_Viewed], views: list[int], start: int) -> tuple[bytes, Array]:
    """Join viewed values, to be put at `start`. Return the text and (values, views, 2) spans."""
    text, packed = (b"".join(map(itemgetter(part), viewed)) for part in range(2))
    sizes = np.frombuffer(packed, np.int64).reshape(len(viewed), -1)
    starts = starts_of(np.maximum(sizes, 0).ravel())[:-1].reshape(sizes.shape)
    return text, np.stack((start + starts.take(views, 1), sizes.take(views, 1)), axis=-1)


class Patterns:
    """Patterns compiled for the kernel `expand`. Safe to share between threads.

    With several groups of patterns, each input token becomes one token per group.
    """

    def __init__(
        self,
        *groups: Sequence[Pattern],
        viewers: dict[Column, Callable[[str], _Viewed]] | None = None,
    ) -> None:
        self.patterns = [pattern for group in groups for pattern in group]
        parts = [part for pattern in self.patterns for part in pattern]
        self._viewers = viewers or {}
        self._views: dict[Column, list[int]] = {}  # those that are read: the fields, in order
        for column, number in dict.fromkeys(part[:2] for part in parts if isinstance(part, Read)):
            self._views.setdefault(column, []).append(number)
        literals = names_of(
            [
                part.encode(errors="surrogateescape") if isinstance(part, str) else b""
                for part in parts
            ]
        )
        self._constants = literals.text.tobytes()

        # For each field, prepare the markers that are read at positions outside the sequence.
        first_field, markers = {}, [np.zeros((0, 2, MARKER_REACH, 2), np.int64)]
        for column, views in self._views.items():
            first_field[column] = sum(map(len, markers))
            distances = [d if d < column.reach else "#" for d in range(1, MARKER_REACH + 1)]
            names = [f"{column.marker}{sign}{distance}" for sign in "-+" for distance in distances]
            viewer, marker_views = self._viewers.setdefault(column, _viewer(column)), views
            if not column.view_markers:
                viewer, marker_views = _viewer(Column(column.number)), [0] * len(views)
            text, spans = _view_spans(list(map(viewer, names)), marker_views, len(self._constants))
            self._constants += text
            markers.append(spans.swapaxes(0, 1).reshape(-1, 2, MARKER_REACH, 2))

        def row(part: str | Read, span: Array) -> tuple[int, ...]:
            if isinstance(part, str):
                return LITERAL, *span
            field = first_field[part.column] + self._views[part.column].index(part.view)
            return part.origin, part.offset, field

        self._program = Program(
            starts_of(list(map(len, groups))),
            starts_of(list(map(len, self.patterns))),
            np.array(list(map(row, parts, spans_of(literals.starts))), np.int64).reshape(-1, 3),
            np.ascontiguousarray(np.concatenate(markers)),
        )

    def others(self, *groups: Sequence[Pattern]) -> "Patterns":
        """Return other patterns over the same columns, which share the views worked out so far."""
        return Patterns(*groups, viewers=dict(self._viewers))

    def fill(
        self, table: Table, buffer: NameBuffer, distinct: Mapping[int, Distinct] | None = None
    ) -> Iterator[None]:
        """Write the table's attributes, yielding whenever the buffer must be emptied.

        `distinct` has the results of `Table.distinct` that the caller has already.
        """
        text, fields = self._fields(table, distinct or {})
        position, n_sequences = 0, len(table.starts) - 1
        while True:
            position = expand(self._program, text, fields, table.starts, position, buffer.entries)
            if position == n_sequences:
                return
            if buffer.n_sequences:
                yield
            else:
                buffer.enlarge()

    def _fields(self, table: Table, distinct: Mapping[int, Distinct]) -> tuple[Array, Array]:
        """Return the text that `expand` copies from, and the (tokens, fields, 2) spans in it."""
        texts = [self._constants, table.text]
        fields: list[Array] = [np.zeros((len(table.spans), 0, 2), np.int64)]
        distinct = dict(distinct)
        for column, views in self._views.items() if len(table.spans) else ():
            if column.views is None and column.lookup is None:
                fields.append(table.spans[:, [column.number]] + (len(self._constants), 0))
                continue
            if column.number not in distinct:
                distinct[column.number] = table.distinct(column.number)
            (values, ids), start = distinct[column.number], sum(map(len, texts))
            if column.lookup is None:
                text, spans = _view_spans(list(map(self._viewers[column], values)), views, start)
                fields.append(spans.take(ids, axis=0))
            else:
                text, spans = column.lookup.views(table, (values, ids))
                fields.append(spans.take(views, axis=1))
                fields[-1][..., 0] += start
            texts.append(text)
        return padded_text(*texts), np.ascontiguousarray(np.concatenate(fields, axis=1))
