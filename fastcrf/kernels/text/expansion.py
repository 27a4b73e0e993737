"""Expands feature patterns over rows of text into attribute names."""

from typing import NamedTuple

from fastcrf.core.arrays import Array
from fastcrf.jit.decorators import inline_step, kernel
from fastcrf.jit.primitives import get, put
from fastcrf.kernels.text.cells import CELL_SLACK, copy_cell
from fastcrf.kernels.text.entries import Entries

# What a part's offset counts from: the current token, or the start or the end of the sequence.
# LITERAL marks a part that is constant text.
FROM_TOKEN, FROM_START, FROM_END, LITERAL = range(4)
ABSENT = -1  # as a cell's size: patterns that read the cell make no attribute
MARKER_REACH = 9  # places further outside the sequence than this share a marker


class Program(NamedTuple):
    """Feature patterns as arrays.

    A pattern is a run of parts, whose texts are joined into one attribute name. A part is literal
    text, or a field (one view of one input column) of some token. A group is a run of patterns, and
    writes one output token for each input token.
    """

    group_starts: Array
    pattern_starts: Array
    parts: Array  # (parts, 3): (origin, offset, field), or (LITERAL, start, size)
    markers: Array  # (fields, 2, MARKER_REACH, 2): the spans read before and after the sequence


@inline_step
def _span_of(program: Program, part: int, fields: Array, t: int) -> tuple[int, int]:
    """Return the span that a part stands for at token t of a sequence with these fields."""
    parts, length = program.parts, len(fields)
    origin, offset, field = get(parts, (part, 0)), get(parts, (part, 1)), get(parts, (part, 2))
    if origin == LITERAL:
        return offset, field
    place = offset + (t if origin == FROM_TOKEN else length * (origin == FROM_END))
    if 0 <= place < length:
        return get(fields, (place, field, 0)), get(fields, (place, field, 1))
    # Outside the sequence stands a marker such as _B-1, chosen by side and distance.
    side, reach = place >= 0, min(max(-place - 1, place - length), MARKER_REACH - 1)
    return get(program.markers, (field, side, reach, 0)), get(
        program.markers, (field, side, reach, 1)
    )


@kernel
def expand(
    program: Program, text: Array, fields: Array, starts: Array, first: int, out: Entries
) -> int:
    """Append whole sequences from `first` on, and return the index of the first that did not fit.

    `fields` is (tokens, fields, 2). All spans, also the program's, are of `text`.
    """
    groups, patterns = program.group_starts, program.pattern_starts
    n_groups, capacity = len(groups) - 1, len(out.text) - CELL_SLACK
    for s in range(first, len(starts) - 1):
        n_sequences, token, sequence = (
            out.counts[0],
            out.counts[1],
            fields[starts[s] : starts[s + 1]],
        )
        n, n_tokens = out.token_starts[token], token + len(sequence) * n_groups
        if n_sequences + 2 > len(out.sequence_starts) or n_tokens >= len(out.token_starts):
            return s
        if n + len(sequence) * (len(patterns) - 1) > min(len(out.values), len(out.name_starts) - 1):
            return s
        end = out.name_starts[n]
        for t in range(len(sequence)):
            for group in range(n_groups):
                for pattern in range(get(groups, group), get(groups, group + 1)):
                    size = 0
                    for part in range(get(patterns, pattern), get(patterns, pattern + 1)):
                        start, size = _span_of(program, part, sequence, t)
                        if size == ABSENT:
                            break
                        if end + size > capacity:
                            return s
                        end = copy_cell(out.text, end, text, start, size)
                    if size == ABSENT:
                        end = get(out.name_starts, n)
                    else:
                        put(out.values, n, 1.0)
                        n += 1
                        put(out.name_starts, n, end)
                token += 1
                put(out.token_starts, token, n)
        out.sequence_starts[n_sequences + 1] = token
        out.counts[0], out.counts[1] = n_sequences + 1, token
    return len(starts) - 1
