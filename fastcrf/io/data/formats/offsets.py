"""Raw text, with or without spans in it: cuts it into tokens, and gives those BIO labels."""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

from fastcrf.core.spans import in_layers, labels_of
from fastcrf.features.extractors.token_table import table_of
from fastcrf.features.extractors.tokeniser import token_bounds
from fastcrf.features.labels import number_labels
from fastcrf.io.data.batch import Batch, Notes, RawText
from fastcrf.io.data.formats.annotations import Annotated
from fastcrf.io.data.formats.counting import Bounds, Misfit, in_characters
from fastcrf.io.data.formats.marks import Mark
from fastcrf.io.data.layout.request import MAX_SEQUENCE_TOKENS, Layout, Request

_MOST_LAYERS = 4  # each further one adds many labels, for very few spans
_SEARCHED = 100  # characters beyond a token's given place in which its text is looked for
_HAS_GAPS = "a span with gaps was taken for several"
_REJECTED = "a record that is rejected, ignored or not annotated was skipped"
_NO_TOKEN = "a span holds no token, and was left out"
_OVERLAPS = "a span overlaps one that is no shorter, and was left out; --nested keeps it"
_TOO_DEEP = f"a span nests or crosses where {_MOST_LAYERS} others do already, and was left out"
_SHARES = "a span lies in the same token as another, and was left out"
_WIDENED = "a span does not fall on token bounds, and was widened to them"
_LABELLING_NOTES = _NO_TOKEN, _OVERLAPS, _TOO_DEEP, _SHARES, _WIDENED


def read(
    groups: Iterable[Iterable[tuple[int, Annotated]]], layout: Layout, request: Request
) -> Iterator[Batch]:
    """Make a batch of each group of annotated texts, which come with their lines."""
    counting = None  # how offsets are counted, as last shown by a record that left no doubt
    has_labels = False
    for group in groups:
        texts, records, notes = [], [], Notes()
        for line, found in group:
            if found.is_rejected:
                notes[_REJECTED].append(line)
                continue
            text, has_own_tokens = found.text, bool(found.tokens) and not request.cuts_anew
            try:
                bounds = _given_bounds(found) if has_own_tokens or found.counts_tokens else []
                marks = (
                    [_in_text(mark, bounds) for mark in found.marks or ()]
                    if found.counts_tokens
                    else []
                )
                bounds = [(start, end) for start, end in bounds if text[start:end].strip()]
                bounds = bounds if has_own_tokens else _tokenised(text, request.tokeniser_version)
                if not found.counts_tokens:
                    marks, counting = in_characters(
                        text, found.marks or [], bounds, counting, notes, line
                    )
            except ValueError as error:
                place = error.line if isinstance(error, Misfit) else None
                request.reject(place or line, str(error), (line, id(found.record)))
                continue
            request.check_length(len(bounds), line)
            for note in found.notes:
                notes[note].append(line)
            has_labels |= found.marks is not None
            if any(len(mark.parts) > 1 for mark in marks):
                parts = [part for mark in marks for part in _without_gaps(mark, text)]
                if len(parts) > len(marks):
                    notes[_HAS_GAPS].append(line)
                marks = parts
            spans = sorted({_trimmed(mark, text) for mark in marks})
            texts.append(RawText(text, bounds, spans, line, has_own_tokens))
            records.append(found.record)
        batch = _batch(layout, texts, notes, has_labels or not texts, request.keeps_nested)
        batch.records = None if layout.is_one_text else records
        yield batch


def cut_again(batch: Batch, version: int, nested: bool) -> Batch:
    """Return a batch of texts as another version of the tokeniser cuts and labels them."""
    texts = [
        raw if raw.has_own_tokens else raw._replace(bounds=_tokenised(raw.text, version))
        for raw in batch.texts or ()
    ]
    notes = Notes()
    notes.update({note: at for note, at in batch.notes.items() if note not in _LABELLING_NOTES})
    again = _batch(batch.layout, texts, notes, batch.labels is not None, nested)
    again.records, again.flaws, again.name = batch.records, batch.flaws, batch.name
    return again


def _batch(
    layout: Layout, texts: list[RawText], notes: Notes, has_labels: bool, nested: bool
) -> Batch:
    cells, lines, labels = list[bytes](), list[int](), list[str]()
    for text, bounds, spans, line, *_ in texts:
        cells += [text[start:end].encode(errors="replace") for start, end in bounds]
        lines += _lines_of(text, bounds) if layout.is_one_text else [line] * len(bounds)
        labels += _labels(spans, bounds, notes, line, nested) if has_labels else ()
    table = table_of(cells, 1, [len(text.bounds) for text in texts])
    gold = number_labels(labels) if has_labels else None
    return Batch(layout, table, gold, lines, None, texts=texts, notes=notes)


