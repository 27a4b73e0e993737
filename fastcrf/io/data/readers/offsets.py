"""Raw text, with or without spans in it: cuts it into tokens, and gives those BIO labels."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

from fastcrf.core.spans import labels_of
from fastcrf.core.text_files import Block
from fastcrf.features.extractors.token_table import table_of
from fastcrf.features.extractors.tokeniser import token_bounds
from fastcrf.features.labels import number_labels
from fastcrf.io.data.layout.request import MAX_SEQUENCE_TOKENS, Layout, Request
from fastcrf.io.data.readers.annotations import Annotated, Mark, annotated
from fastcrf.io.data.readers.batch import Batch, Notes, RawText
from fastcrf.io.data.readers.json_values import Records

Bounds = list[tuple[int, int]]


class _Counting(NamedTuple):
    """A way to count offsets. Tools that run in a browser may count as JavaScript does."""

    name: str
    is_utf16: bool
    joins_crlf: bool


_CHARACTERS = _Counting("characters", False, False)
_COUNTINGS = (
    _CHARACTERS,
    _Counting("UTF-16 units", True, False),
    _Counting("characters, with CRLF as one", False, True),
    _Counting("UTF-16 units, with CRLF as one", True, True),
)
# What the countings disagree on: characters of two UTF-16 units, and CRLF.
_COUNTED_OTHERWISE = re.compile("[\U00010000-\U0010ffff]|\r\n")


def read_lines(blocks: Iterable[Block], layout: Layout, request: Request) -> Iterator[Batch]:
    """Take each line for a text, blank or not, so that the output keeps in step."""
    for block in blocks:
        numbered = list(block.lines())
        texts = [RawText(line, _tokenised(line), []) for _, line in numbered]
        yield _batch(layout, texts, [number for number, _ in numbered], request)


def read(groups: Iterable[Records], request: Request) -> Iterator[Batch]:
    """Read records of text with spans, as annotation tools export them."""
    counting = None  # how offsets are counted, as last shown by a record that left no doubt
    has_labels = False
    for group in groups:
        texts, lines, records, labels, notes = [], [], [], list[str](), Notes()
        for line, record in group:
            try:
                found = annotated(record, request)
                if found.is_rejected:
                    notes["a record that is rejected, ignored or not annotated was skipped"].append(
                        line
                    )
                    continue
                bounds = _given_bounds(found) if found.tokens else _tokenised(found.text)
                marks, counting = _in_characters(found, bounds, counting, notes, line)
            except ValueError as error:
                raise request.error(line, str(error)) from None
            if found.n_annotators > 1:
                notes["of a record's several annotations, only one was used"].append(line)
            has_labels |= found.marks is not None
            spans = sorted({_trimmed(mark, found.text) for mark in marks})
            labels += _labels(spans, bounds, notes, line)
            texts.append(RawText(found.text, bounds, spans))
            lines.append(line)
            records.append(found.record)
        batch = _batch(Layout("offsets"), texts, lines, request)
        batch.labels = number_labels(labels) if has_labels or not texts else None
        batch.records, batch.notes = records, notes
        yield batch


def _batch(layout: Layout, texts: list[RawText], lines: list[int], request: Request) -> Batch:
    cells, token_lines = list[bytes](), list[int]()
    for (text, bounds, _), line in zip(texts, lines, strict=True):
        request.check_length(len(bounds), line)
        cells += [text[start:end].encode(errors="replace") for start, end in bounds]
        token_lines += [line] * len(bounds)
    table = table_of(cells, 1, [len(text.bounds) for text in texts])
    return Batch(layout, table, None, token_lines, None, texts=texts)


def _tokenised(text: str) -> Bounds:
    return list(islice(token_bounds(text), MAX_SEQUENCE_TOKENS + 1))


def _given_bounds(found: Annotated) -> Bounds:
    """Return the bounds of the tokens that a record lists, except those that are only blanks."""
    text, bounds, at = found.text, [], 0
    for t, token in enumerate(found.tokens or ()):
        fields: dict[str, Any] = token if isinstance(token, dict) else {"text": token}
        start, end, word = fields.get("start"), fields.get("end"), fields.get("text")
        has_bounds = type(start) is int and type(end) is int and at <= start <= end <= len(text)
        is_elsewhere = isinstance(word, str) and not (has_bounds and text[start:end] == word)
        if is_elsewhere and (place := text.find(str(word), at)) >= 0:
            start, end, has_bounds = place, place + len(str(word)), True
        if not has_bounds:
            raise ValueError(f'token {t} is not in the text; mend it, or remove "tokens"')
        assert isinstance(start, int) and isinstance(end, int)
        if text[start:end].strip():
            bounds.append((start, end))
        at = end
    return bounds


def _in_characters(
    found: Annotated, bounds: Bounds, proven: _Counting | None, notes: Notes, line: int
) -> tuple[list[Mark], _Counting | None]:
    """Return the marks with offsets in characters, and the updated value of `proven`.

    No tool's export says how it counts offsets, which matters if the text has CRLF or characters
    beyond U+FFFF. Of the countings under which each mark fits the text, this takes the one that
    puts the most offsets on token bounds. Ties go to `proven`, the counting that earlier records
    showed.
    """
    text, marks = found.text, found.marks or []
    readings = {_CHARACTERS: marks}
    if marks and _COUNTED_OTHERWISE.search(text):
        readings = {counting: _recounted(marks, text, counting) for counting in _COUNTINGS}
    possible = {
        c: recounted
        for c, recounted in readings.items()
        if all(_is_possible(m, text) for m in recounted)
    }
    if not possible:
        mark = next(mark for mark in marks if not _is_possible(mark, text))
        covered = (
            f", which is {text[mark.start : mark.end][:40]!r}, not {mark.text[:40]!r}"
            if mark.text
            else ""
        )
        raise ValueError(
            f"the {mark.kind} span from {mark.start} to {mark.end}{covered} does not fit the text "
            f"of {len(text)} characters; offsets count from 0, and the end is one past the last"
        )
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


def _recounted(marks: list[Mark], text: str, counting: _Counting) -> list[Mark]:
    """Convert the offsets of marks from `counting` to characters."""
    ends, shifts = [0], [0]  # after each odd character: the tool's offset, and what to add to it
    for match in _COUNTED_OTHERWISE.finditer(text):
        shifts.append(
            shifts[-1] + (counting.joins_crlf if match[0] == "\r\n" else -counting.is_utf16)
        )
        ends.append(match.end() - shifts[-1])

    def place(offset: int) -> int:
        return offset + shifts[max(bisect_right(ends, offset) - 1, 0)]

    return [mark._replace(start=place(mark.start), end=place(mark.end)) for mark in marks]


def _is_possible(mark: Mark, text: str) -> bool:
    if not 0 <= mark.start <= mark.end <= len(text):
        return False
    covered = text[mark.start : mark.end]
    return mark.text is None or _visible(mark.text) == _visible(covered)


def _visible(text: str) -> str:
    return re.sub(r"\s|\\[nr]", "", text)  # Label Studio spells out the line ends in a span


def _trimmed(mark: Mark, text: str) -> tuple[int, int, str]:
    covered = text[mark.start : mark.end]
    start = mark.end - len(covered.lstrip())
    return start, start + len(covered.strip()), mark.kind


def _labels(
    spans: list[tuple[int, int, str]], bounds: Bounds, notes: Notes, line: int
) -> list[str]:
    """Return the tokens' IOB2 labels, noting each span that had to be widened or left out."""
    starts, ends = ([bound[side] for bound in bounds] for side in (0, 1))
    kept, is_taken = [], bytearray(len(bounds))
    for start, end, kind in sorted(spans, key=lambda span: span[0] - span[1]):  # longest first
        first, stop = bisect_right(ends, start), bisect_left(starts, end)
        if first >= stop or start == end:
            notes["a span holds no token, and was left out"].append(line)
        elif any(is_taken[first:stop]):
            notes["a span overlaps one that is no shorter, and was left out"].append(line)
        else:
            if (starts[first], ends[stop - 1]) != (start, end):
                notes["a span does not fall on token bounds, and was widened to them"].append(line)
            is_taken[first:stop] = b"\1" * (stop - first)
            kept.append((first, stop, kind))
    return labels_of(kept, len(bounds), "IOB2")
