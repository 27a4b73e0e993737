"""Finds the line that names a table's columns."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from fastcrf.core.columns import (
    FEATURES,
    LABELS,
    LABELS_OR_IDS,
    TOKENS,
    Column,
    first_of,
    has_span_kind,
    is_tag,
    key_of,
)
from fastcrf.io.data.layout.request import Option, Request, Unsettled
from fastcrf.io.data.layout.rows import Row, csv_cells, words_of

DOCUMENT_IDS = ("docid", "documentid")
_HEADER_LINES = 10  # how far down to look, since a caption may stand above the header
_SENTENCE = re.compile(r"(sent(ence)?|seq(uence)?|utterance)(id|idx|index|no|nr|num|number)?")


def sentence_column(keys: Sequence[str]) -> int | None:
    """Return the column whose title suggests that it identifies the sentence, or None."""
    named = [key for key in keys if _SENTENCE.fullmatch(key)]
    return first_of([*named, "sid", *DOCUMENT_IDS, "id"], keys)


class Header(NamedTuple):
    line: int  # counted from 1
    delimiter: str  # "" for blanks
    titles: tuple[str, ...]

    @property
    def keys(self) -> list[str]:
        return list(map(key_of, self.titles))


def cells_by(line: str, delimiter: str) -> Row:
    """Split a line at the delimiter, or at blanks if it is "". Drop empty cells at the end."""
    cells = csv_cells(line, delimiter) if delimiter else words_of(line)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def find_header(lines: Sequence[str], request: Request, is_table: bool) -> Header | None:
    """Look near the top for a header.

    If the file is known to be CSV (`is_table`), the title of a sentence id is evidence enough.
    """
    above: list[str] = []
    for number, line in enumerate(lines, 1):
        if line.startswith(("# ", "## ")) or not line.strip():
            continue
        delimiters = ["\t", ",", ";", "|"]
        if not above and not is_table:
            delimiters.append("")  # any run of blanks
        for delimiter in delimiters:
            if delimiter not in line or len(line) > 1 << 16:
                continue
            header = Header(number, delimiter, tuple(cells_by(line, delimiter)))
            if (
                _has_titles(header, lines[number:], request, is_table)
                and all(_n_filled(other, delimiter) < len(header.titles) for other in above)
                and _is_header(header, lines[number:], request)
            ):
                return header
        above.append(line)
        if len(above) == _HEADER_LINES:
            break
    return None


def _n_filled(line: str, delimiter: str) -> int:
    return sum(map(bool, cells_by(line, delimiter)))


def _asked_keys(request: Request) -> set[str]:
    asked = (*request.columns, request.label_column)
    return {key_of(column) for column in asked if isinstance(column, str)}


def _below(header: Header, column: int, lines: Sequence[str]) -> Column:
    rows = (cells_by(line, header.delimiter) for line in lines if not line.startswith("# "))
    return Column([[row[column] for row in rows if len(row) > column]])


def _has_titles(header: Header, below: Sequence[str], request: Request, is_table: bool) -> bool:
    """Say if a line's cells look like column titles: usual ones, the user's or the model's."""
    titles = header.titles
    keys, asked = set(header.keys), _asked_keys(request)
    trained = set(map(key_of, request.stored_titles))
    if len(titles) < 2 or not (
        keys & {*TOKENS, *trained, *asked} or sentence_column(header.keys) is not None
    ):
        return False
    like_labels = [c for c, title in enumerate(titles) if title == "O" or has_span_kind(title)]
    under = (_below(header, c, below) for c in like_labels)
    if any(column.marks_spans or not column.cells or len(titles) == 2 for column in under):
        return False  # a label above labels, and no title such as sensor_B
    if (asked and asked <= keys) or (len(trained) > 1 and trained <= keys):
        return True
    if is_tag(titles[-1]) and titles[-1] != "POS" and len(titles) - 1 not in like_labels:
        return False
    has_id = sentence_column(header.keys) is not None
    has_tokens = bool(keys & {*TOKENS, *trained})
    has_labels = bool(keys & {*LABELS_OR_IDS, *FEATURES})
    if not header.delimiter:  # these may be the words of a sentence
        known = keys & {*TOKENS, *LABELS, *FEATURES, "id"}
        is_usual = header.keys[0] in TOKENS and header.keys[-1] in LABELS
        return has_tokens and has_labels and (is_usual or 2 * len(known) > len(titles))
    if has_tokens and not (has_id or has_labels):
        columns = (_below(header, c, below) for c in range(1, min(len(titles), _HEADER_LINES)))
        is_a_row = titles[0].islower() and titles[1].isupper()  # as in "text PER" above O
        return header.keys[0] in TOKENS and any(
            column.has_kinds or (column.values == {"O"} and not is_a_row) for column in columns
        )
    if has_tokens:
        return True
    return has_id and (is_table or (has_labels and (len(titles) > 2 or "sentence" in keys)))


def _is_header(header: Header, below: Sequence[str], request: Request) -> bool:
    """Say if a line of titles is a header, and not a token such as "word" labelled LABEL."""
    lines = [line for line in below[:100] if line.strip() and not line.startswith("# ")]
    if header.delimiter not in ("", "\t"):
        return not lines or any(header.delimiter in line for line in lines[:_HEADER_LINES])
    if len(header.titles) > 2 or _asked_keys(request):
        return True
    order = -1 if header.keys[1] in TOKENS else 1
    word, label = header.titles[::order]
    rows = [cells_by(line, header.delimiter)[::order] for line in lines]
    labels = {row[1] for row in rows if len(row) == 2 and row[0] != word}
    if label in labels and label != "POS":
        return False
    is_like_a_row = word.islower() and label.isupper() and all(map(str.isupper, labels))
    if not is_like_a_row or (label != "POS" and any(map(is_tag, labels))):
        return True
    if request.columns or label == "POS":
        return not request.columns
    raise Unsettled(
        f"{word!r} and {label!r} may be a header, or a token and its label",
        Option({"columns": (word,)}, "for a header"),
        Option({"columns": (0,)}, "for a token"),
    )
