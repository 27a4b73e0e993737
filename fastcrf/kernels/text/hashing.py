"""Hashes attribute names, and maps hashes to compact columns."""

from typing import NamedTuple

import numpy as np

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, kernel, step
from fastcrf.jit.parallel import chunk_bounds, chunked
from fastcrf.jit.primitives import address_of, copy_bytes, get, prefetch, put, uint64_at

TEXT_SLACK = 8  # bytes that must follow the last name: hashing reads whole words

_MULTIPLIER = np.uint64(0xC6A4A7935BD1E995)
_SHIFT = np.uint64(47)
_AHEAD = 12  # how many look-ups ahead to prefetch
_ONE = np.uint64(1)


class Names(NamedTuple):
    """UTF-8 names laid end to end: name k is text[starts[k]:starts[k + 1]]."""

    text: Array
    starts: Array


class HashIndex(NamedTuple):
    """An open-addressing table, at most half full."""

    slots: Array  # int32, a power of two of them: a column, or -1
    hashes: Array  # per column


@inline_step
def murmur64(address: int, size: int) -> np.uint64:
    """Return MurmurHash64A with seed 0. Stored models depend on it: it can never change."""
    state = np.uint64(size) * _MULTIPLIER
    for word in range(size >> 3):
        mixed = uint64_at(address + 8 * word) * _MULTIPLIER
        state = (state ^ (mixed ^ (mixed >> _SHIFT)) * _MULTIPLIER) * _MULTIPLIER
    tail = uint64_at(address + (size & ~7)) & ((_ONE << np.uint64(8 * (size & 7))) - _ONE)
    state = (state ^ tail) * _MULTIPLIER if size & 7 else state
    state = (state ^ (state >> _SHIFT)) * _MULTIPLIER
    return state ^ (state >> _SHIFT)


@step
def hash_range(names: Names, hashes: Array, first: int, last: int) -> None:
    for k in range(first, last):
        start = get(names.starts, k)
        put(hashes, k, murmur64(address_of(names.text) + start, get(names.starts, k + 1) - start))


@chunked
def hash_names(chunk: int, n_chunks: int, names: Names, hashes: Array) -> None:
    first, last = chunk_bounds(chunk, n_chunks, len(hashes))
    hash_range(names, hashes, first, last)


@inline_step
def slot_of(index: HashIndex, key: np.uint64) -> int:
    """Return the slot that holds `key`, or the free one where it belongs."""
    mask = len(index.slots) - 1
    slot = np.int64(key) & mask
    while get(index.slots, slot) >= 0 and get(index.hashes, get(index.slots, slot)) != key:
        slot = (slot + 1) & mask
    return int(slot)


@step
def find_range(index: HashIndex, hashes: Array, columns: Array, first: int, last: int) -> None:
    """Set each hash's column, or -1 if it is unknown."""
    mask = len(index.slots) - 1
    for k in range(first, last):
        if k + 2 * _AHEAD < last:  # the index is larger than the cache
            prefetch(index.slots, np.int64(get(hashes, k + 2 * _AHEAD)) & mask, (0,))
            prefetch(index.hashes, get(index.slots, np.int64(get(hashes, k + _AHEAD)) & mask), (0,))
        put(columns, k, get(index.slots, slot_of(index, get(hashes, k))))


@chunked
def find(chunk: int, n_chunks: int, index: HashIndex, hashes: Array, columns: Array) -> None:
    first, last = chunk_bounds(chunk, n_chunks, len(hashes))
    find_range(index, hashes, columns, first, last)


@kernel
def hash_and_find(names: Names, index: HashIndex, hashes: Array, columns: Array) -> None:
    hash_range(names, hashes, 0, len(hashes))
    find_range(index, hashes, columns, 0, len(hashes))


@kernel
def reindex(index: HashIndex, n_columns: int) -> None:
    """Enter the first `n_columns` columns into an index whose slots are all free."""
    for column in range(n_columns):
        index.slots[slot_of(index, index.hashes[column])] = column


@kernel
def insert(
    names: Names, hashes: Array, columns: Array, index: HashIndex, known: Names, size: Array
) -> None:
    """Give a column to each name whose column is -1, and count the columns in size[0].

    New names are appended to `known`. The caller must have reserved space there and in `index`.
    """
    for k in range(len(hashes)):
        if get(columns, k) >= 0:
            continue
        slot = slot_of(index, hashes[k])
        if index.slots[slot] < 0:
            column = size[0]
            start, length = known.starts[column], names.starts[k + 1] - names.starts[k]
            source = address_of(names.text) + names.starts[k]
            copy_bytes(address_of(known.text) + start, source, length)
            known.starts[column + 1] = start + length
            index.hashes[column] = hashes[k]
            size[0], index.slots[slot] = column + 1, column
        columns[k] = index.slots[slot]
