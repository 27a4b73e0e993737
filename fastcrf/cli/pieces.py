"""Batches that know their file, so that an error can name the file and line."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.core.errors import SequenceError
from fastcrf.features.encoded import EncodedCorpus
from fastcrf.features.labels import Labels, number_labels
from fastcrf.io.data.readers.batch import Batch


class Piece(NamedTuple):
    """A batch, and the file that it is from."""

    name: str
    batch: Batch

    @property
    def starts(self) -> Array:
        return self.batch.starts

    def place(self, token: int = 0) -> str:
        """Return the file and line of a token, for messages."""
        lines = self.batch.lines
        return f"{self.name}, line {lines[token] if len(lines) else 1}"

    def error(self, message: str, token: int = 0) -> ValueError:
        return ValueError(f"{self.place(token)}: {message}")

    def gold(self) -> Labels:
        if self.batch.labels is None and len(self.batch.lines):
            raise self.error("there are no labels here; see --label-column and --format")
        return self.batch.labels or number_labels([])

    @property
    def origin(self) -> "Origin":
        return Origin(self.name, self.starts, np.asarray(self.batch.lines))

    def locating_errors(self, first_sequence: int = 0) -> contextlib.AbstractContextManager[None]:
        """Return a context that adds the file and line to a TypeError or ValueError.

        `first_sequence` is the number that errors give to the first sequence of this piece.
        """
        return _locating_errors(lambda: [self.origin], first_sequence, self.error)


class Origin(NamedTuple):
    """Where some sequences stand in a file."""

    name: str
    starts: Array  # of sequences, in tokens
    lines: Array  # per token


class FileCorpus(NamedTuple):
    """An encoded corpus, and where its sequences stand in the files that it was read from."""

    corpus: EncodedCorpus
    weights: list[float] | None  # per sequence
    origins: list[Origin]

    def locating_errors(self) -> contextlib.AbstractContextManager[None]:
        """Turn an error about a sequence and token into one about the file and line."""
        return _locating_errors(lambda: self.origins, 0, ValueError)


@contextlib.contextmanager
def _locating_errors(
    origins: Callable[[], list[Origin]], first_sequence: int, otherwise: Callable[[str], Exception]
) -> Iterator[None]:
    """Replace the sequence and token numbers in an error by the file and line.

    An error that cannot be located is raised as ``otherwise(message)``.
    """
    try:
        yield
    except SequenceError as error:
        s = error.sequence - first_sequence
        for name, starts, lines in origins():
            if s < len(starts) - 1:
                line = lines[starts[s] + (error.token or 0)]
                raise ValueError(f"{name}, line {line}: {error.problem}") from None
            s -= len(starts) - 1
        raise otherwise(str(error)) from None
    except (TypeError, ValueError) as error:
        raise otherwise(str(error)) from None
