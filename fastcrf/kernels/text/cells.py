"""Text in rows and columns. A cell is a (start, size) span of a byte array."""

from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, kernel
from fastcrf.jit.primitives import address_of, copy_bytes, get, put
from fastcrf.kernels.text.hashing import HashIndex, Names, murmur64, slot_of

CELL_SLACK = 16  # bytes that must follow the last cell: short ones are copied 16 at a time

_TAB, _NEWLINE, _SPACE = b"\t\n "


class Lines(NamedTuple):
    """The cells of some lines, end to end."""

    ends: Array  # per line: one past its last cell
    spans: Array  # (cells, 2)


@inline_step
def copy_cell(target: Array, position: int, source: Array, start: int, size: int) -> int:
    """Copy a span and return where it ends. It may write CELL_SLACK bytes further."""
    to, origin = address_of(target) + position, address_of(source) + start
    if size <= CELL_SLACK:
        copy_bytes(to, origin, CELL_SLACK)  # a constant size is one instruction
    else:
        copy_bytes(to, origin, size)
    return position + size


@kernel
def split_lines(text: Array, size: int, only_tabs: bool, out: Lines) -> None:
    """Cut lines into cells at runs of blanks, or only at runs that hold a tab."""
    n_cells = n_lines = 0
    start = end = -1
    for position in range(size):
        byte = get(text, position)
        if byte > _SPACE or not (byte == _SPACE or _TAB <= byte <= 13):
            start, end = position if start < 0 else start, position + 1
            continue
        if start >= 0 and (byte in (_TAB, _NEWLINE) or not only_tabs):
            put(out.spans, (n_cells, 0), start)
            put(out.spans, (n_cells, 1), end - start)
            n_cells, start = n_cells + 1, -1
        if byte == _NEWLINE:
            put(out.ends, n_lines, n_cells)
            n_lines += 1


@kernel
def number_cells(text: Array, spans: Array, index: HashIndex, firsts: Array, ids: Array) -> int:
    """Number the distinct cells as they appear, note each one's first row, and count them."""
    count = 0
    for row in range(len(spans)):
        key = murmur64(address_of(text) + get(spans, (row, 0)), get(spans, (row, 1)))
        slot = slot_of(index, key)
        if get(index.slots, slot) < 0:
            index.slots[slot], index.hashes[count], firsts[count] = count, key, row
            count += 1
        put(ids, row, get(index.slots, slot))
    return count


@kernel
def join_rows(
    text: Array, spans: Array, starts: Array, endings: Names, ending_ids: Array, out: Array
) -> int:
    """Write each row's cells, each with a tab, then its ending; and a blank line per sequence."""
    position = 0
    for s in range(len(starts) - 1):
        for t in range(starts[s], starts[s + 1]):
            for c in range(spans.shape[1]):
                start, size = get(spans, (t, c, 0)), get(spans, (t, c, 1))
                position = copy_cell(out, position, text, start, size) + 1
                put(out, position - 1, _TAB)
            start, end = endings.starts[ending_ids[t]], endings.starts[ending_ids[t] + 1]
            position = copy_cell(out, position, endings.text, start, end - start)
        put(out, position, _NEWLINE)
        position += 1
    return position
