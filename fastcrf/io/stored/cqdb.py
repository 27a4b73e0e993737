"""CRFsuite's string table (CQDB): numbered strings, with 256 hash tables to find them.

All numbers are little-endian uint32, and offsets count from the table's first byte:

    "CQDB", size, flags, byte-order mark, count, offset of the offsets by number
    256 x (offset, slots) of the hash tables
    records: number, size with the final NUL, bytes
    hash tables of (hash, record offset), half empty, probed linearly from (hash >> 8) % slots
    record offsets by number
"""

import struct

import numpy as np

from fastcrf.core.arrays import Array, int64_range, starts_of
from fastcrf.kernels.text.hashing import Names

_HEADER = struct.Struct("<4s5I")
_BYTE_ORDER = 0x62445371
_N_TABLES = 256
_RECORDS_START = _HEADER.size + 8 * _N_TABLES


def _words_at(data: Array, offsets: Array) -> Array:
    """Read a little-endian uint32 at each byte offset."""
    return data[offsets[:, np.newaxis] + int64_range(4)].view("<u4").ravel().astype(np.int64)


def _byte_positions(offsets: Array, starts: Array) -> Array:
    """Return where each byte of the names goes, if name k goes to offsets[k]."""
    return np.repeat(offsets - starts[:-1], np.diff(starts)) + int64_range(starts[-1])


def decode(data: memoryview, count: int) -> Names:
    """Return the strings of the table that `data` starts with. There must be `count` of them."""
    if len(data) < _RECORDS_START:
        raise ValueError("a string table lies outside the file")
    magic, size, _, order, stored_count, index = _HEADER.unpack_from(data)
    if (magic, order, stored_count) != (b"CQDB", _BYTE_ORDER, count):
        raise ValueError("a string table has a wrong header")
    if not index + 4 * count <= size <= len(data):
        raise ValueError("a string table's size is out of range")
    table = np.frombuffer(data, np.uint8, size)
    records = _words_at(table, index + 4 * int64_range(count))
    if np.any((records < _RECORDS_START) | (records + 8 >= size)):
        raise ValueError("a string's offset is out of range")
    sizes = _words_at(table, records + 4) - 1
    if np.any((sizes < 0) | (records + 8 + sizes >= size)) or sizes.sum() > size:
        raise ValueError("a string's size is out of range")
    if np.any(_words_at(table, records) != int64_range(count)) or table[records + 8 + sizes].any():
        raise ValueError("a string's record is damaged")
    starts = starts_of(sizes)
    return Names(table[_byte_positions(records + 8, starts)], starts)


def encode(names: Names) -> bytes:
    sizes = np.diff(names.starts) + 1
    count, record_starts = len(sizes), starts_of(sizes + 8)
    records = np.zeros(record_starts[-1], np.uint8)
    fields = np.column_stack((int64_range(count), sizes)).astype("<u4").view(np.uint8)
    records[record_starts[:-1, np.newaxis] + int64_range(8)] = fields
    records[_byte_positions(record_starts[:-1] + 8, names.starts)] = names.text
    offsets = _RECORDS_START + record_starts[:-1]

    hashes = _lookup3(records, record_starts[:-1] + 8, sizes).astype(np.int64)
    table_of = hashes % _N_TABLES
    n_slots = 2 * np.bincount(table_of, minlength=_N_TABLES)
    first_slots = starts_of(n_slots)
    slots = np.zeros((2 * count, 2), "<u4")
    waiting, probes = int64_range(count), hashes >> 8
    while len(waiting):  # each round, one string takes each free slot that is asked for
        wanted = first_slots[table_of[waiting]] + probes[waiting] % n_slots[table_of[waiting]]
        places, winners = np.unique(wanted, return_index=True)
        free = slots[places, 1] == 0
        placed = waiting[winners[free]]
        slots[places[free]] = np.column_stack((hashes[placed], offsets[placed]))
        waiting = np.delete(waiting, winners[free])
        probes[waiting] += 1

    slots_start = _RECORDS_START + len(records)
    index = slots_start + slots.nbytes
    directory = np.column_stack(((slots_start + 8 * first_slots[:-1]) * (n_slots > 0), n_slots))
    header = _HEADER.pack(b"CQDB", index + 4 * count, 0, _BYTE_ORDER, count, index if count else 0)
    parts = directory.astype("<u4"), records, slots, offsets.astype("<u4")
    return header + b"".join(part.tobytes() for part in parts)


def _rotated(words: Array, bits: int) -> Array:
    return (words << np.uint32(bits)) | (words >> np.uint32(32 - bits))


def _lookup3(data: Array, starts: Array, sizes: Array) -> Array:
    """Return Bob Jenkins's ``hashlittle`` with seed 0 of each non-empty run of bytes."""
    state = np.tile((0xDEADBEEF + sizes).astype(np.uint32), (3, 1))
    active, done = int64_range(len(sizes)), 0
    while len(active):  # 12 bytes at a time; the last block is padded with zeros, and not mixed
        within = done + int64_range(12)
        block = data.take(starts[active, np.newaxis] + within, mode="clip")
        block[within >= sizes[active, np.newaxis]] = 0
        state[:, active] += block.view("<u4").T
        done += 12
        active = active[sizes[active] > done]
        part = state[:, active]
        for turn, bits in enumerate((4, 6, 8, 16, 19, 4)):
            x, y, z = turn % 3, (turn + 1) % 3, (turn + 2) % 3
            part[x] = (part[x] - part[z]) ^ _rotated(part[z], bits)
            part[z] += part[y]
        state[:, active] = part
    for turn, bits in enumerate((14, 11, 25, 16, 4, 14, 24)):
        x, y = (turn + 2) % 3, (turn + 1) % 3
        state[x] = (state[x] ^ state[y]) - _rotated(state[y], bits)
    return state[2]
