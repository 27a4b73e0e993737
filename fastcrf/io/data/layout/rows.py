"""Cuts one line into cells, as the readers do."""

import contextlib
import csv
import re
from collections import Counter
from collections.abc import Iterable

BLANKS = " \t\f\v"
DOCUMENT_MARKS = ("-DOCSTART-", "#begin document", "#end document")
# A line with only a tag, such as <doc id="3">. It ends a sequence, as a blank line does.
SECTION_MARK = re.compile(r"</?\w[^<>\t]*>[\s,;]*")
SECTION_NOTE = "a line with only a tag, such as <doc>, was taken for the end of a sequence"
CONLLU_ID = re.compile(r"\d+([-.]\d+)?")  # a word, a range of words, or an empty node

# What a spreadsheet would run as a formula is written behind an apostrophe, and read without it.
FORMULA = re.compile(r"'*(?:[=@\t\r].|[-+](?![\d.,]*\Z|-+\Z))", re.DOTALL)

_WORD = re.compile(f"[^{BLANKS}]+")  # not str.split: a no-break space is a token's character

Row = list[str]


def is_mark(line: str) -> bool:
    """Say if a line only sets parts of the file apart."""
    line = line.lstrip(BLANKS)
    return line.startswith(DOCUMENT_MARKS) or bool(SECTION_MARK.fullmatch(line))


def usual_width(rows: Iterable[Row]) -> int:
    return Counter(map(len, rows)).most_common(1)[0][0]


def split_at(delimiter: str) -> str:
    return "split at " + {"": "blanks", "\t": "tabs"}.get(delimiter, repr(delimiter))


def words_of(line: str) -> Row:
    return line.split() if line.isprintable() else _WORD.findall(line)


def conll_cells(line: str, delimiter: str, width: int = 0) -> Row:
    """Split at runs of blanks or, given a delimiter, only at runs that hold a tab.

    If that gives fewer than `width` cells, a cell of only spaces counts too, if it makes up the
    number.
    """
    if not delimiter:
        return words_of(line)
    cells = [cell for part in line.split("\t") if (cell := part.strip(BLANKS))]
    if len(cells) < width:
        parts = line.rstrip(BLANKS).split("\t")
        if len(parts) == width and all(parts):
            return [part.strip(BLANKS) or part for part in parts]
    return cells


def conllu_cells(line: str) -> Row:
    if " " not in line:
        return line.strip("\t").split("\t")
    cells = [cell.strip(" ") or cell for cell in line.strip(" \t").split("\t")]
    return cells if len(cells) > 1 else list(filter(None, line.split(" ")))


def csv_cells(line: str, delimiter: str) -> Row:
    """Split one line. A quote that does not close on it is a token, and starts no long cell."""
    cells = line.split(delimiter)
    if '"' in line and '"' not in (cell.strip(" ") for cell in cells if delimiter == "\t"):
        with contextlib.suppress(csv.Error):
            cells = next(
                csv.reader(
                    [line.strip(" ")], delimiter=delimiter, strict=True, skipinitialspace=True
                )
            )
    if " " in line or "\t" in line:
        cells = [cell.strip(" \t") for cell in cells]
    if "'" not in line:
        return cells
    return [cell[1:] if cell[:1] == "'" and FORMULA.match(cell) else cell for cell in cells]
