"""Converts spans' offsets to characters, from whatever a tool counts."""

import re
from bisect import bisect_right
from typing import NamedTuple

from fastcrf.io.data.batch import Notes
from fastcrf.io.data.formats.marks import Mark

Bounds = list[tuple[int, int]]


class Counting(NamedTuple):
    """A way to count offsets. Tools that run in a browser may count as JavaScript does."""

    name: str
    is_utf16: bool
    joins_crlf: bool


_CHARACTERS = Counting("characters", False, False)
_COUNTINGS = (
    _CHARACTERS,
    Counting("UTF-16 units", True, False),
    Counting("characters, with CRLF as one", False, True),
    Counting("UTF-16 units, with CRLF as one", True, True),
)
# What the countings disagree on: characters of two UTF-16 units, and CRLF.
_COUNTED_OTHERWISE = re.compile("[\U00010000-\U0010ffff]|\r\n")


class Misfit(ValueError):
    """A span does not fit its text, however the offsets are counted."""

    def __init__(self, mark: Mark, text: str) -> None:
        covered = text[mark.start : mark.end][:40]
        which = f", which is {covered!r}, not {mark.text[:40]!r}," if mark.text else ""
        fault = f"does not fit the text of {len(text)} characters"
        super().__init__(
            f"the {mark.kind} span from {mark.start} to {mark.end}{which} "
            f"{'ends before it starts' if mark.end < mark.start else fault}; "
            "offsets count from 0, and the end is one past the last"
        )
        self.line = mark.line


def in_characters(
    text: str, marks: list[Mark], bounds: Bounds, proven: Counting | None, notes: Notes, line: int
) -> tuple[list[Mark], Counting | None]:
    """Return the marks with offsets in characters, and the updated value of `proven`.

    No tool's export says how it counts offsets, which matters if the text has CRLF or characters
    beyond U+FFFF. Of the countings under which each mark fits the text, this takes the one that
    puts the most offsets on token bounds. Ties go to `proven`, the counting that earlier records
    showed.
    """
    readings = {_CHARACTERS: marks}
    if marks and _COUNTED_OTHERWISE.search(text):
        readings = {counting: _recounted(marks, text, counting) for counting in _COUNTINGS}
    possible = {
        c: recounted
        for c, recounted in readings.items()
        if all(_is_possible(m, text) for m in recounted)
    }
    if not possible:
        raise Misfit(next(mark for mark in marks if not _is_possible(mark, text)), text)
    if all(recounted == marks for recounted in readings.values()):
        return marks, proven
    starts, ends = ({bound[side] for bound in bounds} for side in (0, 1))
    misses = {
        counting: sum((m.start not in starts) + (m.end not in ends) for m in recounted)
        for counting, recounted in possible.items()
    }
    best = [counting for counting in possible if misses[counting] == min(misses.values())]
    chosen = proven if proven in best else best[0]
    if all(possible[counting] == possible[chosen] for counting in best):
        proven = chosen
    elif proven not in best:
        notes["a record's offsets may count UTF-16 units; they were taken for characters"].append(
            line
        )
    if possible[chosen] != marks:
        notes[f"a record's offsets count {chosen.name}, and were converted"].append(line)
    return possible[chosen], proven


def _recounted(marks: list[Mark], text: str, counting: Counting) -> list[Mark]:
    """Convert the offsets of marks from `counting` to characters."""
    ends, shifts = [0], [0]  # after each odd character: the tool's offset, and what to add to it
    for match in _COUNTED_OTHERWISE.finditer(text):
        shifts.append(
            shifts[-1] + (counting.joins_crlf if match[0] == "\r\n" else -counting.is_utf16)
        )
        ends.append(match.end() - shifts[-1])

    def place(offset: int) -> int:
        return offset + shifts[max(bisect_right(ends, offset) - 1, 0)]

    return [
        mark._replace(
            start=place(mark.start),
            end=place(mark.end),
            parts=tuple((place(a), place(b)) for a, b in mark.parts),
        )
        for mark in marks
    ]


def _is_possible(mark: Mark, text: str) -> bool:
    if not 0 <= mark.start <= mark.end <= len(text):
        return False
    covered = text[mark.start : mark.end]
    if len(mark.parts) > 1:
        covered = "".join(text[start:end] for start, end in mark.parts)
    return mark.text in (None, covered) or _visible(mark.text or "") == _visible(covered)


def _visible(text: str) -> str:
    """Label Studio spells out the line ends in a span, and PubTator drops its quotes."""
    return re.sub(r'[\s"]|\\[nr]', "", text)
