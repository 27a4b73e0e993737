"""Expands feature patterns over rows of text into attribute names."""

from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import kernel
from fastcrf.jit.primitives import get, put
from fastcrf.kernels.text.cells import CELL_SLACK, copy_cell
from fastcrf.kernels.text.entries import Entries

# A part's place is a position in the sequence, counted from one of these.
FROM_TOKEN, FROM_START, FROM_END, LITERAL = range(4)
ABSENT = -1  # as a cell's size: patterns that read the cell make no attribute
MARKER_REACH = 9  # places further outside the sequence than this share a marker


class Program(NamedTuple):
    """Patterns, each a run of parts."""

    pattern_starts: Array
    parts: Array  # (parts, 3): (origin, offset, field), or (LITERAL, start, size)
    markers: Array  # (fields, 2, MARKER_REACH, 2): the spans read before and after the sequence


@kernel
def expand(
    program: Program, text: Array, fields: Array, starts: Array, first: int, out: Entries
) -> int:
    """Append whole sequences from `first` on, and return the index of the first that did not fit.

    `fields` is (tokens, fields, 2). All spans, also the program's, are of `text`.
    """
    n_patterns, parts = len(program.pattern_starts) - 1, program.parts
    for s in range(first, len(starts) - 1):
        filled, token, length = out.counts[0], out.counts[1], starts[s + 1] - starts[s]
        n = out.token_starts[token]
        if filled + 2 > len(out.sequence_starts) or token + length >= len(out.token_starts):
            return s
        if n + length * n_patterns > min(len(out.values), len(out.name_starts) - 1):
            return s
        end, base, room = out.name_starts[n], starts[s], len(out.text) - CELL_SLACK
        for t in range(length):
            for pattern in range(n_patterns):
                size = 0
                for p in range(
                    get(program.pattern_starts, pattern), get(program.pattern_starts, pattern + 1)
                ):
                    origin, start, size = get(parts, (p, 0)), get(parts, (p, 1)), get(parts, (p, 2))
                    if origin != LITERAL:
                        field = size
                        place = start + (
                            t if origin == FROM_TOKEN else length * (origin == FROM_END)
                        )
                        if 0 <= place < length:
                            start = get(fields, (base + place, field, 0))
                            size = get(fields, (base + place, field, 1))
                        else:
                            reach = min(max(-place - 1, place - length), MARKER_REACH - 1)
                            start = get(program.markers, (field, place >= 0, reach, 0))
                            size = get(program.markers, (field, place >= 0, reach, 1))
                        if size == ABSENT:
                            break
                    if end + size > room:
                        return s
                    end = copy_cell(out.text, end, text, start, size)
                if size == ABSENT:
                    end = get(out.name_starts, n)
                else:
                    put(out.values, n, 1.0)
                    n += 1
                    put(out.name_starts, n, end)
            put(out.token_starts, token + t + 1, n)
        out.sequence_starts[filled + 1] = token + length
        out.counts[0], out.counts[1] = filled + 1, token + length
    return len(starts) - 1
