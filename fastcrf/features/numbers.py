"""Finds the numbers in X that can go to a dense block: matrices, DataFrames and long vectors.

A block's attributes have the names that its cells would have had one by one. So it is only a faster
way to say the same, and whatever does not fit one is read by name.
"""

import functools
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from fastcrf.core.arrays import Array, starts_of
from fastcrf.features.buffer import BLOCK_BYTES, MAX_VALUE, BlockColumns, NameBuffer
from fastcrf.features.dict_reader import NO_VECTORS, Vectors
from fastcrf.features.extractors.token_table import names_of
from fastcrf.features.input_columns import ANY, NUMBERS, TEXT, InputColumns
from fastcrf.kernels.dense import settle
from fastcrf.kernels.text.hashing import Names

_LEAST_VECTOR = 16  # items
_TOKENS_SEEN = 16  # in which vectors are looked for
_MOST_TOKENS = 1 << 14  # in a run of narrow tables
_NUMBER_TYPES = (int, float, np.integer, np.floating, np.bool_)


class FlatTable(NamedTuple):
    """Sequences whose tokens are the rows of one table."""

    starts: Array
    names: tuple[bytes, ...]  # of the columns of numbers
    numbers: Sequence[Any]  # their rows, in one or more matrices of one type
    keeps_zeros: bool = False  # does a 0 create a weight, as in a dict?
    texts: Mapping[str, Sequence[str | None]] = {}  # the other columns. None is left out

    @property
    def block(self) -> BlockColumns | None:
        is_single = np.can_cast(self.numbers[0].dtype, np.float32)
        dtype = np.dtype(np.float32 if is_single else np.float64)
        return BlockColumns(self.names, dtype) if self.names else None


