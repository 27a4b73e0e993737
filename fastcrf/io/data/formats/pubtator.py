"""PubTator's format: each article's title and abstract, and then a line for each mention."""

import re
from collections.abc import Iterator
from itertools import pairwise

from fastcrf.core.text_files import Block
from fastcrf.io.data.batch import Batch, whole_sequences
from fastcrf.io.data.data_file import DataFile, Sign
from fastcrf.io.data.formats import offsets
from fastcrf.io.data.formats.annotations import Annotated
from fastcrf.io.data.formats.marks import Mark
from fastcrf.io.data.layout.request import Layout, Request
from fastcrf.io.data.layout.rows import BLANKS

_TITLE = re.compile(r"[^|\t]+\|t\|")
_PASSAGE = re.compile(r"([^|\t]+)\|[a-z_]+\|(.*)")  # the title or the abstract
_MENTION = re.compile(r"([^\t]+)\t(\d{1,18})\t(\d{1,18})\t([^\t]*)\t([^\t]+)(?:\t.*)?")
_RELATION = re.compile(r"[^\t]+\t[A-Za-z][^\t]*\t[^\t]+\t[^\t]+(?:\t[^\t]*)?")


def sign(file: DataFile) -> Sign:
    first = next((line.strip(BLANKS) for line in file.filled_lines if line[0] != "#"), "")
    return Sign.SURE if re.match(r"(?=[\w.:-]*\d)[\w.:-]+\|t\|", first) else Sign.NONE


def read(file: DataFile) -> Iterator[Batch]:
    blocks = whole_sequences(file.blocks(), file.request)
    return offsets.read((list(_articles(b, file.request)) for b in blocks), Layout(), file.request)


def _articles(block: Block, request: Request) -> Iterator[tuple[int, Annotated]]:
    """An article starts at its title. Offsets count through that, one blank, and the abstract."""
    rows = [(number, line) for number, line in block.lines() if line.strip()]
    names = [re.split(r"[|\t]", line)[0].strip() for _, line in rows]
    firsts = [
        k
        for k, (number, line) in enumerate(rows)
        if k == 0
        or _TITLE.match(line)
        or (number > rows[k - 1][0] + 1 and names[k] != names[k - 1])
    ]
    for first, last in pairwise([*firsts, len(rows)]):
        start, n_flaws = rows[first][0], len(request.flaws)
        name, passages, marks = names[first], [], []
        if not _TITLE.match(rows[first][1]):
            request.reject(start, f"the article {name[:20]} has no title, as in 7|t|Text; add it")
            continue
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
