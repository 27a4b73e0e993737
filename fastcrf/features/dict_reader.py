"""Reads feature dicts and lists in compiled code, through CPython's C API.

It writes the same names as `plain`, and stops at any sequence that holds something unusual or
wrong, for `plain` to encode or refuse. It holds the GIL and runs no Python code, so borrowed
references stay valid. For prediction it can pass over a dict's zeros, without reading their names.
It copies the vectors that it is told of into a dense block.
"""

from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.features import cpython
from fastcrf.features.buffer import MAX_VALUE
from fastcrf.features.cpython import ARRAY, DICT, LIST, NUMBER, TEXT, TUPLE, kind_of
from fastcrf.features.matrices import MAX_DIGITS, write_decimal
from fastcrf.jit.decorators import gil_kernel, inline_step, step
from fastcrf.jit.primitives import (
    BLOCK_BYTES,
    address_of,
    c_function,
    copy_block,
    copy_bytes,
    float32_at,
    float64_at,
    get,
    prefetch,
    put,
    uint8_at,
    view,
)
from fastcrf.kernels.dense import settle_step
from fastcrf.kernels.text.entries import Entries
from fastcrf.kernels.text.hashing import TEXT_SLACK, Names

# Why reading stopped: the buffer is full, or the input needs `plain`. The functions below return
# these in place of a count or a position.
FULL, UNUSUAL = -1, -2

_COLON, _FLOAT, _DOUBLE = b":fd"
_KEY, _VALUE, _SIZE, _POSITION, _BUFFER = range(5)  # in `Scratch.cells`
_MAX_DEPTH = 8
# How many bytes past a string to prefetch. Strings that were created one after another mostly lie
# one after another in memory.
_AHEAD = 1024
_PAGE = 4096  # bytes in the smallest memory page

_find_byte = c_function("memchr", "intp(intp, int32, intp)")


class Vectors(NamedTuple):
    """The vectors that go to a dense block. Any of another size or type is read by its names."""

    prefixes: Names  # of their items' names
    starts: Array  # per vector: its first column
    singles: Array  # the block's rows if it is float32, and else none
    doubles: Array


NO_VECTORS = Vectors(
    Names(np.zeros(0, np.uint8), np.zeros(1, np.int64)),
    np.zeros(1, np.int64),
    np.zeros((0, 0), np.float32),
    np.zeros((0, 0)),
)


class Scratch(NamedTuple):
    type_table: Array
    cells: Array  # the output arguments of CPython's functions
    stack: Array  # per enclosing dict: itself, its position, and the length of its prefix
    prefix: Array  # the bytes of the keys above the current one
    keeps_zeros: bool  # a 0 or False creates a weight in training, but adds nothing to a score
    vectors: Vectors = NO_VECTORS


def make_scratch(keeps_zeros: bool = True) -> Scratch:
    cells = np.zeros(_BUFFER + cpython.BUFFER_WORDS, np.intp)
    stack = np.zeros((_MAX_DEPTH, 3), np.intp)
    return Scratch(cpython.TYPE_TABLE, cells, stack, np.zeros(1024, np.uint8), keeps_zeros)


@inline_step
def _write_text(string: int, text: Array, start: int, cells: Array) -> int:
    """Write a str at `start` and return where it ends, leaving space for a colon."""
    source = cpython.as_utf8(string, address_of(cells) + 8 * _SIZE)
    if source == 0:
        cpython.clear_error()
        return UNUSUAL
    size = get(cells, _SIZE)
    prefetch(text, string + _AHEAD - address_of(text), (0,))
    if start + size + BLOCK_BYTES > len(text):
        return FULL
    # Reading past the string, to the end of its page at most, cannot fault.
    if size <= BLOCK_BYTES and source & (_PAGE - 1) <= _PAGE - BLOCK_BYTES:
        copy_block(address_of(text) + start, source)
    else:
        copy_bytes(address_of(text) + start, source, size)
    return int(start + size)


@inline_step
def _begin_name(out: Entries, n: int, prefix: Array, prefix_size: int) -> int:
    """Start name n with the prefix and return where that ends, leaving space for an index."""
    start = get(out.name_starts, n)
    if n >= len(out.values) or n + 1 >= len(out.name_starts):
        return FULL
    if start + prefix_size + MAX_DIGITS + TEXT_SLACK > len(out.text):
        return FULL
    if prefix_size:
        copy_bytes(address_of(out.text) + start, address_of(prefix), prefix_size)
    return int(start + prefix_size)


