"""Sequences given as a (tokens, features) matrix. Column j is the attribute named ``str(j)``."""

from typing import Any

import numpy as np

from fastcrf.core.arrays import Array, locate, starts_of
from fastcrf.core.errors import (
    SequenceValueError,
)
from fastcrf.features.buffer import MAX_VALUE, NameBuffer
from fastcrf.jit.decorators import inline_step, kernel
from fastcrf.kernels.text.hashing import Names

MAX_DIGITS = 20  # of a 64-bit integer


@inline_step
def write_decimal(number: int, text: Array, start: int) -> int:
    """Write a non-negative integer at `start`, and return where it ends."""
    end, rest = start + 1, number // 10
    while rest:
        end, rest = end + 1, rest // 10
    for position in range(end - 1, start - 1, -1):
        text[position] = 48 + number % 10  # 48 is ASCII "0"
        number //= 10
    return end


@kernel
def _name_columns(columns: Array, names: Names) -> None:
    for k in range(len(columns)):
        names.starts[k + 1] = write_decimal(columns[k], names.text, names.starts[k])


def is_matrix(sequence: Any) -> bool:
    """Say if this is a 2-D array of numbers or a SciPy sparse matrix."""
    array_like = isinstance(sequence, np.ndarray) or hasattr(sequence, "tocsr")
    return array_like and sequence.ndim == 2 and sequence.dtype.kind in "biuf"


def append_matrix(buffer: NameBuffer, matrix: Any, index: int, cuts: Array | None = None) -> None:
    """Add a matrix's non-zero cells to the buffer by their names.

    It is one sequence, which errors name by `index`, or those that begin at `cuts`.
    """
    if isinstance(matrix, np.ndarray):
        matrix = np.asarray(np.ma.filled(matrix.astype(np.float64), np.nan))
        rows, columns = np.nonzero(matrix)
        values = matrix[rows, columns]
        starts = starts_of(np.bincount(rows, minlength=len(matrix)))
    else:
        matrix = matrix.tocsr().astype(np.float64)  # a copy
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        starts, columns, values = matrix.indptr.astype(np.int64), matrix.indices, matrix.data
    unfit = np.flatnonzero(~(np.abs(values) <= MAX_VALUE) | (columns < 0))
    if len(unfit):
        raise SequenceValueError(
            index,
            locate(starts, unfit[0])[0],
            f"feature {columns[unfit[0]]} "
            f"is {values[unfit[0]]}; values must be finite and at most {MAX_VALUE:g} in size",
        )
    names = Names(np.empty(MAX_DIGITS * len(values), np.uint8), np.zeros(len(values) + 1, np.int64))
    _name_columns(np.ascontiguousarray(columns, np.int64), names)
    buffer.append(starts, Names(names.text[: names.starts[-1]], names.starts), values, cuts)
