"""Sequences of raw tokens, each a row of text cells."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, split_runs, starts_of
from fastcrf.core.errors import (
    SequenceTypeError,
    SequenceValueError,
)
from fastcrf.kernels.text.cells import CELL_SLACK, number_cells
from fastcrf.kernels.text.hashing import HashIndex, Names

_BATCH_TOKENS = 16384
_PADDING = bytes(CELL_SLACK)

# A column's distinct values, and each token's index among them.
Distinct = tuple[list[str], Array]


def padded_text(*parts: Any) -> Array:
    """Join bytes into an array with the slack that kernels read into."""
    return np.frombuffer(bytearray().join((*parts, _PADDING)), np.uint8)


def names_of(strings: Sequence[bytes]) -> Names:
    return Names(padded_text(*strings), starts_of(list(map(len, strings))))


def spans_of(starts: Array) -> Array:
    """Turn CSR offsets into rows of (start, size)."""
    return np.column_stack((starts[:-1], np.diff(starts)))


class Table(NamedTuple):
    text: Array  # UTF-8, from `padded_text`
    spans: Array  # int64 (tokens, columns, 2): each cell's start and size
    starts: Array  # of sequences, in tokens

    @property
    def width(self) -> int:
        return int(self.spans.shape[1])

    def select(self, columns: Sequence[int]) -> "Table":
        return self._replace(spans=self.spans.take(columns, axis=1))

    def distinct(self, column: int) -> Distinct:
        """Return a column's distinct values in order of appearance, and each token's number."""
        spans, n_tokens = np.ascontiguousarray(self.spans[:, column]), len(self.spans)
        slots = np.full(2 << n_tokens.bit_length(), -1, np.int32)
        firsts, ids = np.empty((2, n_tokens), np.int32)
        index = HashIndex(slots, np.empty(n_tokens, np.uint64))
        count = number_cells(self.text, spans, index, firsts, ids)
        text, (starts, sizes) = self.text.tobytes(), spans[firsts[:count]].T.tolist()
        return [text[at : at + size].decode() for at, size in zip(starts, sizes, strict=True)], ids

    def tokens(self) -> list[list[Any]]:
        """Return each sequence's tokens: strings if there is one column, and tuples otherwise."""
        columns = [
            np.array(values, object)[ids] for values, ids in map(self.distinct, range(self.width))
        ]
        flat = columns[0].tolist() if self.width == 1 else list(zip(*columns, strict=True))
        return split_runs(flat, self.starts)


def table_of(cells: Sequence[bytes], width: int, lengths: Sequence[int]) -> Table:
    """Make a table from its cells, row after row, and the lengths of its sequences."""
    text, starts = names_of(cells)
    return Table(text, spans_of(starts).reshape(-1, max(width, 1), 2), starts_of(lengths))


def tables_of(X: Iterable[Any], first: int) -> Iterator[Table]:
    """Cut sequences of Python tokens into tables of a bounded size. Errors count from `first`."""
    cells: list[bytes] = []
    lengths: list[int] = []
    width = n_tokens = 0
    for s, sequence in enumerate(X, first):
        if isinstance(sequence, (str, bytes, Mapping, Set)) or not isinstance(sequence, Iterable):
            problem = (
                f"is a {type(sequence).__name__}, not a list of tokens; split text into words first"
            )
            raise SequenceTypeError(s, None, problem, separator=" ")
        tokens = list(sequence.itertuples(False) if hasattr(sequence, "itertuples") else sequence)
        plain = _plain_cells(tokens, width)
        if plain is not None:
            cells += plain
            width = len(plain) // len(tokens)
        for t, token in enumerate(tokens if plain is None else ()):
            try:
                row = token_cells(token)
            except (TypeError, UnicodeEncodeError):
                raise SequenceTypeError(
                    s,
                    t,
                    f"{token!r} is not a word or a tuple of text columns; "
                    "a model with built-in features or a template takes raw tokens",
                ) from None
            if len(row) != (width := width or len(row)):
                problem = f"has {len(row)} columns, but earlier ones have {width}"
                raise SequenceValueError(s, t, problem, separator=" ")
            cells += row
        lengths.append(len(tokens))
        n_tokens += len(tokens)
        if n_tokens >= _BATCH_TOKENS:
            yield table_of(cells, width, lengths)
            cells, lengths, n_tokens = [], [], 0
    if lengths:
        yield table_of(cells, width, lengths)


def _plain_cells(tokens: list[Any], width: int) -> list[bytes] | None:
    """Encode words, or tuples of so many strings, with no Python loop. Give None for others."""
    kinds, flat = set(map(type, tokens)), iter(tokens)
    widths = {1} if kinds == {str} else set(map(len, tokens)) if kinds == {tuple} else {0}
    if len(widths) > 1 or 0 in widths or width not in (0, *widths):
        return None
    try:
        return list(map(str.encode, flat if kinds == {str} else chain.from_iterable(flat)))
    except (TypeError, UnicodeEncodeError):
        return None


def token_cells(token: Any) -> list[bytes]:
    if isinstance(token, str):
        return [token.encode()]
    if not isinstance(token, (list, tuple, np.ndarray)) or len(token) == 0:
        raise TypeError
    return [
        str.encode(str(cell) if isinstance(cell, (int, np.integer)) else cell) for cell in token
    ]