@inline_step
def _end_name(out: Entries, n: int, end: int, value: float) -> int:
    """Finish entry n and return the new entry count. Pass on a negative `end` as it is."""
    if end < 0:
        return end
    if not abs(value) <= MAX_VALUE:
        return UNUSUAL
    put(out.name_starts, n + 1, end)
    put(out.values, n, value)
    return n + 1


@inline_step
def _read_number(number: int, type_table: Array) -> float:
    if cpython.is_bool(number, type_table):  # as_double would make a float of it
        return 1.0 * (number == cpython.true_object(type_table))
    value = cpython.as_double(number)
    if value == -1.0 and cpython.error_occurred():
        cpython.clear_error()
        return np.nan
    return float(value)


@step
def _walk_items(
    items: int, kind: int, out: Entries, n: int, scratch: Scratch, prefix_size: int
) -> int:
    """Write a list or tuple that is all strings or all numbers. Return the new entry count."""
    first_kind = TEXT
    for i in range(cpython.size_of(items, kind)):
        item = cpython.item_of(items, kind, i)
        item_kind = kind_of(item, scratch.type_table)
        if i == 0 and item_kind == NUMBER:
            first_kind = NUMBER
        if item_kind != first_kind:
            return UNUSUAL
        end = _begin_name(out, n, scratch.prefix, prefix_size)
        if end < 0:
            return end
        if item_kind == TEXT:
            n = _end_name(out, n, _write_text(item, out.text, end, scratch.cells), 1.0)
        else:
            n = _end_name(
                out, n, write_decimal(i, out.text, end), _read_number(item, scratch.type_table)
            )
        if n < 0:
            break
    return n


@step
def _first_column(scratch: Scratch, prefix_size: int, size: int) -> int:
    """Return where the vector with this prefix and size lies in the block, or -1."""
    (text, bounds), starts = scratch.vectors.prefixes, scratch.vectors.starts
    for k in range(len(starts) - 1):
        is_same = bounds[k + 1] - bounds[k] == prefix_size and starts[k + 1] - starts[k] == size
        for i in range(prefix_size * is_same):
            is_same &= get(text, get(bounds, k) + i) == get(scratch.prefix, i)
        if is_same:
            return int(starts[k])
    return -1


@step
def _copy_vector(data: int, size: int, rows: Array, token: int, column: int) -> bool:
    """Copy a vector into the block, and say if its values are fit."""
    cells = view(rows, token * rows.shape[1] + column, (size,))
    copy_bytes(address_of(cells), data, size * cells.itemsize)
    return settle_step(cells, -0.0, MAX_VALUE)


@step
def _clear_row(rows: Array, token: int) -> None:
    for column in range(rows.shape[1]):
        put(rows, (token, column), 0)


@step
def _walk_vector(
    vector: int, out: Entries, token: int, n: int, scratch: Scratch, prefix_size: int
) -> int:
    """Write a contiguous 1-D array of float32 or float64. Return the new entry count."""
    buffer, (_, _, singles, doubles) = scratch.cells[_BUFFER:], scratch.vectors
    if cpython.get_buffer(vector, address_of(buffer), cpython.CONTIGUOUS_WITH_FORMAT) != 0:
        cpython.clear_error()
        return UNUSUAL
    code, data = uint8_at(buffer[cpython.BUFFER_FORMAT]), buffer[cpython.BUFFER_DATA]
    # `ndim` is the upper 32 bits of its word.
    if buffer[cpython.BUFFER_NDIM] >> 32 != 1 or (code != _FLOAT and code != _DOUBLE):
        n = UNUSUAL
    i, size = 0, buffer[cpython.BUFFER_BYTES] // (4 if code == _FLOAT else 8)
    column = _first_column(scratch, prefix_size, size) if n >= 0 else -1
    if column >= 0 and code == _FLOAT and len(singles):
        i, n = size, n if _copy_vector(data, size, singles, token, column) else UNUSUAL
    elif column >= 0 and code == _DOUBLE and len(doubles):
        i, n = size, n if _copy_vector(data, size, doubles, token, column) else UNUSUAL
    while n >= 0 and i < size:
        value = float32_at(data + 4 * i) if code == _FLOAT else float64_at(data + 8 * i)
        end = _begin_name(out, n, scratch.prefix, prefix_size)
        n = end if end < 0 else _end_name(out, n, write_decimal(i, out.text, end), value)
        i += 1
    cpython.release_buffer(address_of(buffer))
    return n


