"""Turns any accepted form of X into batches of attribute names."""

import contextlib
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Set
from itertools import chain, pairwise
from typing import Any

import numpy as np

from fastcrf.core.arrays import int64_range
from fastcrf.core.errors import SequenceValueError
from fastcrf.features import cpython
from fastcrf.features.buffer import BlockColumns, NameBuffer
from fastcrf.features.dict_reader import FULL, UNUSUAL, make_scratch, read_sequences
from fastcrf.features.extractors.base import FeatureExtractor
from fastcrf.features.input_columns import InputColumns, united
from fastcrf.features.matrices import append_matrix, is_matrix
from fastcrf.features.numbers import (
    FlatTable,
    append_table,
    into_block,
    is_frame,
    most_tokens,
    run_of_frames,
    run_of_matrices,
    vectors_in,
)
from fastcrf.features.plain import append_sequence

_BATCH_ENTRIES = 1 << 17

# Buffers between uses, so that tagging one short sentence allocates nothing large.
_idle: list[NameBuffer] = []


@contextlib.contextmanager
def spare_buffer() -> Iterator[NameBuffer]:
    try:
        buffer = _idle.pop()
    except IndexError:
        buffer = NameBuffer(_BATCH_ENTRIES)
    yield buffer
    if buffer.is_within(_BATCH_ENTRIES):
        buffer.clear()
        buffer.block = None
        _idle.append(buffer)


def check_collection(things: Any, name: str) -> None:
    """Refuse what is no ordered collection of sequences."""
    unordered = isinstance(things, (str, bytes, Mapping, Set))
    if unordered or not isinstance(things, Iterable) or hasattr(things, "columns"):
        raise TypeError(f"{name} must be a list of sequences, not {type(things).__name__}")