def _lines_of(text: str, bounds: Bounds) -> list[int]:
    line_starts = [0, *(match.end() for match in re.finditer(r"\r\n?|\n", text))]
    return [bisect_right(line_starts, start) for start, _ in bounds]


def _tokenised(text: str, version: int) -> Bounds:
    return list(islice(token_bounds(text, version), MAX_SEQUENCE_TOKENS + 1))


def _given_bounds(found: Annotated) -> Bounds:
    """Return the bounds of the tokens that a record lists."""
    text, bounds, at = found.text, [], 0
    for t, token in enumerate(found.tokens or ()):
        fields: dict[str, Any] = token if isinstance(token, dict) else {"text": token}
        start, end, word = fields.get("start"), fields.get("end"), fields.get("text")
        has_bounds = type(start) is int and type(end) is int and at <= start <= end <= len(text)
        is_elsewhere = isinstance(word, str) and not (has_bounds and text[start:end] == word)
        limit = max(end or 0, at + len(str(word))) + _SEARCHED if has_bounds else len(text)
        if is_elsewhere and (place := text.find(str(word), at, limit)) >= 0:
            start, end, has_bounds = place, place + len(str(word)), True
        if not has_bounds:
            raise ValueError(f'token {t} is not in the text; mend it, or remove "tokens"')
        assert isinstance(start, int) and isinstance(end, int)
        bounds.append((start, end))
        at = end
    return bounds


def _in_text(mark: Mark, bounds: Bounds) -> Mark:
    """Convert a span that counts tokens."""
    if not bounds:
        raise ValueError('the spans count tokens, and the record lists none; add them as "tokens"')
    if not 0 <= mark.start < mark.end <= len(bounds):
        raise ValueError(
            f"the {mark.kind} span that starts at token {mark.start} is empty, or does not fit the "
            f"{len(bounds)} tokens; mend it, or see --span-keys"
        )
    return mark._replace(start=bounds[mark.start][0], end=bounds[mark.end - 1][1])


def seems_to_count_tokens(found: Annotated) -> bool:
    """Say if every span could be one of tokens, and none is one of characters."""
    try:
        marks, bounds = found.marks or [], _given_bounds(found)
    except ValueError:
        return False
    starts, ends = ({bound[side] for bound in bounds} for side in (0, 1))
    return bool(marks) and all(
        mark.text is None
        and mark.end <= len(bounds)
        and not (mark.start in starts and mark.end in ends)
        for mark in marks
    )


def _without_gaps(mark: Mark, text: str) -> list[Mark]:
    """brat also cuts a span at each line end. Ranges with only blanks between them are one span."""
    joined = list[Mark]()
    for start, end in sorted(mark.parts):
        if joined and not text[joined[-1].end : start].strip():
            start, end = joined[-1].start, max(end, joined.pop().end)
        joined.append(Mark(start, end, mark.kind, None))
    return joined or [mark]


def _trimmed(mark: Mark, text: str) -> tuple[int, int, str]:
    covered = text[mark.start : mark.end]
    start = mark.end - len(covered.lstrip())
    return start, start + len(covered.strip()), mark.kind


def _labels(
    spans: list[tuple[int, int, str]], bounds: Bounds, notes: Notes, line: int, nested: bool
) -> list[str]:
    """Return the tokens' IOB2 labels, noting each span that had to be widened or left out."""
    starts, ends = ([bound[side] for bound in bounds] for side in (0, 1))
    kept, is_taken = [], bytearray(len(bounds))
    covered = bytearray(max((end for _, end, _ in spans), default=0))  # by the spans that are kept
    for start, end, kind in sorted(spans, key=lambda span: span[0] - span[1]):  # longest first
        first, stop = bisect_right(ends, start), bisect_left(starts, end)
        if first >= stop or start == end:
            notes[_NO_TOKEN].append(line)
        elif not nested and any(is_taken[first:stop]):
            notes[_OVERLAPS if any(covered[start:end]) else _SHARES].append(line)
        else:
            if (starts[first], ends[stop - 1]) != (start, end):
                notes[_WIDENED].append(line)
            is_taken[first:stop], covered[start:end] = b"\1" * (stop - first), b"\1" * (end - start)
            kept.append((first, stop, kind))
    if nested:
        layers = in_layers(kept, len(bounds))
        kept = [span for layer in layers[:_MOST_LAYERS] for span in layer]
        for _ in chain.from_iterable(layers[_MOST_LAYERS:]):
            notes[_TOO_DEEP].append(line)
    return labels_of(kept, len(bounds), "IOB2")
