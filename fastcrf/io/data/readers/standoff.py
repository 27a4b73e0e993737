"""Texts whose spans are listed apart from them: brat's and PubTator's formats."""

import os
import re
from collections.abc import Iterable, Iterator
from itertools import pairwise

from fastcrf.core.text_files import Block, read_blocks, read_document
from fastcrf.io.data.layout.request import Layout, Request
from fastcrf.io.data.layout.rows import BLANKS
from fastcrf.io.data.readers import offsets
from fastcrf.io.data.readers.annotations import Annotated, Mark
from fastcrf.io.data.readers.batch import Batch, whole_sequences

# As in "T1<TAB>PER 0 4<TAB>Nora". A span with gaps has several ranges: "0 4;9 12".
_TEXT_BOUND = re.compile(r"T\S*\t(\S+) (\d{1,18} \d{1,18}(?:;\d{1,18} \d{1,18})*)(?:\t(.*))?")
# Relations, events, attributes, normalisations, equivalences and notes, which hold no offsets.
_OTHER_ANNOTATION = re.compile(r"[REAMN*#]\S*\t")

_PASSAGE = re.compile(r"([^|\t]+)\|[a-z_]+\|(.*)")  # the title or the abstract
_MENTION = re.compile(r"([^\t]+)\t(\d{1,18})\t(\d{1,18})\t([^\t]*)\t([^\t]+)(?:\t.*)?")
_RELATION = re.compile(r"[^\t]+\t[^\d\t][^\t]*\t[^\t]+\t[^\t]+(?:\t[^\t]*)?")


def read_brat(text_path: str, request: Request) -> Iterator[Batch]:
    """Read one text. The request is for its .ann file."""
    if not os.path.isfile(text_path):
        raise ValueError(f"{request.name} is brat's annotations of {text_path}, which is missing")
    text = read_document(text_path, request.encoding)
    rows = []
    for block in read_blocks(request.name, request.encoding):
        for number, line in block.lines():
            if row := _TEXT_BOUND.fullmatch(line.strip(BLANKS)):
                ranges = [tuple(map(int, part.split())) for part in row[2].split(";")]
                rows.append((number, row[1], ranges, row[3]))
            elif line.strip() and not _OTHER_ANNOTATION.match(line):
                message = 'this is no annotation such as "T1<TAB>PER 0 4<TAB>Nora"; mend it'
                request.reject(number, message, request.name)
    # brat counts a byte-order mark as a character, but an editor may have added one since.
    if text.startswith("\ufeff") and any(
        covered and text[ranges[0][0] :][:1] != covered[:1] for _, _, ranges, covered in rows
    ):
        text = text[1:]
    marks, notes = [], []
    for number, kind, ranges, covered in rows:
        parts = _fragments(text, ranges, kind, covered, number)
        notes += ["a span with gaps was taken for several"] * (len(parts) > 1)
        marks += parts
    found = Annotated({}, text, None, marks if request.labelled else None, tuple(notes))
    documents = [] if request.flaws else [(1, found)]
    return offsets.read([documents], Layout("brat"), request)


def _fragments(
    text: str, ranges: list[tuple[int, ...]], kind: str, covered: str | None, line: int
) -> list[Mark]:
    """brat also cuts a span at each line end. Ranges with only blanks between them are one span."""
    if all(not text[before[1] : after[0]].strip() for before, after in pairwise(ranges)):
        return [Mark(ranges[0][0], ranges[-1][1], kind, covered, line)]
    marks, at = [], 0
    for start, end in ranges:  # the span's text is that of its ranges, with a blank after each
        marks.append(Mark(start, end, kind, covered and covered[at : at + end - start], line))
        at += end - start + 1
    return marks


def read_pubtator(blocks: Iterable[Block], layout: Layout, request: Request) -> Iterator[Batch]:
    groups = (list(_articles(block, request)) for block in whole_sequences(blocks, request))
    return offsets.read(groups, layout, request)


def _articles(block: Block, request: Request) -> Iterator[tuple[int, Annotated]]:
    """An article starts at its title. Offsets count through that, one blank, and the abstract."""
    rows = [(number, line) for number, line in block.lines() if line.strip()]
    titles = [k for k, (_, line) in enumerate(rows) if k == 0 or re.match(r"[^|\t]+\|t\|", line)]
    for first, last in pairwise([*titles, len(rows)]):
        start, n_flaws = rows[first][0], len(request.flaws)
        name, passages, marks = re.split(r"[|\t]", rows[first][1])[0].strip(), [], []
        for number, line in rows[first:last]:
            line = line.lstrip(BLANKS)
            if (row := _PASSAGE.fullmatch(line)) and row[1] == name:
                passages.append(row[2])
            elif (row := _MENTION.fullmatch(line.rstrip(BLANKS))) and row[1] == name:
                marks.append(Mark(int(row[2]), int(row[3]), row[5], row[4] or None, number))
            elif not _RELATION.fullmatch(line.rstrip(BLANKS)):
                message = (
                    f"this is no passage of the article {name[:20]}, nor its number, a start, an "
                    "end, a mention and a type between tabs; mend it"
                )
                request.reject(number, message, start)
        if len(request.flaws) == n_flaws:
            text = " ".join(passages)
            record = {"id": name, "text": text}
            yield start, Annotated(record, text, None, marks if request.labelled else None)