class Encoder:
    """Reads X, in one call or in several.

    `input_width` is the number of columns that its matrices or raw tokens have, or must have.
    Unless `keeps_zeros`, features with the value 0 may be left out. With `uses_block`, vectors and
    tables of numbers go to the buffer's dense block, and are not spelt out.
    """

    def __init__(
        self,
        extractor: FeatureExtractor | None = None,
        input_width: int | None = None,
        keeps_zeros: bool = True,
        uses_block: bool = False,
    ) -> None:
        self.extractor, self.input_width = extractor, input_width
        self._keeps_zeros, self._uses_block = keeps_zeros, uses_block
        self.input_columns: InputColumns | None = None  # of its DataFrames
        self.n_read = 0  # sequences

    def batches(self, X: Any) -> Iterator[NameBuffer]:
        """Yield the same buffer again and again, each time holding the next sequences."""
        if type(X) is not list:
            check_collection(X, "X")
        extractor = self.extractor
        if isinstance(X, FlatTable):
            yield from self.filled(lambda buffer: self._fill_from_table(X, buffer))
        elif extractor is None:
            yield from self.filled(lambda buffer: self._fill(X, buffer))
        else:
            yield from self.filled(
                lambda buffer: extractor.fill(X, buffer, self.n_read, self.check_width)
            )

    def filled(self, fill: Callable[[NameBuffer], Iterator[None]]) -> Iterator[NameBuffer]:
        """Yield a buffer whenever `fill` asks for it to be emptied, and at the end."""
        with spare_buffer() as buffer:
            for _ in chain(fill(buffer), [None]):
                if n_sequences := buffer.n_sequences:
                    yield buffer
                    self.n_read += n_sequences
                    buffer.clear()

    def _fill(self, X: Any, buffer: NameBuffer) -> Iterator[None]:
        """Write X's attributes, yielding whenever the buffer must be emptied.

        The compiled reader goes as far as it can. Each sequence that it refuses is encoded in
        Python.
        """
        scratch, vectors = make_scratch(self._keeps_zeros), None
        seeks_vectors = self._uses_block and cpython.AVAILABLE
        for sequences in _lists(X):
            position = 0
            while position < len(sequences):
                stop, sequence = UNUSUAL, sequences[position]
                if cpython.AVAILABLE and type(sequence) in (list, tuple):
                    if seeks_vectors:
                        first = next(filter(_has_tokens, sequences), None)
                        seeks_vectors, vectors = (
                            first is None and len(sequences) == 1,
                            vectors_in(first),
                        )
                    yield from _with_block(buffer, vectors and vectors[1])
                    if vectors:
                        scratch = scratch._replace(vectors=into_block(vectors[0], buffer))
                    position, stop = read_sequences(
                        id(sequences), position, buffer.entries, scratch
                    )
                if stop == UNUSUAL:
                    position += yield from self._append_some(buffer, sequences, position)
                if stop == FULL and buffer.n_sequences == 0:
                    buffer.enlarge()
                elif stop == FULL or (stop == UNUSUAL and buffer.is_half_full):
                    yield

    def _append_some(
        self, buffer: NameBuffer, sequences: list[Any], first: int
    ) -> Generator[None, None, int]:
        """Encode a sequence in Python, and any tables like it that follow. Return how many."""
        sequence, size, table = sequences[first], 1, None
        if type(sequence) is np.ndarray and is_matrix(sequence):
            self.check_width(sequence.shape[1], self.n_read + buffer.n_sequences)
            table = run_of_matrices(sequences, first)
            size = len(table.starts) - 1
        elif is_frame(sequence):
            size, columns, table = run_of_frames(sequences, first)
            self.input_columns = united(self.input_columns, columns)
        if table is not None and self._uses_block:
            yield from _with_block(buffer, table.block)
            if append_table(buffer, table):
                return size
        for sequence in sequences[first : first + size]:  # which also finds the place of an error
            self._append(buffer, sequence, self.n_read + buffer.n_sequences)
            if buffer.is_half_full:
                yield
        return size

    def _append(self, buffer: NameBuffer, sequence: Any, index: int) -> None:
        """Encode one sequence by its names. Errors name it by `index`."""
        if is_frame(sequence):
            sequence = sequence.rename(columns=str).to_dict("records")
        elif type(sequence).__name__ == "ItemSequence" and not isinstance(sequence, Iterable):
            sequence = sequence.items()  # python-crfsuite's
        if is_matrix(sequence):
            self.check_width(int(sequence.shape[1]), index)
            append_matrix(buffer, sequence, index)
        else:
            append_sequence(buffer, sequence, index)

    def _fill_from_table(self, table: FlatTable, buffer: NameBuffer) -> Iterator[None]:
        """Write a table whose values have been checked, and whose numbers are in one matrix."""
        (numbers,), starts = table.numbers, table.starts
        is_sparse = not isinstance(numbers, np.ndarray)
        n_rows = most_tokens(0 if is_sparse else len(table.names))
        cuts = np.unique(np.searchsorted(starts, int64_range(0, starts[-1], n_rows)))
        buffer.block = None if is_sparse else table.block
        for first, last in pairwise(np.union1d(cuts, [len(starts) - 1]).tolist()):
            rows, own = slice(starts[first], starts[last]), starts[first : last + 1] - starts[first]
            texts = {title: cells[rows] for title, cells in table.texts.items()}
            piece = table._replace(starts=own, numbers=[numbers[rows]], texts=texts)
            if is_sparse:
                append_matrix(buffer, numbers[rows], first, own)
            elif not append_table(buffer, piece):
                raise ValueError("X has a lone surrogate; decode its text with the right encoding")
            yield

    def check_width(self, width: int, matrix_index: int | None = None) -> None:
        """Note how many columns the input has, or refuse it.

        If the input is a matrix, the error names it as the sequence `matrix_index`.
        """
        if self.input_width is None:
            self.input_width = width
        if width != self.input_width:
            problem = (
                f"{width} column{'s' * (width != 1)}, but {self.input_width} are expected; "
                "give the same inputs as in training"
            )
            if matrix_index is None:
                raise ValueError(f"the tokens have {problem}")
            raise SequenceValueError(
                matrix_index, None, f"is a matrix with {problem}", separator=" "
            )


def _has_tokens(sequence: Any) -> bool:
    return type(sequence) in (list, tuple) and len(sequence) > 0


def _with_block(buffer: NameBuffer, block: BlockColumns | None) -> Iterator[None]:
    """Give the buffer this block. If it has another, yield first, so that it is emptied."""
    if buffer.block != block:
        yield
        buffer.block = block


def _lists(X: Any) -> Iterable[list[Any]]:
    """Offer X as lists. An iterator's items go one by one: it may reuse or invalidate them."""
    if type(X) is list:
        return (X,)
    if is_matrix(X):
        raise TypeError("X is one matrix; pass a list with one matrix per sequence, such as [X]")
    return ([sequence] for sequence in X)
