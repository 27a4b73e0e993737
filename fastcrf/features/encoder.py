"""Turns any accepted form of X into batches of attribute names."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from itertools import chain
from typing import Any

from fastcrf.core.errors import (
    SequenceValueError,
)
from fastcrf.features import cpython
from fastcrf.features.buffer import NameBuffer
from fastcrf.features.dict_reader import FULL, UNUSUAL, make_scratch, read_sequences
from fastcrf.features.extractors.base import FeatureExtractor
from fastcrf.features.matrices import append_matrix, is_matrix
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
    if len(buffer.entries.values) <= 2 * _BATCH_ENTRIES:
        buffer.clear()
        _idle.append(buffer)


def check_collection(things: Any, name: str) -> None:
    """Refuse what is no ordered collection of sequences."""
    unordered = isinstance(things, (str, bytes, Mapping, Set))
    if unordered or not isinstance(things, Iterable) or hasattr(things, "columns"):
        raise TypeError(f"{name} must be a list of sequences, not {type(things).__name__}")


class Encoder:
    """Reads X, in one call or in several.

    `width` is the number of columns that its matrices or raw tokens have, or must have. Unless
    `keeps_zeros`, features with the value 0 may be left out.
    """

    def __init__(
        self,
        extractor: FeatureExtractor | None = None,
        width: int | None = None,
        keeps_zeros: bool = True,
    ) -> None:
        self.extractor, self.width, self._keeps_zeros = extractor, width, keeps_zeros
        self.n_read = 0  # sequences

    def batches(self, X: Any) -> Iterator[NameBuffer]:
        """Yield the same buffer again and again, each time holding the next sequences."""
        if type(X) is not list:
            check_collection(X, "X")
        extractor = self.extractor
        if extractor is None:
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
        scratch = make_scratch(self._keeps_zeros)
        for sequences in _lists(X):
            position = 0
            while position < len(sequences):
                stop = UNUSUAL
                if cpython.AVAILABLE:
                    position, stop = read_sequences(
                        id(sequences), position, buffer.entries, scratch
                    )
                if stop == UNUSUAL:
                    self._append(buffer, sequences[position], self.n_read + buffer.n_sequences)
                    position += 1
                if stop == FULL and buffer.n_sequences == 0:
                    buffer.enlarge()
                elif stop == FULL or (stop == UNUSUAL and buffer.is_half_full):
                    yield

    def _append(self, buffer: NameBuffer, sequence: Any, index: int) -> None:
        """Encode one sequence in Python. Errors name it by `index`."""
        if hasattr(sequence, "columns") and hasattr(sequence, "to_dict"):  # a pandas DataFrame
            sequence = sequence.rename(columns=str).to_dict("records")
        elif type(sequence).__name__ == "ItemSequence" and not isinstance(sequence, Iterable):
            sequence = sequence.items()  # python-crfsuite's
        if is_matrix(sequence):
            self.check_width(int(sequence.shape[1]), index)
            append_matrix(buffer, sequence, index)
        else:
            append_sequence(buffer, sequence, index)

    def check_width(self, width: int, matrix_index: int | None = None) -> None:
        """Note how many columns the input has, or refuse it.

        If the input is a matrix, the error names it as the sequence `matrix_index`.
        """
        if self.width is None:
            self.width = width
        if width != self.width:
            problem = (
                f"{width} column{'s' * (width != 1)}, but {self.width} are expected; "
                "give the same inputs as in training"
            )
            if matrix_index is None:
                raise ValueError(f"the tokens have {problem}")
            raise SequenceValueError(
                matrix_index, None, f"is a matrix with {problem}", separator=" "
            )


def _lists(X: Any) -> Iterable[list[Any]]:
    """Offer X as lists. An iterator's items go one by one: it may reuse or invalidate them."""
    if type(X) is list:
        return (X,)
    if is_matrix(X):
        raise TypeError("X is one matrix; pass a list with one matrix per sequence, such as [X]")
    return ([sequence] for sequence in X)