@inline_step
def _walk_dict(features: int, out: Entries, token: int, n: int, scratch: Scratch) -> int:
    """Write a dict and all that is nested in it. Return the new entry count."""
    cells, stack, types = scratch.cells, scratch.stack, scratch.type_table
    cell, depth, prefix_size = address_of(cells), 0, 0
    put(cells, _POSITION, 0)
    while n >= 0:
        if not cpython.dict_next(
            features, cell + 8 * _POSITION, cell + 8 * _KEY, cell + 8 * _VALUE
        ):
            if depth == 0:
                break
            depth -= 1
            features, cells[_POSITION], prefix_size = (
                stack[depth, 0],
                stack[depth, 1],
                stack[depth, 2],
            )
            continue
        key, value = get(cells, _KEY), get(cells, _VALUE)
        if kind_of(key, types) != TEXT:
            return UNUSUAL
        is_bool = cpython.is_bool(value, types)
        kind = NUMBER if is_bool else kind_of(value, types)
        if kind in (TEXT, NUMBER):
            number = 1.0 if kind == TEXT else _read_number(value, types)
            if number == 0 and not scratch.keeps_zeros:
                continue
            end = _begin_name(out, n, scratch.prefix, prefix_size)
            if end >= 0:
                end = _write_text(key, out.text, end, cells)
            if end >= 0 and kind == TEXT:
                put(out.text, end, _COLON)
                end = _write_text(value, out.text, end + 1, cells)
            n = _end_name(out, n, end, number)
            continue
        nested_size = _write_text(key, scratch.prefix, prefix_size, cells) + 1
        if nested_size <= 0:
            return UNUSUAL
        scratch.prefix[nested_size - 1] = _COLON
        if kind == DICT and depth < _MAX_DEPTH:
            stack[depth, 0], stack[depth, 1], stack[depth, 2] = (
                features,
                cells[_POSITION],
                prefix_size,
            )
            features, cells[_POSITION], prefix_size, depth = value, 0, nested_size, depth + 1
        elif kind in (LIST, TUPLE):
            n = _walk_items(value, kind, out, n, scratch, nested_size)
        elif kind == ARRAY:
            n = _walk_vector(value, out, token, n, scratch, nested_size)
        else:
            return UNUSUAL
    return n


@gil_kernel
def read_sequences(sequences: int, first: int, out: Entries, scratch: Scratch) -> tuple[int, int]:
    """Append whole sequences from the list at an address, from index `first` on.

    Returns the index of the first one not appended, and FULL, UNUSUAL or 0 at the end of the list.
    """
    n_sequences, (_, _, singles, doubles) = cpython.list_size(sequences), scratch.vectors
    n_rows = len(singles) + len(doubles)
    for s in range(first, n_sequences):
        sequence = cpython.list_item(sequences, s)
        kind = kind_of(sequence, scratch.type_table)
        if kind not in (LIST, TUPLE):
            return s, UNUSUAL
        filled, token = out.counts[0], out.counts[1]
        n_tokens = cpython.size_of(sequence, kind)
        if filled + 2 > len(out.sequence_starts) or token + n_tokens >= len(out.token_starts):
            return s, FULL
        if 0 < n_rows < token + n_tokens:
            return s, FULL
        n = out.token_starts[token]
        for t in range(n_tokens):
            if n_rows:
                _clear_row(singles, token + t)
                _clear_row(doubles, token + t)
            features = cpython.item_of(sequence, kind, t)
            features_kind = kind_of(features, scratch.type_table)
            if features_kind == DICT:
                n = _walk_dict(features, out, token + t, n, scratch)
            elif features_kind in (LIST, TUPLE):
                n = _walk_items(features, features_kind, out, n, scratch, 0)
            else:
                n = UNUSUAL
            if n < 0:
                return s, n
            put(out.token_starts, token + t + 1, n)
        start = out.name_starts[out.token_starts[token]]
        if _find_byte(address_of(out.text) + start, 0, out.name_starts[n] - start):
            return s, UNUSUAL  # a NUL, which `nul_names` may have to cut a name at
        out.sequence_starts[filled + 1] = token + n_tokens
        out.counts[0], out.counts[1] = filled + 1, token + n_tokens
    return n_sequences, 0