def most_tokens(width: int) -> int:
    """Return how many rows of so many numbers make a batch."""
    return min(BLOCK_BYTES // (4 * max(width, 1)) + 1, _MOST_TOKENS)


@functools.lru_cache(maxsize=8)
def numbered_names(width: int, prefix: bytes = b"") -> tuple[bytes, ...]:
    return tuple(b"%s%d" % (prefix, column) for column in range(width))


def append_table(buffer: NameBuffer, table: FlatTable) -> bool:
    """Add a table to a buffer that has its block. If a value is unfit, add nothing and say so."""
    first, n_rows = buffer.n_tokens, int(table.starts[-1])
    if buffer.block:
        rows = buffer.rows(first + n_rows)[first : first + n_rows]
        with np.errstate(over="ignore"):
            np.concatenate(table.numbers, out=rows, casting="unsafe")
        if not settle(rows.reshape(-1), -0.0 if table.keeps_zeros else 0.0, MAX_VALUE):
            return False
    by_column = [
        [None if cell is None else f"{title}:{cell}" for cell in cells]
        for title, cells in table.texts.items()
    ]
    cells = list(chain.from_iterable(zip(*by_column, strict=True)))
    try:
        text, name_starts = names_of([cell.encode() for cell in cells if cell is not None])
    except UnicodeEncodeError:
        return False
    is_there = np.array([cell is not None for cell in cells], bool).reshape(n_rows, len(by_column))
    names, ones = Names(text[: name_starts[-1]], name_starts), np.ones(len(name_starts) - 1)
    buffer.append(starts_of(is_there.sum(axis=1)), names, ones, table.starts)
    return True


def run_of_matrices(sequences: list[Any], first: int) -> FlatTable:
    """Return a plain 2-D array and those like it that follow, up to a batch."""
    run, dtype, shape = [sequences[first]], sequences[first].dtype, sequences[first].shape[1:]
    room = most_tokens(shape[0]) - len(run[0])
    for s in range(first + 1, len(sequences)):
        x = sequences[s]
        if type(x) is not np.ndarray or x.shape[1:] != shape or x.dtype != dtype:
            break
        if (room := room - len(x)) < 0:
            break
        run.append(x)
    return FlatTable(starts_of(list(map(len, run))), numbered_names(shape[0]), run)


def is_frame(sequence: Any) -> bool:
    """Say if this is a pandas DataFrame."""
    return hasattr(sequence, "columns") and hasattr(sequence, "to_dict")


class FrameRun(NamedTuple):
    size: int  # in sequences
    columns: InputColumns | None  # None if there is no row to tell by
    table: FlatTable | None  # None if it must be read cell by cell


def run_of_frames(sequences: list[Any], first: int) -> FrameRun:
    """Read a DataFrame and those like it that follow, up to a batch.

    Most of pandas' attributes take longer than tagging a frame does, so this asks for few.
    """
    kind, index = type(sequences[first]), sequences[first].columns
    labels, run = index.tolist(), [sequences[first].to_numpy()]
    room = most_tokens(len(labels)) - len(run[0])
    is_arrow = "arrow" in str(getattr(index.dtype, "storage", ""))  # which is slow to list

    def are_labels(other: Any) -> bool:
        return index.array.equals(other.array) if is_arrow else other.tolist() == labels

    for s in range(first + 1, len(sequences)):
        if type(frame := sequences[s]) is not kind:
            break
        columns, cells = frame.columns, frame.values
        if not (columns.is_(index) or are_labels(columns)) or cells.dtype != run[0].dtype:
            break
        if (room := room - len(cells)) < 0:
            break
        run.append(cells)
    starts, titles = starts_of(list(map(len, run))), list(map(str, labels))
    if not starts[-1]:
        return FrameRun(len(run), None, None)
    kinds, texts = [NUMBERS] * len(titles), {}
    if run[0].dtype.kind not in "biuf":
        cells = np.concatenate(run)
        kinds = [_kind_of(column) for column in cells.T.tolist()]
        if cells.dtype != object:  # times, which `tolist` may turn into integers
            kinds = [ANY] * len(titles)
        texts = {t: cells[:, k].tolist() for k, t in enumerate(titles) if kinds[k] == TEXT}
        run = [cells[:, [kind == NUMBERS for kind in kinds]]]
    columns = dict(zip(titles, kinds, strict=True))
    if ANY in kinds or len(columns) < len(titles):
        return FrameRun(len(starts) - 1, columns, None)
    try:
        names = tuple(title.encode() for title in titles if title not in texts)
        numbers = [cells.astype(np.float64) for cells in run] if run[0].dtype == object else run
    except (UnicodeEncodeError, OverflowError):
        return FrameRun(len(starts) - 1, columns, None)
    return FrameRun(len(starts) - 1, columns, FlatTable(starts, names, numbers, True, texts))


def _kind_of(cells: list[Any]) -> str:
    types = set(map(type, cells))
    if all(issubclass(kind, _NUMBER_TYPES) for kind in types):
        return NUMBERS
    return TEXT if types <= {str, np.str_} else ANY


def vectors_in(sequence: Any) -> tuple[Vectors, BlockColumns] | None:
    """Return the long vectors that most of a sequence's first dicts hold, and their block."""
    tokens = sequence[:_TOKENS_SEEN] if type(sequence) in (list, tuple) else ()
    seen = Counter(
        (key, len(value), value.dtype)
        for token in tokens
        if type(token) is dict and np.ndarray in map(type, token.values())
        for key, value in token.items()
        if type(value) is np.ndarray and value.ndim == 1 and len(value) >= _LEAST_VECTOR
        if type(key) is str and key.isprintable() and value.dtype in (np.float32, np.float64)
    )
    usual = [vector for vector, count in seen.items() if 2 * count > len(tokens)]
    if not usual:
        return None
    dtype = max(usual, key=lambda vector: vector[1])[2]  # a block has one type: the longest's
    sizes = {f"{key}:".encode(): size for key, size, own in usual if own == dtype}
    names = chain.from_iterable(numbered_names(size, prefix) for prefix, size in sizes.items())
    starts = starts_of(list(sizes.values()))
    vectors = NO_VECTORS._replace(prefixes=names_of(list(sizes)), starts=starts)
    return vectors, BlockColumns(tuple(names), dtype)


def into_block(vectors: Vectors, buffer: NameBuffer) -> Vectors:
    """Point the reader at the rows of the buffer's block."""
    if (rows := buffer.rows()).dtype == np.float32:
        return vectors._replace(singles=rows)
    return vectors._replace(doubles=rows)
