"""brat's format: a text in NAME.txt, and its spans in NAME.ann."""

import os
import re
from collections.abc import Iterator

from fastcrf.core.text_files import read_document
from fastcrf.io.data.batch import Batch
from fastcrf.io.data.data_file import DataFile, Sign
from fastcrf.io.data.formats import offsets
from fastcrf.io.data.formats.annotations import Annotated
from fastcrf.io.data.formats.marks import Mark
from fastcrf.io.data.layout.request import Layout
from fastcrf.io.data.layout.rows import BLANKS

# As in "T1<TAB>PER 0 4<TAB>Nora". A span with gaps has several ranges: "0 4;9 12".
_RANGE = r"\d{1,18}[ \t]\d{1,18}"
_TEXT_BOUND = re.compile(rf"T\S*\t(\S+)[ \t]({_RANGE}(?:;{_RANGE})*)(?:\t(.*))?")
# Relations, events, attributes, normalisations, equivalences and notes, which hold no offsets.
_OTHER_ANNOTATION = re.compile(r"[REAMN*#]\S*\t")


def sign(file: DataFile) -> Sign:
    return Sign.SURE if file.source.text else Sign.NONE


def read(file: DataFile) -> Iterator[Batch]:
    request, text_path = file.request, file.source.text or ""
    if not os.path.isfile(text_path):
        raise ValueError(f"{request.name} is brat's annotations of {text_path}, which is missing")
    text, marks = read_document(text_path, request.encoding), []
    for block in file.blocks():
        for number, line in block.lines():
            if row := _TEXT_BOUND.fullmatch(line.strip(BLANKS)):
                marks.append(_mark(row, text, number))
            elif line.strip() and not _OTHER_ANNOTATION.match(line):
                message = 'this is no annotation such as "T1<TAB>PER 0 4<TAB>Nora"; mend it'
                request.reject(number, message, request.name)
    # brat counts a byte-order mark as a character, but an editor may have added one since.
    if text.startswith("\ufeff") and any(
        mark.text and not text.startswith(mark.text[0], mark.parts[0][0]) for mark in marks
    ):
        text = text[1:]
    found = Annotated({}, text, None, marks if request.labelled else None)
    return offsets.read([[] if request.flaws else [(1, found)]], Layout(is_one_text=True), request)


def _mark(row: re.Match[str], text: str, line: int) -> Mark:
    parts = tuple((int(a), int(b)) for a, b in map(str.split, row[2].split(";")))
    start, end = min(parts)[0], max(end for _, end in parts)
    # After the span's words, a further tab may start a remark.
    n_tabs = sum(text.count("\t", *part) for part in parts)
    covered = row[3] and "\t".join(row[3].split("\t")[: n_tabs + 1])
    return Mark(start, end, row[1], covered, line, parts)
